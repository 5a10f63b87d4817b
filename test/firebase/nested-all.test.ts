import fc from 'fast-check';
import { and, batch, gt, containsText, lte, not, one, oneOf, or, startsWith } from 'liverepo';
import { startFirebaseEmulator } from 'liverepo/emulator';
import { nested } from 'liverepo/firebase';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { Collection } from '../../src/core/collection.js';
import { parseTree } from '../../src/core/relations/query-tree.js';
import { StoredNode } from '../../src/firebase/connection/tree-internals.js';
import { brief, byId, collect, failure, fold, follow, ids, next, range, readyWatch } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { tappedClient, warningsAbout } from './wiretap.js';

const firebase = useFirebase({
  rules: {
    $top: { '.read': true, '.write': true, $room: { messages: { '.indexOn': ['at'] } } },
    guarded: { $room: { '.read': true } },
    frozen: { '.read': true },
  },
});

const keyed = (length, value) => Object.fromEntries(range(length).map((n) => [`k${1000 + n}`, value(n)]));
const rooms = (count, each) => keyed(count, () => ({ messages: keyed(each, (at) => ({ at })) }));

/** A tree of its own, which `raw` writes to from another client. */
async function seeded(data, options = {}, { pattern = '$room/messages', db = firebase.client } = {}) {
  const top = uniqueName();
  const raw = firebase.otherClient.ref(top);
  await raw.set(data);
  const messages = closing(nested(db, `${top}/${pattern}`, options));
  return { messages, all: messages.all(), raw, top };
}

/** What `find`, `stream` and `live` agree on. */
async function read(all, query = {}) {
  const found = await all.find(query);
  expect(await collect(all.stream(query))).toEqual(found);
  await using live = all.live(query);
  expect(await next(live)).toEqual(found);
  return found;
}

function followLedger(view, query, maxRecords) {
  const { criteria, collection } = parseTree(Collection.of(view), query);
  const held = new Map();
  const state = { published: undefined, error: undefined, applied: 0 };
  const ledger = {
    ...{ criteria, maxRecords, holds: (id) => held.has(id), clear: () => held.clear() },
    apply(id, entry) {
      state.applied++;
      if (entry) held.set(id, collection.driver.model.present(entry));
      else held.delete(id);
    },
    publish: () => (state.published = Object.fromEntries(held)),
  };
  const observer = { maxScan: undefined, connected() {}, reread() {}, fail: (error) => (state.error = error) };
  closing(collection.driver.live.followAll(ledger, observer));
  return state;
}

test('a record has its keys for an id, and each wildcard as a field', async () => {
  const data = {
    b: { title: 'B', messages: { m1: { at: 1 } } },
    a: { messages: { m1: { at: 2 } } },
    c: { n: 1 },
    d: 4,
  };
  const { all, raw } = await seeded(data, { fields: { at: 'date' } });
  expect(await read(all)).toEqual([
    { id: 'a/m1', room: 'a', at: new Date(2) },
    { id: 'b/m1', room: 'b', at: new Date(1) },
  ]);
  expect(await read(all, { select: ['room'], orderBy: { at: 'asc' }, limit: 1 })).toEqual([{ id: 'b/m1', room: 'b' }]);
  const watch = follow(await readyWatch(all));
  await raw.update({ 'b/title': 'Other', 'a/messages/m1/at': 3 });
  await raw.update({ b: 'no room', 'd/messages/m2': { at: 4 } });
  await expect.poll(() => brief(watch.values)).toEqual(['changed a/m1', 'removed b/m1', 'added d/m2']);
});

