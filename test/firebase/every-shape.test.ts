import { append, average, batch, count, countOf, gt, increment, listed, many, max, one } from 'liverepo';
import { FirebaseRepository, nested } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { brief, collect, failure, follow, ids, next, readyWatch } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase({
  rules: { '.read': true, '.write': true, games: { $game: { '.indexOn': ['n', '.value', 'id'] } } },
});

/** Each stores the record `{ n }` in its own way. */
const SHAPES = [
  { name: 'a nested collection', options: {}, store: (n) => ({ n }) },
  { name: 'bare values', options: { valueField: 'n' }, store: (n) => n },
  { name: 'an aliased id', options: { idAlias: 'n' }, store: (n) => ({ id: n }) },
];

describe.for(SHAPES)('$name', ({ options, store }) => {
  const storedAs = (values) => Object.fromEntries(Object.entries(values).map(([id, n]) => [id, store(n)]));
  const [a, b, c] = Object.entries({ a: 2, b: 1, c: 2 }).map(([id, n]) => ({ id, n }));
  const byValue = { groupBy: { n: 'n' }, compute: { size: count() } };

  async function open(values = { a: 2, b: 1, c: 2 }) {
    const game = uniqueName();
    const raw = firebase.otherClient.ref(`games/${game}`);
    await raw.set(storedAs(values));
    const games = nested(firebase.client, 'games/$game', { ...options, indexes: ['n'], maxScan: 3 });
    return { raw, repo: closing(games.of({ game })) };
  }

  test('every read', async () => {
    const { repo } = await open();
    expect([await repo.get('a'), await repo.getOrThrow('b', { select: ['n'] })]).toStrictEqual([a, b]);
    expect(await repo.getMany(['c', 'z'], { omit: ['n'] })).toStrictEqual([{ id: 'c' }, null]);
    const twos = { where: { n: 2 } };
    expect([await repo.find(twos), await collect(repo.stream(twos))]).toStrictEqual([
      [a, c],
      [a, c],
    ]);
    expect(await repo.findOne({ orderBy: { n: 'asc' } })).toStrictEqual(b);
    expect([await repo.count(twos), await repo.forEach(twos, () => {})]).toEqual([2, 2]);
    const top = { orderBy: { n: 'desc' }, limit: 2 };
    const first = await repo.page({ ...top, total: true });
    expect(first).toMatchObject({ items: [c, a], total: 3 });
    expect(await repo.page({ ...top, after: first.next })).toStrictEqual({ items: [b], next: null });
    expect(await repo.explain(top)).toMatchObject({ local: [], index: null });
    expect(await repo.aggregate({ ...twos, compute: { mean: average('n'), last: max('id') } })).toEqual({
      mean: 2,
      last: 'c',
    });
  });

  test('every live form', async () => {
    const { repo, raw } = await open();
    const high = { where: { n: gt(1) } };
    const top = follow(repo.live({ orderBy: { n: 'desc' }, limit: 1 }));
    const [single, size, rows] = [repo.liveOne('b'), repo.liveCount(high), repo.liveAggregate(byValue)].map(follow);
    const [watch, reached] = [await readyWatch(repo, high), repo.waitFor({ where: { n: 9 } })];
    await Promise.all([top.until([c]), single.until(b), size.until(2)]);

    await raw.child('b').set(store(9));
    const raised = { id: 'b', n: 9 };
    expect([await reached, brief([await next(watch)])]).toEqual([raised, ['added b']]);
    await Promise.all([top.until([raised]), single.until(raised), size.until(3)]);
    await rows.until([
      { n: 2, size: 2 },
      { n: 9, size: 1 },
    ]);
    await raw.child('b').remove();
    await Promise.all([top.until([c]), single.until(null), size.until(2), rows.until([{ n: 2, size: 2 }])]);
  });

  test('every relation, to it and from it', async () => {
    const { repo, raw } = await open();
    const teamsRef = firebase.client.ref(uniqueName());
    const teams = closing(new FirebaseRepository(teamsRef));
    await teams.set('2', { captain: 'c', members: ['b', 'z', 'a'] });
    const include = {
      captain: one(repo, 'captain', { include: { team: one(teams, 'n', { select: ['captain'] }) } }),
      members: listed(repo, 'members', { select: ['n'] }),
      last: many(repo, 'n', { orderBy: { id: 'desc' }, limit: 1 }),
      size: countOf(repo, 'n'),
    };
    const team = { id: '2', captain: { ...c, team: { id: '2', captain: 'c' } }, members: [b, a], last: [c], size: 2 };
    expect(await teams.find({ include })).toEqual([team]);
    const live = follow(teams.live({ include }));
    await live.until([team]);
    await raw.child('z').set(store(2));
    const z = { id: 'z', n: 2 };
    await live.until([{ ...team, members: [b, z, a], last: [z], size: 3 }]);

    const members = repo.indexedBy(teamsRef.child('2/members'), { by: 'values' });
    expect(await members.find({ where: { n: 2 }, select: ['n'] })).toEqual([a, z]);
    expect(ids(await next(closing(members.live({ orderBy: { n: 'asc' } }))))).toEqual(['b', 'a', 'z']);
  });

  test('every write', async () => {
    const { repo, raw } = await open({ a: 2, b: 0, c: 2, d: 7, e: 50, f: 100 });
    expect(await repo.create({ id: 'g', n: 0 })).toEqual({ id: 'g', n: 0 });
    await repo.createMany([{ id: 'h', n: 8 }]);
    await repo.set('d', await repo.get('d'));
    expect(await repo.set('i', { n: 7 })).toEqual({ id: 'i', n: 7 });
    expect(await repo.update('b', { n: increment(5) })).toEqual({ id: 'b', n: 5 });
    expect(await repo.update('g', { n: 1 }, { where: { n: 0 }, select: ['n'] })).toEqual({ id: 'g', n: 1 });
    expect(await repo.modify('h', ({ n }) => ({ n: n * 2 }))).toEqual({ id: 'h', n: 16 });
    expect(await repo.updateMany({ where: { n: 2 } }, { n: 3 })).toBe(2);
    await repo.merge('j', { n: increment(4) });
    await batch((each) => [each.merge(repo, 'a', { n: increment(1) }), each.set(repo, 'k', { n: 6 })]);
    expect(await repo.take('d')).toEqual({ id: 'd', n: 7 });
    await repo.delete('e');
    expect(await repo.deleteMany({ where: { n: gt(99) } })).toBe(1);
    expect(await failure(repo.update('z', { n: 1 }))).toMatchObject({ code: 'not-found' });
    expect(await failure(repo.create({ id: 'a', n: 1 }))).toMatchObject({ code: 'conflict' });
    await repo.set('l', { n: ['x'] });
    await repo.update('l', { n: append('y') });
    const expected = { a: 4, b: 5, c: 3, g: 1, h: 16, i: 7, j: 4, k: 6, l: ['x', 'y'] };
    expect((await raw.get()).val()).toEqual(storedAs(expected));
  });
});
