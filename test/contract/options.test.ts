import { batch, fromCallback, fromListener, gather, listed, one, oneOf, without } from 'liverepo';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { collect, failure, follow, ids, range } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';

const named = (warnings, code) => warnings.filter((each) => each.code === code).map(({ message }) => message);

onEachDatabase((backend) => {
  const owned = () =>
    backend.seeded([
      { id: 'a', ownerId: 'ada', n: 1 },
      { id: 'b', ownerId: 'bob', n: 2 },
    ]);

  test('a read by id does not give a record that fails its where', async () => {
    const { repo, other } = await owned();
    const where = { ownerId: 'bob' };
    expect(ids([await repo.get('a', { where }), await repo.get('b', { where })])).toEqual([null, 'b']);
    expect(await repo.getMany(['a', 'b'], { where, select: ['n'] })).toEqual([null, { id: 'b', n: 2 }]);
    expect(await repo.get('b', { where: { n: oneOf([]) } })).toBeNull();
    expect(await repo.get('b', { where: { id: 'a' } })).toBeNull();
    expect(await failure(repo.getOrThrow('a', { where }))).toMatchObject({ code: 'not-found' });
    expect(await failure(repo.get('a', { where: { ownerId: undefined } }))).toMatchObject({ code: 'invalid' });

    const live = follow(repo.liveOne('a', { where, select: ['n'] }));
    await live.until(null);
    await other.update('a', where);
    await live.until({ id: 'a', n: 1 });
    await other.update('a', { ownerId: 'cy' });
    await live.until(null);
  });

  test('an option that a call does not take gets one warning, which names it', async () => {
    const [{ repo }, warnings] = [await owned(), collectWarnings()];
    await repo.update('a', { n: 2 }, { were: { ownerId: 'bob' } });
    await repo.update('a', { n: 3 }, { were: { ownerId: 'bob' }, unused: undefined, timeout: 30_000, select: [] });
    await repo.find({}, { where: { n: 1 } });
    await follow(repo.live({}, { limit: 1 })).until(2, ({ length }) => length);
    await repo.delete('b', { owner: 'ada' });
    await collect(repo.stream({}, { offset: 1, maxScan: 10, timeout: 30_000 }));
    await expect
      .poll(() => named(warnings, 'LIVEREPO_OPTION_IGNORED').map((message) => /\.(\w+: "\w+")/.exec(message)[1]))
      .toEqual(['update: "were"', 'find: "where"', 'live: "limit"', 'delete: "owner"', 'stream: "offset"']);
  });

  test('a write in a batch refuses a condition, and nothing is written', async () => {
    const { repo } = await owned();
    const where = { ownerId: 'bob' };
    for (const write of [(b) => b.merge(repo, 'a', { n: 9 }, { where }), (b) => b.delete(repo, 'a', { where })]) {
      const error = await failure(batch((b) => [b.delete(repo, 'b'), write(b)]));
      expect(error).toMatchObject({ code: 'invalid', issues: [{ path: 'where' }] });
    }
    expect((await repo.find()).map(({ n }) => n)).toEqual([1, 2]);
  });

  test('objects that each hold the next one twice are refused before they are copied', async () => {
    const { repo } = await owned();
    const any = range(40).reduce((next) => ({ left: next, right: next }), { leaf: 1 });
    const writes = [
      () => repo.create({ any }),
      () => repo.update('a', { any }),
      () => repo.modify('a', (record) => ({ ...record, any })),
      () => batch((b) => b.set(repo, 'a', { any: range(40).reduce((next) => [next, next], [1]) })),
    ];
    for (const write of writes)
      expect(await failure(write())).toMatchObject({ code: 'invalid', message: expect.stringContaining('so often') });
    const shared = { city: 'Oslo' };
    expect((await repo.create({ any: Array(30_000).fill(shared) })).any).toHaveLength(30_000);
  });

  test('an instance whose data cannot be seen gets a warning', async () => {
    const [{ repo }, warnings, cents] = [await owned(), collectWarnings(), new WeakMap()];
    class Money {
      amount() {
        return cents.get(this);
      }
    }
    // RTDB refuses an empty object as well.
    await Promise.allSettled([repo.update('a', { any: { [backend.name]: new Money() } })]);
    await expect.poll(() => named(warnings, 'LIVEREPO_EMPTY_INSTANCE')).toHaveLength(1);
  });

  test('select and listed follow a path into each element of an array', async () => {
    const lines = [{ sku: 'b', count: 1, cost: 5 }, { count: 2 }, { sku: 'a', count: 3 }];
    const { repo } = await backend.seeded([
      { id: 'a', lines },
      { id: 'b', n: 1 },
    ]);
    expect(await repo.get('a', { select: ['lines.sku', 'lines.count'] })).toEqual({
      id: 'a',
      lines: [{ sku: 'b', count: 1 }, { count: 2 }, { sku: 'a', count: 3 }],
    });
    const query = { select: [], include: { goods: listed(repo, 'lines.sku', { select: [] }) } };
    const expected = [
      { id: 'a', goods: [{ id: 'b' }, { id: 'a' }] },
      { id: 'b', goods: [] },
    ];
    expect(await repo.find(query)).toEqual(expected);
    await follow(repo.live(query)).until(expected);
    const error = await failure(repo.find({ include: { good: one(repo, 'lines.sku') } }));
    expect(error).toMatchObject({ code: 'invalid', message: expect.stringContaining('listed()') });
  });

  test('without takes out thousands of values', async () => {
    const tags = range(3000).map(String);
    const { repo } = await backend.seeded([{ id: 'a', tags: ['x', ...tags, 'y'] }]);
    expect((await repo.update('a', { tags: without(...tags) })).tags).toEqual(['x', 'y']);
  });
});

test('a bridge warns of an option that it does not take', async () => {
  const warnings = collectWarnings();
  await gather({}, { concurency: 2 });
  await fromCallback((done) => done(), { deadline: 1 });
  await expect.poll(() => named(warnings, 'LIVEREPO_OPTION_IGNORED')).toHaveLength(2);
});

test('names that come from requests cannot flood the log', async () => {
  const warnings = collectWarnings();
  for (const n of range(100)) await fromListener(() => () => {}, { [`option${n}`]: 1 }).return();
  await fromCallback((done) => done(), { last: 1 });
  await expect.poll(() => warnings.at(-1)?.message).toContain('"last"');
  expect(named(warnings, 'LIVEREPO_OPTION_IGNORED')).toHaveLength(20 + 1);
});
