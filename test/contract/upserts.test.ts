import fc from 'fast-check';
import { append, batch, increment, serverTime, unset } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, ids, numbered, range } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { closing } from '../support/servers.js';

const schema = z.object({
  name: z.string().trim(),
  n: z.number().max(99).optional(),
  tags: z.array(z.string()).optional(),
});

onEachDatabase((backend) => {
  test.for([
    ['', {}],
    [' under a schema', { schema }],
  ])('upserts that start at once%s do what a plain model does in turn', async ([, options]) => {
    const { repo, other } = await backend.seeded([], options);
    // Each is a patch, and what it makes of a record.
    const patch = fc.constantFrom(
      [{}, (record) => record],
      [{ n: 5 }, (record) => ({ ...record, n: 5 })],
      [{ n: increment(2) }, (record) => ({ ...record, n: (record.n ?? 0) + 2 })],
      [{ name: 'Bo', n: unset() }, ({ n, ...rest }) => ({ ...rest, name: 'Bo' })],
      [{ tags: append('t') }, (record) => ({ ...record, tags: [...(record.tags ?? []), 't'] })],
      [null],
    );
    const step = fc.tuple(fc.constantFrom('a', 'b'), patch, fc.constantFrom({ name: 'Ada' }, { name: 'Cy', n: 1 }));
    const property = fc.asyncProperty(fc.array(step, { minLength: 3, maxLength: 8 }), async (steps) => {
      const model = new Map((await other.find()).map((record) => [record.id, record]));
      const expected = steps.map(([id, [patch, apply], onCreate]) => {
        const created = !model.has(id);
        if (!patch) return void model.delete(id);
        return { created, record: model.set(id, apply(model.get(id) ?? { id, ...onCreate })).get(id) };
      });
      const write = ([id, [patch], onCreate]) => (patch ? repo.upsert({ id }, patch, { onCreate }) : repo.delete(id));
      expect(await Promise.all(steps.map(write))).toEqual(expected);
      expect(new Map((await other.find()).map((record) => [record.id, record]))).toEqual(model);
    });
    await fc.assert(property, runs(10));
  });

  test('racing callers make one record, and lose no patch', async () => {
    const { repo, other, collection } = await backend.seeded();
    const checked = closing(backend.open(backend.server.client, collection, { schema }));
    const upsert = (each) => each.upsert({ id: 'a' }, { n: increment(1) }, { onCreate: { name: 'Ada' } });
    const results = await Promise.all(range(12).map((n) => upsert([repo, other, checked][n % 3])));
    expect(results.filter(({ created }) => created)).toHaveLength(1);
    expect(await repo.find()).toEqual([{ id: 'a', name: 'Ada', n: 12 }]);
  });

  test('a new record is checked whole, gets the time of the server, and keeps hidden values hidden', async () => {
    const { repo, other, collection } = await backend.seeded([], { hidden: ['author.city'] });
    const checked = closing(backend.open(backend.server.client, collection, { schema }));
    expect(await failure(checked.upsert({ id: 'a' }, { n: 1 }))).toMatchObject({ issues: [{ path: 'name' }] });
    expect(await failure(checked.upsert({ id: 'a' }, { name: 'Ada', nn: 1 }))).toMatchObject({ code: 'invalid' });
    expect((await checked.upsert({ id: 'b' }, { name: ' Bo ' })).record).toEqual({ id: 'b', name: 'Bo' });
    const onCreate = { author: { city: 'Oslo' } };
    const { record } = await repo.upsert({ id: 'a' }, { at: serverTime(), 'author.name': 'Ada' }, { onCreate });
    expect(record).toEqual({ id: 'a', at: expect.any(Date), author: { name: 'Ada' } });
    await repo.upsert({ id: 'a' }, { author: { name: 'Cy' } });
    expect(await other.get('a')).toEqual({ ...record, author: { name: 'Cy', city: 'Oslo' } });
  });

  test('a bad key is refused, and nothing is written', async () => {
    const { repo } = await backend.seeded();
    const keys = [
      undefined,
      'a',
      {},
      { id: undefined },
      { id: '' },
      { name: undefined },
      { name: null },
      { name: { $ne: 1 } },
    ];
    for (const key of keys) expect(await failure(repo.upsert(key, { n: 1 }))).toMatchObject({ code: 'invalid' });
    expect(await failure(repo.upsert({ id: 'a' }, { id: 'b' }))).toMatchObject({ code: 'invalid' });
    expect(await failure(repo.upsert({ id: 'a' }, { n: 1 }, { where: { n: 0 } }))).toMatchObject({ code: 'invalid' });
    const [code, wayOut] =
      backend.name === 'firebase' ? ['unsupported', "ids: 'escaped'"] : ['missing-index', "'name': 1"];
    for (const write of [
      () => repo.upsert({ name: 'Ada' }, {}),
      () => repo.upsertMany([{ name: 'Ada' }], { by: ['name'] }),
    ])
      expect(await failure(write())).toMatchObject({ code, message: expect.stringContaining(wayOut) });
    expect(await repo.count()).toBe(0);
  });

  test('upsertMany patches or makes each record, and a repeated key is patched again', async () => {
    const { repo } = await backend.seeded([{ id: 'a', name: 'Ada', n: 0 }]);
    async function* source() {
      yield* [
        { id: 'a', n: 1 },
        { id: 'b', n: 1 },
        { id: 'b', name: 'Bo', n: 2 },
        { id: 'c', author: { name: 'Cy' } },
        { id: 'a' },
      ];
    }
    const progress = [];
    expect(await repo.upsertMany(source(), { onProgress: (done) => progress.push(done) })).toEqual({
      created: 2,
      updated: 3,
    });
    expect([progress.at(-1), await repo.upsertMany([])]).toEqual([5, { created: 0, updated: 0 }]);
    expect(await repo.find()).toEqual([
      { id: 'a', name: 'Ada', n: 1 },
      { id: 'b', name: 'Bo', n: 2 },
      { id: 'c', author: { name: 'Cy' } },
    ]);
  });

  test('upsertMany names the record that stops it, and says how many it has written', async () => {
    const { repo, other } = await backend.seeded([{ id: 'x', group: 'zeta' }]);
    const mine = repo.scope({ group: 'acme' });
    const keyless = await failure(mine.upsertMany([...numbered(2), { n: 1 }]));
    expect(keyless).toMatchObject({
      code: 'invalid',
      written: 2,
      message: expect.stringContaining('index 2: "id" is missing'),
    });
    const foreign = await failure(mine.upsertMany([...numbered(3), { id: 'x', n: 1 }, ...numbered(3)]));
    expect(foreign).toMatchObject({ code: 'conflict', written: 3, message: expect.stringContaining('index 3') });
    expect(await other.count()).toBe(4);
    for (const by of [[], 'id', [1]])
      expect(await failure(repo.upsertMany([], { by }))).toMatchObject({ code: 'invalid' });
  });

  test('a record that is there is found, however little of it an upsert names', async () => {
    const { repo } = await backend.seeded([{ id: 'a', n: 1 }]);
    expect(await repo.upsert({ id: 'a' }, {}, { select: [] })).toEqual({ created: false, record: { id: 'a' } });
    expect(await repo.upsertMany([{ id: 'a' }, { id: 'a', note: unset() }])).toEqual({ created: 0, updated: 2 });
    for (const id of ['a', 'none']) await repo.scope({ group: null }).merge(id, { note: unset() });
    expect(await repo.get('a')).toEqual({ id: 'a', n: 1 });
  });

  test('a batch gives the id of a new record at once, and an id in use fails all of it', async () => {
    const { repo } = await backend.seeded([{ id: 'a', n: 1 }]);
    let id;
    await batch((b) => {
      id = b.create(repo, { name: 'new' });
      b.merge(repo, id, { n: increment(1) });
      b.merge(repo, 'a', { ownerId: id });
    });
    const stored = [
      { id: 'a', n: 1, ownerId: id },
      { id, name: 'new', n: 1 },
    ];
    expect(await repo.getMany(['a', id])).toEqual(stored);
    const twice = (b) => [b.create(repo, { id: 'b', n: 1 }), b.create(repo, { id: 'b', n: 2 })];
    for (const collect of [(b) => [b.delete(repo, id), b.create(repo, { id: 'a', n: 2 })], twice])
      expect(await failure(batch(collect))).toMatchObject({ code: 'conflict' });
    await batch((b) => [b.delete(repo, 'a'), b.create(repo, { id: 'a', n: 3 })]);
    expect([ids(await repo.find()).sort(), await repo.get('a')]).toEqual([['a', id].sort(), { id: 'a', n: 3 }]);
  });
});
