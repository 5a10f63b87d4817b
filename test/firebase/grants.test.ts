// What the rules allow the SDK's own calls, they allow a repository. If not, its error names the grant and the way out.
import { append, batch, count, everything, increment, listed, many, oneOf, serverTime, unset } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { collect, failure, fold, follow, idOf, ids, next, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { tappedClient } from './wiretap.js';

const firebase = useFirebase();
const OPEN = { '.read': true, '.write': true };
const OWNER = "data.child('owner').val() === auth.uid";

/** `rules` are those of the collection, and bind only the repository. */
async function under(rules, data, options = {}) {
  await firebase.otherClient.setRules({ rules: { open: OPEN, $collection: rules } });
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const tap = await tappedClient(firebase, { uid: 'ada' });
  const repo = closing(new FirebaseRepository(tap.db.ref(raw.key), options));
  return { repo, raw, tap, stored: async () => (await raw.get()).val() };
}

const denial = (words) => ({ code: 'permission-denied', message: expect.stringMatching(words) });
const recordsOf = (length, fields) => Object.fromEntries(range(length).map((n) => [idOf(n), fields(n)]));

describe('a record that the rules hide', () => {
  async function hiding(isLenient) {
    const reported = [];
    const onUnreadable = isLenient ? ({ code, storedId }) => void reported.push(`${code} ${storedId}`) : undefined;
    const data = { a: { owner: 'ada', n: 1 }, b: { owner: 'bo', n: 2 }, c: { owner: 'ada', n: 3 } };
    const scene = await under({ $id: { '.read': OWNER, '.write': true } }, data, { onUnreadable });
    const lists = scene.tap.db.ref('open').push();
    await lists.set({ list: { ids: ['a', 'b', 'c'] }, feed: { a: true, b: true, c: true } });
    const [parents, feed] = [closing(new FirebaseRepository(lists)), scene.repo.indexedBy(lists.child('feed'))];
    return { ...scene, reported, parents, feed, include: { items: listed(scene.repo, 'ids') } };
  }
  const named = { where: { id: oneOf(['a', 'b', 'c']) } };
  const CALLS = {
    getMany: async ({ repo }) => (await repo.getMany(['a', 'b', 'c'])).filter(Boolean),
    listed: async ({ parents, include }) => (await parents.get('list', { include })).items,
    'a live listed': async ({ parents, include }) => (await next(closing(parents.liveOne('list', { include })))).items,
    'named ids': ({ repo }) => repo.find(named),
    'indexedBy with a limit': ({ feed }) => feed.find({ limit: 2 }),
    'indexedBy with a sort': async ({ feed }) => (await feed.find({ orderBy: { n: 'desc' }, limit: 2 })).reverse(),
    'a stream of indexedBy': ({ feed }) => collect(feed.stream()),
    'a live indexedBy': ({ feed }) => next(closing(feed.live({ limit: 2 }))),
  };

  test.for(Object.keys(CALLS))('fails %s, or with onUnreadable is reported and left out', async (name) => {
    expect(await failure(CALLS[name](await hiding(false)))).toMatchObject({ code: 'permission-denied' });
    const scene = await hiding(true);
    expect([ids(await CALLS[name](scene)), scene.reported]).toEqual([['a', 'c'], ['permission-denied b']]);
  });

  test('still fails a call that asks for it, counts it or would write it', async () => {
    const { repo, parents, include, stored } = await hiding(true);
    await next(closing(parents.liveOne('list', { include })));
    for (const call of [
      ...[() => repo.get('b'), () => repo.get('b', { select: ['n'] }), () => repo.liveOne('b').next()],
      ...[() => repo.count(named), () => repo.liveCount(named).next(), () => repo.deleteMany(named)],
      () => repo.aggregate({ ...named, compute: { size: count() } }),
    ]) {
      expect(await failure(call())).toMatchObject({ code: 'permission-denied' });
    }
    expect(Object.keys(await stored())).toEqual(['a', 'b', 'c']);
  });

  test.for([
    ['a list of pushed ids', (id, key) => ({ [key]: id })],
    ['a map of roles', (id) => ({ [id]: 'admin' })],
    ['a map of times', (id) => ({ [id]: Date.now() })],
  ])('does not fail %s that names others', async ([, listOf]) => {
    const { repo, parents, include, raw } = await hiding(false);
    const { key: id } = await raw.push({ owner: 'ada' });
    await parents.set('list', { ids: listOf(id, raw.push().key) });
    const expected = { items: [await repo.get(id)] };
    expect([
      await parents.get('list', { include }),
      await next(closing(parents.liveOne('list', { include }))),
    ]).toMatchObject([expected, expected]);
  });

  test('leaves a running query when it changes hands', async () => {
    const { feed, raw, reported } = await hiding(true);
    const watch = follow(feed.watch());
    await watch.until({ type: 'ready' });
    await raw.child('a/owner').set('bo');
    await expect.poll(() => Object.keys(fold(watch.values))).toEqual(['c']);
    expect(reported).toEqual(['permission-denied b', 'permission-denied a']);
  });
});

describe('a write that gives the record away', () => {
  const scene = () => under({ $id: { '.read': OWNER, '.write': true } }, { a: { owner: 'ada', moves: 1, at: 1 } });

  test.for([undefined, ['moves', 'at']])('gives the new values, with select %j', async (select) => {
    const { repo } = await scene();
    const patch = { owner: 'bo', moves: increment(2), at: serverTime() };
    expect(await repo.update('a', patch, { select })).toMatchObject({ moves: 3, at: expect.closeTo(Date.now(), -5) });
  });

  test('lets the increments behind it count on', async () => {
    const { repo, stored } = await scene();
    const patches = [{ owner: 'bo', moves: increment(1) }, { moves: increment(1) }, { moves: increment(1) }];
    const results = await Promise.all(patches.map((patch) => repo.update('a', patch)));
    expect([results.map(({ moves }) => moves), (await stored()).a.moves]).toEqual([[2, 3, 4], 4]);
  });
});

describe('a rule on the query', () => {
  const OWN = "query.orderByChild === 'owner' && query.equalTo === auth.uid";
  const data = recordsOf(2400, (n) => ({ owner: n % 2 ? 'ada' : 'bo', at: n, state: 'open' }));
  const indexes = ['at', 'state', 'owner'];
  const scene = (rule, options = { indexes }) => under({ '.read': rule, '.indexOn': indexes }, data, options);
  const where = { state: 'open', owner: 'ada' };

  test.for([{ indexes }, {}])(
    "for the user's own records lets them be sorted and filtered, with %j",
    async (options) => {
      const { repo, raw } = await scene(OWN, options);
      const newest = { where, orderBy: { at: 'desc' }, limit: 2 };
      expect(ids(await repo.find(newest))).toEqual([idOf(2399), idOf(2397)]);
      expect([await repo.count({ where }), await next(closing(repo.liveCount({ where })))]).toEqual([1200, 1200]);
      expect(ids(await repo.find({ where: { ...where, id: oneOf([idOf(1), idOf(2)]) } }))).toEqual([idOf(1)]);
      const live = follow(repo.live(newest));
      await live.until([idOf(2399), idOf(2397)], ids);
      await raw.child(idOf(2399)).remove();
      await live.until([idOf(2397), idOf(2395)], ids);
      expect(await failure(repo.find({ where: { owner: 'bo' } }))).toMatchObject({ code: 'permission-denied' });
    },
  );

  test('lets a relation follow a field that is not in "indexes"', async () => {
    const { repo, tap } = await scene(OWN, {});
    const users = new FirebaseRepository(tap.db.ref('open').push());
    await users.set('ada', { name: 'Ada' });
    expect((await users.get('ada', { include: { own: many(repo, 'owner') } })).own).toHaveLength(1200);
  });

  test('names the index that it needs', async () => {
    const { repo } = await under({ '.read': OWN }, data);
    expect(await failure(repo.find({ where }))).toMatchObject({
      code: 'missing-index',
      message: expect.stringMatching(/\["owner"\]/),
    });
  });

  test.for([
    'query.limitToFirst <= 50',
    'query.limitToLast <= 100',
    'query.limitToFirst <= 1000',
    `${OWN} && query.limitToFirst <= 40`,
    "query.orderByChild === 'at' && query.limitToLast <= 200",
    "query.orderByChild === 'at' && query.startAt === null && query.limitToFirst > 0",
  ])('such as %s lets every read go in pages', async (rule) => {
    const { repo } = await scene(rule);
    const own = range(1200).map((n) => idOf(2 * n + 1));
    expect(await repo.count({ where })).toBe(1200);
    expect(ids(await collect(repo.stream({ where })))).toEqual(own);
    expect(ids(await repo.find({ where, orderBy: { at: 'desc' } }))).toEqual(own.toReversed());
    const page = await repo.page({ where, limit: 20, total: true });
    const second = await repo.page({ where, limit: 20, after: page.next });
    expect([page.total, ids(page.items), ids(second.items)]).toEqual([1200, own.slice(0, 20), own.slice(20, 40)]);
  });

  test('for one exact limit lets a page look ahead', async () => {
    const { repo } = await scene('query.limitToFirst === 20');
    expect(await repo.page({ limit: 20 })).toMatchObject({ items: { length: 20 }, next: expect.any(String) });
  });

  test('on the limit lets a live query run for as long as it fits, and then says so', async () => {
    const { repo, raw } = await under(
      { '.read': 'query.limitToFirst <= 17' },
      recordsOf(5, (n) => ({ n })),
    );
    const [size, odd] = [follow(repo.liveCount()), follow(repo.live({ where: { n: oneOf([1, 3]) }, limit: 2 }))];
    await Promise.all([size.until(5), odd.until([idOf(1), idOf(3)], ids)]);
    await raw.update(recordsOf(16, (n) => ({ n })));
    await size.until(16);
    await raw.update(recordsOf(30, (n) => ({ n })));
    await size.ended;
    expect([size.error, odd.error]).toMatchObject([denial(/17 records.*use find/), undefined]);
  });
});

describe('grants by field', () => {
  const scene = (record, options) => under({ $id: { bio: OPEN, nick: OPEN } }, { a: record }, options);

  test.for([
    [{ bio: unset() }, { secret: 1 }],
    [
      { bio: unset(), nick: 'Al' },
      { secret: 1, nick: 'Al' },
    ],
  ])('let patch %# remove the one field that is known to be there', async ([patch, expected]) => {
    const { repo, stored } = await scene({ bio: 'x', secret: 1 });
    expect([await repo.update('a', patch, { select: [] }), await stored()]).toEqual([{ id: 'a' }, { a: expected }]);
  });

  test('are no reason to take such a patch for one that came after a delete', async () => {
    const { repo, stored } = await under(OPEN, { a: { bio: 'x' } });
    await repo.update('a', { bio: unset(), nick: 'Al' }, { select: [] });
    expect(await stored()).toEqual({ a: { nick: 'Al' } });
  });

  test('let several fields be read and followed', async () => {
    const { repo, raw } = await scene({ bio: 'x', secret: 1 });
    const select = ['bio', 'nick'];
    expect(await repo.getMany(['a'], { select })).toEqual([{ id: 'a', bio: 'x' }]);
    const live = follow(repo.liveOne('a', { select }));
    await live.until({ id: 'a', bio: 'x' });
    await raw.child('a/nick').set('Al');
    await live.until({ id: 'a', bio: 'x', nick: 'Al' });
    await raw.child('a').update({ bio: null, nick: null });
    await live.ended;
    expect([live.error, await failure(repo.get('a', { select }))]).toMatchObject(
      [1, 2].map(() => denial(/one of them is stored/)),
    );
  });

  const schema = z.object({ bio: z.string().optional(), secret: z.number() });
  test.for([
    ['an update', {}, (repo) => repo.update('a', { bio: 'y' }), /read \/\w+\/a\b.*"select".*merge\(\)/],
    [
      'an update of an absent field',
      {},
      (repo) => repo.update('a', { nick: 'y' }, { select: [] }),
      /read \/\w+\/a\b.*exists.*merge\(\)/,
    ],
    ['a modify', {}, (repo) => repo.modify('a', (a) => a), /read \/\w+\/a\b.*merge\(\)/],
    ['a take', {}, (repo) => repo.take('a'), /read \/\w+\/a\b.*delete\(\)/],
    ['an update under a schema', { schema }, (repo) => repo.update('a', { bio: 'y' }), /read .*no schema/],
    ['a merge under a schema', { schema }, (repo) => repo.merge('a', { bio: 'y' }), /read .*"schema"/],
    [
      'a set with hidden fields',
      { hidden: ['secret'] },
      (repo) => repo.set('a', { bio: 'y' }),
      /read .*hidden.*merge\(\)/,
    ],
    [
      'such a set in a batch',
      { hidden: ['secret'] },
      (repo) => batch((b) => b.set(repo, 'a', { bio: 'y' })),
      /read .*hidden/,
    ],
  ])('deny %s with the grant that it needs, and the call that does without', async ([, options, call, words]) => {
    expect(await failure(call((await scene({ bio: 'x', secret: 1 }, options)).repo))).toMatchObject(denial(words));
  });

  test('to write deny a modify with the call that does without', async () => {
    const { repo } = await under({ '.read': true, $id: { bio: OPEN } }, { a: { bio: 'x', n: 1 } });
    expect(await failure(repo.modify('a', (a) => ({ ...a, bio: 'y' })))).toMatchObject(
      denial(/whole record.*update\(\)/),
    );
  });
});

test('an updateMany that may read only the query says what it needs', async () => {
  const { repo } = await under({ '.read': 'query.limitToFirst > 0', '.write': true }, { a: { n: 1 } });
  expect(await failure(repo.updateMany({ where: everything() }, { n: 2 }))).toMatchObject(
    denial(/each match.*batch\(\)/),
  );
});

describe('a list that takes only new children', () => {
  const rules = { $id: { '.read': true, n: OPEN, log: { $key: { '.write': '!data.exists()' } } } };
  const fields = { log: 'list' };

  test.for([
    ['declared and absent', { fields }, undefined],
    ['declared and an array', { fields }, ['old']],
    ['undeclared and absent', {}, undefined],
    ['undeclared and an array', {}, ['old']],
  ])('takes appends that race, if it is %s', async ([, options, old]) => {
    const { repo, raw } = await under(rules, { a: { n: 1, log: old ?? null } }, options);
    const rival = new FirebaseRepository((await tappedClient(firebase, { uid: 'bo' })).db.ref(raw.key), options);
    await Promise.all(range(6).map((n) => (n % 2 ? repo : rival).update('a', { log: append(`e${n}`) })));
    expect((await repo.get('a')).log.toSorted()).toEqual([...range(6).map((n) => `e${n}`), ...(old ?? [])]);
  });

  test('takes a first append of several values, beside another field', async () => {
    const { repo } = await under(rules, { a: { n: 1 } }, { fields });
    expect(await repo.update('a', { log: append('x', 'y'), n: increment(1) })).toEqual({
      id: 'a',
      n: 2,
      log: ['x', 'y'],
    });
  });

  test('does not let an array outgrow its rule', async () => {
    const { repo } = await under(
      { ...OPEN, $id: { log: { '.validate': "!newData.hasChild('1')" } } },
      { a: { log: ['x'] } },
      { fields },
    );
    for (const values of [['y'], ['y', 'z']])
      expect(await failure(repo.update('a', { log: append(...values) }))).toMatchObject({ code: 'permission-denied' });
  });
});

describe('an inbox that can only be written', () => {
  const scene = () => under({ '.write': true }, { a: { n: 1 } }, { fields: { log: 'list' } });

  test('names the grant that a create with an id needs, and set()', async () => {
    const { repo } = await scene();
    for (const call of [() => repo.create({ id: 'b', n: 1 }), () => repo.createMany([{ id: 'b', n: 1 }])])
      expect(await failure(call())).toMatchObject(denial(/grant to read.*set\(\)/));
  });

  test('is not read for a time that nobody has asked for', async () => {
    const { repo, tap } = await scene();
    const record = { text: 'x', at: serverTime() };
    expect(await repo.create(record, { select: [] })).toEqual({ id: expect.any(String) });
    expect(await repo.set('b', record, { select: ['text'] })).toEqual({ id: 'b', text: 'x' });
    expect(tap.reads).toEqual([]);
  });

  test('takes appends through merge, in order', async () => {
    const { repo, stored } = await scene();
    await Promise.all([repo.merge('a', { log: append('x', 'y'), n: 2 }), repo.merge('a', { log: append('z') })]);
    const { n, log } = (await stored()).a;
    expect([n, Object.values(log)]).toEqual([2, ['x', 'y', 'z']]);
  });
});