test('queries agree with the union of the collections, before and after changes', async () => {
  const [orgs, teams, keys] = [
    ['2', '10', 'a', 'a-b'],
    ['0', '1', 'x'],
    ['0', '1', 'm'],
  ];
  const places = orgs.flatMap((org) => teams.flatMap((team) => keys.map((key) => [org, team, key])));
  const rank = (id) => places.findIndex((place) => place.join('/') === id);
  const some = (values) => fc.subarray(values, { minLength: 1, maxLength: 3 });
  const anId = fc.constantFrom(...places.map((place) => place.join('/')));
  const condition = fc.oneof(
    some(orgs).map((list) => [{ org: oneOf([...list, 'a/b', '']) }, ({ org }) => list.includes(org)]),
    some(teams).map((list) => [{ team: oneOf(list) }, ({ team }) => list.includes(team)]),
    fc.constant([{ org: 'a', team: 'x' }, ({ org, team }) => org === 'a' && team === 'x']),
    fc.constant([{ team: not('1') }, ({ team }) => team !== '1']),
    fc.nat(3).map((most) => [{ n: lte(most) }, ({ n }) => n <= most]),
    fc.array(anId).map((list) => [{ id: oneOf([...list, 'a', 'a/x/']) }, ({ id }) => list.includes(id)]),
    anId.map((bound) => [{ id: gt(bound) }, ({ id }) => rank(id) > rank(bound)]),
    anId.map((bound) => [{ id: lte(bound) }, ({ id }) => rank(id) <= rank(bound)]),
    fc.constantFrom('a', 'a/x/', 'a/x/m').map((text) => [{ id: startsWith(text) }, ({ id }) => id.startsWith(text)]),
    fc.constant([{ id: containsText('x/m') }, ({ id }) => id.includes('x/m')]),
  );
  const conditions = fc.array(condition, { minLength: 1, maxLength: 3 });
  const query = fc.record({
    groups: fc.array(conditions, { minLength: 1, maxLength: 2 }),
    field: fc.constantFrom('id', 'n', 'team'),
    isDescending: fc.boolean(),
    offset: fc.nat(2),
    limit: fc.constantFrom(undefined, 1, 4),
  });
  const writes = fc.dictionary(
    fc.constantFrom(...places.map(([org, team, key]) => `${org}/teams/${team}/${key}`)),
    fc.option(fc.record({ n: fc.nat(4) }), { freq: 3 }),
    { minKeys: 10 },
  );
  const { messages, all, raw } = await seeded(null, {}, { pattern: '$org/teams/$team' });
  async function union() {
    const of = async (org, team) =>
      (await messages.of({ org, team }).find()).map(({ id, n }) => ({ id: `${org}/${team}/${id}`, org, team, n }));
    return (await Promise.all(orgs.flatMap((org) => teams.map((team) => of(org, team))))).flat();
  }
  const property = fc.asyncProperty(query, writes, async ({ groups, field, isDescending, offset, limit }, update) => {
    const where = or(...groups.map((group) => and(...group.map(([filter]) => filter))));
    const asked = { where, orderBy: { [field]: isDescending ? 'desc' : 'asc' }, offset, limit };
    await using iterator = all.live(asked);
    const live = follow(iterator);
    await live.until(true, () => true);
    await raw.update(JSON.parse(JSON.stringify(update)));
    const value = (record) => (field === 'team' ? teams.indexOf(record.team) : field === 'n' ? record.n : 0);
    const expected = (await union())
      .filter((record) => groups.some((group) => group.every(([, passes]) => passes(record))))
      .sort((a, b) => (value(a) - value(b) || rank(a.id) - rank(b.id)) * (isDescending ? -1 : 1))
      .slice(offset, offset + (limit ?? Infinity));
    expect(await read(all, asked)).toEqual(expected);
    await live.until(expected);
  });
  await fc.assert(property, runs(60));
});

test('a filter that names the parents reads only those, by their indexes', async () => {
  const tap = await tappedClient(firebase);
  const { all, top } = await seeded(rooms(3, 300), { indexes: ['at'], maxScan: 1 }, { db: tap.db });
  const latest = { where: { room: oneOf(['k1000', 'k1002']) }, orderBy: { at: 'desc' }, limit: 2 };
  expect(ids(await read(all, latest))).toEqual(['k1002/k1299', 'k1000/k1299']);
  expect(ids(await read(all, { where: { id: 'k1002/k1007' } }))).toEqual(['k1002/k1007']);
  expect(ids(await read(all, { where: { room: 'k1000', id: gt('k1000/k1100') }, limit: 1 }))).toEqual(['k1000/k1101']);
  expect(tap.reads.filter(({ path }) => !new RegExp(`^/${top}/k100[02]/messages`).test(path))).toEqual([]);
  expect(tap.received).toBeLessThan(6000);
});

