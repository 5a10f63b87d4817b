import { AsyncLocalStorage } from 'node:async_hooks';
import { append, batch, everything, gt, increment, many, one, unset } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { collect, failure, follow, ids, next } from '../support/consumers.js';
import { closing } from '../support/servers.js';

const RECORDS = [
  { id: 'a', group: 'acme', n: 1, author: { name: 'Ada', city: 'Oslo' } },
  { id: 'b', group: 'acme', n: 2, ownerId: 'a' },
  { id: 'x', group: 'zeta', n: 3, ownerId: 'a', author: { city: 'Rome' } },
];

onEachDatabase((backend) => {
  const open = (collection, options) => closing(backend.open(backend.server.client, collection, options));

  test('a scope that is empty, or lacks a value, is refused and reaches nothing', async () => {
    const { repo, collection } = await backend.seeded(RECORDS);
    const odd = [undefined, null, {}, 'acme', { group: undefined }, { group: { $ne: 1 } }, { group: ['a'] }];
    for (const values of [...odd, { n: gt(1) }, { id: 'a' }, { 'tags.0': 'a' }, Promise.resolve({ group: 'acme' })]) {
      const refusal = expect.objectContaining({ name: 'RepositoryError', code: 'invalid' });
      expect(() => repo.scope(values)).toThrow(refusal);
      expect(() => open(collection, { scope: values })).toThrow(refusal);
      const asking = repo.scope(() => values);
      const calls = [asking.get('a'), asking.deleteMany({ where: everything() }), asking.live().next()];
      expect(await Promise.all(calls.map(failure))).toEqual([refusal, refusal, refusal]);
    }
    expect(await repo.count()).toBe(3);
  });

  test('no write gives a field of the scope another value, and the same value changes nothing', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const mine = repo.scope({ group: 'acme', 'author.city': 'Oslo' });
    const moves = [{ group: 'zeta' }, { group: null }, { author: { city: 'Rome' } }, { author: 'Bo' }];
    const patches = [
      ...moves,
      { group: unset() },
      { group: append('z') },
      { author: unset() },
      { 'author.city': 'Rome' },
    ];
    const writes = [
      ...moves.flatMap((data) => [
        () => mine.create(data),
        () => mine.createMany([data]),
        () => mine.set('a', data),
        () => mine.modify('a', (record) => ({ ...record, ...data })),
        () => mine.upsert({ id: 'new' }, {}, { onCreate: data }),
        () => mine.upsertMany([{ id: 'a', ...data }]),
        () => batch((b) => b.create(mine, data)),
        () => batch((b) => b.set(mine, 'a', data)),
      ]),
      ...patches.flatMap((patch) => [
        () => mine.update('a', patch),
        () => mine.merge('a', patch),
        () => mine.upsert({ id: 'a' }, patch),
        () => mine.updateMany({ where: everything() }, patch),
        () => batch((b) => b.merge(mine, 'a', patch)),
      ]),
    ];
    for (const write of writes) expect((await failure(write())).code, String(write)).toBe('invalid');
    expect(await mine.update('a', { group: 'acme' })).toEqual(RECORDS[0]);
    expect(await repo.find()).toEqual(RECORDS);
    expect((await mine.update('a', { author: { name: 'Bo' } })).author).toEqual({ name: 'Bo', city: 'Oslo' });
    await mine.merge('m', { group: 'acme' });
    await batch((b) => b.merge(mine, 'n', { 'author.name': 'Cy' }));
    expect(ids(await mine.find())).toEqual(['a', 'm', 'n']);
  });

  test('a schema sees the values of the scope, and cannot move a record out of it', async () => {
    const fields = { group: z.string(), n: z.number(), note: z.string().optional() };
    const { repo, collection } = await backend.seeded([], { schema: z.object(fields) });
    expect(await repo.scope({ group: 'acme', note: null }).create({ id: 'a', n: 1 })).toEqual({
      id: 'a',
      group: 'acme',
      n: 1,
    });
    const moving = z.object(fields).transform((record) => (record.n > 5 ? { ...record, group: 'zeta' } : record));
    const mine = open(collection, { schema: moving }).scope({ group: 'acme' });
    for (const write of [() => mine.create({ n: 6 }), () => mine.update('a', { n: 6 }), () => mine.set('a', { n: 6 })])
      expect(await failure(write())).toMatchObject({ code: 'invalid', issues: [{ path: 'group' }] });
  });

  test('a scope of a scope is narrower, and never another', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const values = { group: 'acme' };
    const mine = repo.scope(values);
    values.group = 'zeta';
    expect(ids(await mine.scope({ group: 'acme', n: 2 }).find())).toEqual(['b']);
    expect(() => mine.scope(values)).toThrow('is fixed by the scope');
    const twice = batch((b) => [b.merge(repo, 'x', { n: 1 }), b.merge(mine, 'x', { n: 9 })]);
    expect(await failure(twice)).toMatchObject({ code: 'invalid', message: expect.stringContaining('two scopes') });
  });

  test('a function is asked once for each call, and where an iterator is made', async () => {
    const current = new AsyncLocalStorage();
    let asked = 0;
    const { repo, other } = await backend.seeded(RECORDS, { scope: () => (asked++, { group: current.getStore() }) });
    const both = (work) => ['acme', 'zeta'].map((group) => current.run(group, work));
    expect((await Promise.all(both(() => repo.getMany(['a', 'x'])))).map(ids)).toEqual([
      ['a', null],
      [null, 'x'],
    ]);
    await Promise.all(both(() => repo.updateMany({ where: everything() }, { n: increment(10) })));
    expect(asked).toBe(4);
    const [streams, counts] = [both(() => repo.stream()), both(() => closing(repo.liveCount()))];
    const [related] = both(() => other.liveOne('a', { include: { owned: many(repo, 'ownerId') } }));
    expect((await Promise.all(streams.map(collect))).map(ids)).toEqual([['a', 'b'], ['x']]);
    expect(await Promise.all(counts.map(next))).toEqual([2, 1]);
    await follow(related).until(['b'], ({ owned }) => ids(owned));
  });

  test('a live record comes and goes as others move it in and out', async () => {
    const { repo, other } = await backend.seeded(RECORDS);
    const mine = follow(repo.scope({ group: 'acme' }).live());
    await mine.until(['a', 'b'], ids);
    await batch((b) => [b.merge(other, 'x', { group: 'acme' }), b.merge(other, 'a', { group: 'zeta' })]);
    await mine.until(['b', 'x'], ids);
  });

  test('a page cursor works only within its scope', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const { next: after } = await repo.scope({ group: 'acme' }).page({ limit: 1 });
    expect(ids((await repo.scope(() => ({ group: 'acme' })).page({ limit: 1, after })).items)).toEqual(['b']);
    for (const outside of [repo, repo.scope({ group: 'zeta' })])
      expect(await failure(outside.page({ limit: 1, after }))).toMatchObject({ code: 'invalid' });
  });

  test('a view closes by itself, and with its repository', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const views = ['acme', 'zeta'].map((group) => repo.scope({ group }));
    const [first, second] = views.map((view) => follow(view.liveCount()));
    await Promise.all([first.until(2), second.until(1)]);
    await views[0].close();
    await first.ended;
    expect([(await failure(views[0].count())).code, await views[1].count(), second.hasEnded]).toEqual([
      'closed',
      1,
      false,
    ]);
    await repo.close();
    await second.ended;
    expect([(await failure(views[1].count())).code, second.error]).toEqual(['closed', undefined]);
  });

  test('racing scopes never share a new record', async () => {
    const { repo, other } = await backend.seeded();
    const views = [repo.scope({ group: 'acme' }), other.scope({ group: 'zeta' })];
    const writes = {
      merge: (view, data) => view.merge('merge', data),
      set: (view, data) => view.set('set', data),
      upsert: (view, data) => view.upsert({ id: 'upsert' }, data),
    };
    for (const [id, write] of Object.entries(writes)) {
      const outcomes = await Promise.allSettled([write(views[0], { n: 1 }), write(views[1], { m: 1 })]);
      expect(outcomes.map(({ reason }) => reason?.code).sort()).toEqual(['conflict', undefined]);
      expect(await repo.get(id)).toEqual(
        outcomes[0].reason ? { id, group: 'zeta', m: 1 } : { id, group: 'acme', n: 1 },
      );
    }
  });

  test('a write gives related records, which keep to their own scope', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const include = { owner: one(repo.scope({ group: 'acme' }), 'ownerId', { select: ['n'] }) };
    const shape = { include, select: ['n'] };
    const results = [
      await repo.create({ id: 'c', n: 5, ownerId: 'a' }, shape),
      await repo.set('c', { n: 5, ownerId: 'a' }, shape),
      await repo.update('c', { n: 5 }, shape),
      await repo.modify('c', (record) => record, shape),
      (await repo.upsert({ id: 'c' }, { n: 5 }, shape)).record,
      await repo.take('c', shape),
    ];
    expect(results).toEqual(results.map(() => ({ id: 'c', n: 5, owner: { id: 'a', n: 1 } })));
    expect(await repo.update('b', { ownerId: 'x' }, { include })).toEqual({ ...RECORDS[1], ownerId: 'x', owner: null });
    expect(await failure(repo.update('b', { n: 9 }, { include: { owner: 'a' } }))).toMatchObject({ code: 'invalid' });
    expect((await repo.get('b')).n).toBe(2);
  });
});
