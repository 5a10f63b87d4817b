import { count, gte, not, one, or, sum } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { collect, failure, idOf, ids, next, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { tappedClient } from './wiretap.js';

const recordsOf = (count, fieldsOf = () => ({})) =>
  Object.fromEntries(range(count).map((n) => [idOf(n), { n, ...fieldsOf(n) }]));

describe('what a read asks of the server', () => {
  const firebase = useFirebase();

  async function open(data, options) {
    const raw = firebase.otherClient.ref(uniqueName());
    await raw.set(data);
    const tap = await tappedClient(firebase);
    return { tap, raw, repo: closing(new FirebaseRepository(tap.db.ref(raw.key), options)) };
  }

  test('a read by id that selects one field fetches only that field', async () => {
    const room = { title: 'Lobby', meta: { a: 1, b: 2 }, tags: { 4: 'x' }, log: 'x'.repeat(100_000) };
    const { repo, tap } = await open({ a: room, b: { parent: 'a' } }, { fields: { tags: 'list' } });
    const title = { id: 'a', title: 'Lobby' };
    expect(await repo.get('a', { select: ['title'] })).toStrictEqual(title);
    expect(await repo.get('a', { select: ['meta.a', 'meta.b'] })).toStrictEqual({ id: 'a', meta: room.meta });
    expect(await repo.get('a', { select: ['tags'] })).toStrictEqual({ id: 'a', tags: ['x'] });
    expect(await repo.getMany(['a', 'b', 'c'], { select: ['title'] })).toStrictEqual([title, { id: 'b' }, null]);
    expect(await repo.find({ where: { id: 'a' }, select: ['title'] })).toStrictEqual([title]);
    expect((await repo.get('b', { include: { up: one(repo, 'parent', { select: ['title'] }) } })).up).toStrictEqual(
      title,
    );
    expect(tap.received).toBeLessThan(5000);

    tap.reads.length = 0;
    expect(await repo.get('a', { select: ['title', 'meta.a'] })).toStrictEqual({ ...title, meta: { a: 1 } });
    expect(tap.reads).toHaveLength(1);
    expect(await repo.find({ where: { id: 'a', 'meta.a': 1 }, select: ['title'] })).toStrictEqual([title]);
  });

  test('getMany sends a thousand requests before it waits for an answer', async () => {
    const { repo, tap } = await open(null);
    tap.swallow = () => true;
    const abort = new AbortController();
    const reading = failure(repo.getMany(range(1000).map(idOf), { signal: abort.signal }));
    await expect.poll(() => tap.reads.length).toBe(1000);
    abort.abort();
    await reading;
  });

  test('small records come in few requests', async () => {
    const { repo, tap } = await open(recordsOf(7650));
    expect([await repo.count(), tap.reads.length]).toEqual([7650, 2]);
    expect([await repo.count(), tap.reads.length]).toEqual([7650, 3]);
    expect(ids(await collect(repo.stream()))).toEqual(range(7650).map(idOf));
    expect(tap.reads.slice(3).map(({ query }) => query.l)).toEqual([1000, expect.any(Number)]);
  });

  test('overlapping ranges give each record once, also past the ids that are remembered', async () => {
    const { repo } = await open(recordsOf(22_000), { indexes: ['n'] });
    const where = or({ n: gte(1000) }, { id: gte(idOf(9000)) }, { n: gte(21_500) });
    expect(await repo.aggregate({ where, compute: { size: count(), total: sum('n') } })).toEqual({
      size: 21_000,
      total: (21_000 * (1000 + 21_999)) / 2,
    });
  });

  test('a stream of large records takes short pages, and reads one page ahead', async () => {
    const { repo, tap } = await open(recordsOf(50, () => ({ text: 'x'.repeat(120_000) })));
    await repo.find({ limit: 1 });
    const stream = closing(repo.stream());
    const take = async (count) => {
      for (let taken = 0; taken < count; taken++) await next(stream);
      await tap.db.ref('barrier').get();
      return tap.reads.filter(({ query }) => query.l).map(({ query }) => query.l);
    };
    expect(await take(1)).toEqual([1, 9]);
    expect(await take(9)).toEqual([1, 9, 10, 10]);
    expect(await take(1)).toEqual([1, 9, 10, 10]);
    expect(ids(await collect(stream))).toEqual(range(50).slice(11).map(idOf));
  });

  test('a probe that meets a busy server is sent again, and no listener downloads everything', async () => {
    const { repo, tap } = await open(
      recordsOf(50, (m) => ({ m })),
      { indexes: ['m'], maxScan: 5 },
    );
    tap.refuse = () => tap.reads.length <= 2;
    expect(await failure(repo.live({ where: { m: 49 } }).next())).toMatchObject({ code: 'missing-index' });
    expect(tap.reads.filter(({ query }) => query.i === 'm')).toMatchObject(range(3).map(() => ({ isListen: false })));
  });

  test('a probe that is never answered holds up only the call that sent it', async () => {
    const { repo, tap } = await open(recordsOf(3), { indexes: ['n'] });
    tap.swallow = () => tap.reads.length === 1;
    const abort = new AbortController();
    const first = failure(repo.find({ where: { n: 1 } }, { signal: abort.signal }));
    const second = repo.find({ where: { n: 2 } });
    await expect.poll(() => tap.reads.length).toBe(1);
    abort.abort();
    expect([(await first).name, ids(await second)]).toEqual(['AbortError', [idOf(2)]]);
  });
});

describe('under rules that look at the query', () => {
  const capped = (most) => ({
    '.read': `query.limitToFirst === null ? query.limitToLast <= ${most} : query.limitToFirst <= ${most}`,
    '.indexOn': 'n',
  });
  const own = { '.read': "query.orderByChild === 'owner' && query.equalTo === auth.uid" };
  const firebase = useFirebase({ rules: { thirty: capped(30), one: capped(1), own } });

  async function open(name, data, options) {
    await firebase.otherClient.ref(name).set(data);
    return closing(new FirebaseRepository(firebase.emulator.database({ uid: 'ada' }).ref(name), options));
  }

  test.for([
    ['thirty', 30, 90],
    ['one', 1, 4],
  ])('pages keep to a limit of %s', async ([name, limit, count]) => {
    const repo = await open(
      name,
      recordsOf(count, (m) => ({ m })),
      { indexes: ['n'] },
    );
    const all = range(count).map(idOf);
    expect(ids(await repo.find({ limit: limit + 1 }))).toEqual(all.slice(0, limit + 1));
    for (const [query, expected] of [
      [{}, all],
      [{ orderBy: { id: 'desc' } }, all.toReversed()],
      [{ orderBy: { n: 'desc' } }, all.toReversed()],
      [{ where: { n: gte(1) }, orderBy: { n: 'asc' } }, all.slice(1)],
      [{ where: { m: not(1) } }, all.toSpliced(1, 1)],
    ]) {
      const pages = [await repo.page({ ...query, limit })];
      while (pages.at(-1).next) pages.push(await repo.page({ ...query, limit, after: pages.at(-1).next }));
      expect(pages.flatMap(({ items }) => ids(items))).toEqual(expected);
      expect(pages).toHaveLength(Math.ceil(expected.length / limit));
    }
  });

  test('a limited query that needs longer pages keeps to its own limit once those are denied', async () => {
    const data = recordsOf(90, (m) => ({ m }));
    const repo = await open('thirty', data);
    const query = { where: { m: gte(50) }, limit: 30 };
    const expected = range(80).slice(50).map(idOf);
    expect([ids(await repo.find(query)), ids(await collect(repo.stream(query)))]).toEqual([expected, expected]);
    expect(ids(await repo.find({ offset: 50, limit: 30 }))).toEqual(expected);
    expect((await repo.page({ limit: 30, total: true })).total).toBe(90);
  });

  test('a probe that is denied does not count as an index', async () => {
    const repo = await open('own', { a: { owner: 'ada' } }, { indexes: ['owner'] });
    expect((await repo.explain({ where: { owner: 'ada' } })).index).toBe('".indexOn": ["owner"]');
  });
});