test('any other filter downloads the tree, within maxScan', async () => {
  const tap = await tappedClient(firebase);
  const { all } = await seeded(rooms(60, 5), { maxScan: 20 }, { db: tap.db });
  const query = { where: { at: 1 } };
  const refusal = { code: 'missing-index', message: expect.stringMatching(/Name "room" in "where".*"maxScan"/) };
  expect(await failure(all.find(query))).toMatchObject(refusal);
  expect(ids(await all.find({ limit: 1 }))).toEqual(['k1000/k1000']);
  expect(tap.reads.map(({ query }) => query.l)).toEqual([9, 9]);
  expect(await failure(all.live(query).next())).toMatchObject(refusal);
  expect(await all.find(query, { maxScan: 240 })).toHaveLength(60);
  expect(await read(all)).toHaveLength(300);
});

test.for([{}, { room: 'k1001' }])('a ledger gets every match of %o, and then only what changes', async (parent) => {
  const { all, raw } = await seeded(rooms(2, 30), { maxScan: 5 });
  const ledger = followLedger(all, { where: parent }, 100);
  await expect.poll(() => ledger.published).toEqual(byId(await all.find({ where: parent })));
  ledger.applied = 0;
  await raw.child('k1001/messages').update({ k1000: null, k1001: { at: 77 } });
  await expect.poll(() => ledger.published['k1001/k1001']).toEqual({ id: 'k1001/k1001', room: 'k1001', at: 77 });
  expect(ledger).toMatchObject({ applied: 2, error: undefined });
  expect(ledger.published).not.toHaveProperty('k1001/k1000');
});

test('a ledger is bound by its maxRecords', async () => {
  const { all } = await seeded(rooms(2, 30), { maxScan: 5 });
  const fits = followLedger(all, { where: { at: 1 } }, 58);
  await expect.poll(() => Object.keys(fits.published ?? {})).toHaveLength(2);
  for (const where of [{ at: 1 }, { room: 'k1000' }]) {
    const ledger = followLedger(all, { where }, 20);
    await expect.poll(() => ledger.error).toMatchObject({ code: 'overflow', message: /"maxRecords"/ });
  }
});

test('one change visits one parent, and reads one record', async () => {
  const { all, raw } = await seeded(rooms(20, 20));
  const watch = await readyWatch(all, {}, { initial: false });
  const spies = [vi.spyOn(StoredNode.prototype, 'changesSince'), vi.spyOn(StoredNode.prototype, 'val')];
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  await raw.child('k1007/messages/k1019/at').set(0);
  expect(await next(watch)).toMatchObject({ type: 'changed', id: 'k1007/k1019' });
  for (const spy of spies) expect(spy).toHaveBeenCalledOnce();
});

test('the options of the nested apply', async () => {
  const messages = { 'a%2Fb%2Ec': { id: 7, pin: 1, shop: 'x' }, bad: { id: 'seven', shop: 'x' }, far: { id: 8 } };
  const reported = new Set();
  const { all } = await seeded(
    { 'r%2E': { messages } },
    {
      ...{ ids: 'escaped', idAlias: 'serial', hidden: ['pin'], scope: { shop: 'x' } },
      schema: z.strictObject({
        id: z.literal(['a/b.c', 'bad']),
        serial: z.number(),
        pin: z.number(),
        shop: z.string(),
      }),
      onUnreadable: ({ message }) => reported.add(/stored record "(.*?)"/.exec(message)[1]),
    },
  );
  const record = { id: 'r%2E/a/b.c', room: 'r%2E', serial: 7, shop: 'x' };
  for (const where of [{}, { room: 'r%2E' }, { id: record.id }]) {
    expect(await read(all, { where })).toEqual([record]);
    expect(await all.find({ where, orderBy: { id: 'desc' }, limit: 1, reveal: ['pin'] })).toEqual([
      { ...record, pin: 1 },
    ]);
  }
  expect([...reported]).toEqual(['r%2E/bad']);

  const options = { valueField: 'seen', fields: { '*': 'date' } };
  const { all: seen } = await seeded({ a: { ada: 5 }, b: { bo: 6 } }, options, { pattern: '$room' });
  for (const room of ['b', gt('a')])
    expect(await read(seen, { where: { room } })).toEqual([{ id: 'b/bo', room: 'b', seen: new Date(6) }]);
});

test('a wildcard hides a stored field of its name, and is refused where an option names that', async () => {
  const schema = z.object({ room: z.string(), at: z.number() });
  const { all, top } = await seeded({ a: { messages: { m: { room: 'b', at: 1 } } } }, { schema });
  const warnings = warningsAbout(top);
  expect(await read(all, { where: { room: 'a' } })).toEqual([{ id: 'a/m', room: 'a', at: 1 }]);
  expect(await read(all, { where: { room: not('a') } })).toEqual([]);
  await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_HIDDEN_FIELD' }]);
  for (const options of [{ valueField: 'x' }, { idAlias: 'x' }, { fields: { x: 'date' } }])
    expect(() => nested(firebase.client, 'a/$x', options).all()).toThrow(/a\/\$x.all: .*Rename the wildcard/);
  expect(() => nested(firebase.client, 'a/$id').all()).toThrow(/Rename the wildcard/);
});

test('at the root, the state of workers is no parent', async () => {
  await using emulator = await startFirebaseEmulator();
  const db = emulator.database();
  await db.ref().set({ _liverepo: { x: { n: 1 } }, a: { x: { n: 2 } } });
  const all = closing(nested(db, '$tenant')).all();
  for (const where of [{}, { tenant: oneOf(['a', '_liverepo']) }, { id: oneOf(['a/x', '_liverepo/x']) }])
    expect(await read(all, { where })).toEqual([{ id: 'a/x', tenant: 'a', n: 2 }]);
});

test('the rules are heeded, and a write that they deny never shows', async () => {
  const { db } = await tappedClient(firebase, { uid: 'ada' });
  const guarded = closing(nested(db, 'guarded/$room')).all();
  expect(await read(guarded, { where: { room: 'a' } })).toEqual([]);
  for (const reading of [() => guarded.find(), () => guarded.live().next()])
    expect((await failure(reading())).message).toMatch(/Name "room" in "where"/);
  const watch = await readyWatch(closing(nested(db, 'frozen/$room')).all());
  const first = next(watch);
  await failure(db.ref('frozen/a/denied').set({ n: 1 }));
  await firebase.otherClient.ref('frozen/a/kept').set({ n: 2 });
  expect(await first).toMatchObject({ type: 'added', id: 'a/kept' });
});

test('a live query tells of an outage, and catches up', async () => {
  const { proxy, client } = await firebase.viaProxy();
  const { all, raw } = await seeded(rooms(2, 2), {}, { db: client });
  const statuses = [];
  const watch = follow(all.watch({}, { onStatus: (status) => statuses.push(status) }));
  await watch.until({ type: 'ready' });
  proxy.cut();
  await raw.update({ k1000: null, 'k1001/messages/k1000/at': 9 });
  await expect.poll(() => statuses).toEqual(['live', 'reconnecting', 'live']);
  await expect.poll(() => fold(watch.values)).toEqual(byId(await all.find()));
});

test('a view is no repository', async () => {
  const { all, messages } = await seeded(null);
  const refused = /needs a repository, not a read-only view/;
  await expect(batch((b) => b.delete(all, 'a/m'))).rejects.toThrow(refused);
  await expect(messages.of({ room: 'a' }).find({ include: { to: one(all, 'to') } })).rejects.toThrow(refused);
});

test('close ends every repository and view, also those that come later', async () => {
  const { all, messages } = await seeded(rooms(1, 1));
  const room = messages.of({ room: 'k1000' });
  const loops = [all, room, room.scope({ at: 0 })].map((reader) => follow(reader.live()));
  await Promise.all(loops.map((loop) => loop.until(1, ({ length }) => length)));
  await messages[Symbol.asyncDispose]();
  await Promise.all(loops.map(({ ended }) => ended));
  expect(loops.map(({ error }) => error)).toEqual([undefined, undefined, undefined]);
  for (const reader of [all, room, messages.all(), messages.of({ room: 'b' })])
    expect(await failure(reader.find())).toMatchObject({ code: 'closed' });
});
