// Each test names one thing that src/firebase/connection/cache-internals.ts relies on and the SDK does not promise.
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test, vi } from 'vitest';
import { SdkCache } from '../../src/firebase/connection/cache-internals.js';
import { follow, ids } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { connectedRef } from './connected-ref.js';
import { tappedClient, warningsAbout } from './wiretap.js';

const firebase = useFirebase();

async function connected(data = { a: { n: 1 } }) {
  const { raw, ref, proxy } = await connectedRef(firebase, data);
  return { raw, ref, proxy, cache: new SdkCache(ref.root), tree: ref._delegate._repo.serverSyncTree_ };
}

const firstValue = (query) => new Promise((resolve) => query.on('value', resolve));

test('the SDK is one that we know', async () => {
  expect((await connected()).cache.isKnown).toBe(true);
});

test('with its cache out of sight, `get()` asks the server', async () => {
  const { ref, raw, proxy, cache } = await connected(1);
  await firstValue(ref);
  proxy.stall();
  await raw.set(2);
  const [own, plain] = [cache.get(ref), await ref.get()];
  proxy.restore();
  expect([await own, plain.val()]).toEqual([2, 1]);
});

test('neither kind of `get()` leaves anything in the cache', async () => {
  const { ref, cache, tree } = await connected();
  await Promise.all([ref.child('a').get(), cache.get(ref.child('b')), ref.limitToFirst(1).get()]);
  expect([tree.syncPointTree_.isEmpty(), tree.queryToTagMap.size]).toEqual([true, 0]);
});

test('cached data is given before `follow` returns, and the last to leave takes the listener along', async () => {
  const { ref, cache, tree } = await connected();
  const stops = [];
  const isCached = () =>
    new Promise((resolve, reject) => stops.push(cache.follow(ref, (_, is) => resolve(is), reject)));
  expect([await isCached(), await isCached()]).toEqual([false, true]);
  for (const stop of stops) stop();
  expect(tree.syncPointTree_.isEmpty()).toBe(true);
});

test('a query of ours comes and goes without a look at the other queries on its path, and the app sees them all', async () => {
  const { ref, cache, tree } = await connected();
  const seen = [];
  const own = ref.limitToFirst(1);
  await new Promise((resolve) => own.on('value', (snapshot) => resolve(seen.push(snapshot.val()))));
  const followed = (query) => new Promise((resolve, reject) => stops.push(cache.follow(query, resolve, reject)));
  const stops = [];
  await followed(ref.limitToFirst(2));
  const params = own._delegate._queryParams;
  const loadsAllData = vi.spyOn(params, 'loadsAllData');
  await followed(ref.limitToFirst(3));
  stops.pop()();
  expect(loadsAllData).not.toHaveBeenCalled();

  // One that has the whole path is still found, and stands in for a new query.
  await firstValue(ref);
  let isCached;
  stops.push(cache.follow(ref.limitToFirst(4), (_, is) => (isCached ??= is), expect.unreachable));
  await ref.child('a/n').set(2);
  expect([isCached, seen]).toEqual([true, [{ a: { n: 1 } }, { a: { n: 2 } }]]);
  for (const stop of stops) stop();
  ref.off();
  expect(tree.syncPointTree_.isEmpty()).toBe(true);
});

test('events that were queued are raised after `off`, and `listen` holds them back', async () => {
  const { ref, cache } = await connected({ a: 1, b: 2 });
  const calls = { raw: 0, guarded: 0 };
  const listener = ref.on('child_added', () => (calls.raw++, ref.off('child_added', listener)));
  const stop = cache.listen(ref, 'child_added', () => (calls.guarded++, stop()), expect.unreachable);
  await firstValue(ref);
  expect(calls).toEqual({ raw: 2, guarded: 1 });
});

test('a listen throws on cached text that is cut inside a character, unless its hash is caught', async () => {
  const { ref: mended } = await connected({ a: 'cut \ud83d' });
  const plain = (await firebase.viaProxy()).client.ref(mended.key);
  await Promise.all([plain, mended].map((ref) => firstValue(ref.limitToFirst(1))));
  await expect(firstValue(plain.child('a'))).rejects.toThrow(/surrogate/i);
  expect((await firstValue(mended.child('a'))).val()).toBe('cut \ud83d');
});

test('a listener that stands in for a query of ours asks for all data, though the cache has it', async () => {
  const { ref, cache } = await connected({ a: { x: 1, y: 2 } });
  const server = ref._delegate._repo.server_;
  const [hashes, send] = [[], server.sendRequest.bind(server)];
  await firstValue(ref.limitToFirst(5));
  await new Promise((resolve, reject) => cache.follow(ref.child('a').limitToFirst(1), resolve, reject));
  server.sendRequest = (action, body, onAnswer) => (
    action === 'q' && hashes.push(body.h),
    send(action, body, onAnswer)
  );
  const snapshot = await firstValue(ref.child('a'));
  expect(hashes).toHaveLength(1);
  expect(hashes).not.toContain(snapshot._delegate._node.hash());
});

test('with an SDK whose connection has other parts, the public API serves, after one warning', async () => {
  const { db } = await tappedClient(firebase);
  const ref = db.ref(uniqueName());
  // The repository looks for the parts once, when it is made.
  const repo = ref._delegate._repo;
  const server = repo.server_;
  const warnings = warningsAbout(ref.root.toString());
  repo.server_ = {};
  const items = closing(new FirebaseRepository(ref, { indexes: ['n'] }));
  repo.server_ = server;

  const top = follow(items.live({ orderBy: { n: 'desc' }, limit: 2 }));
  await items.createMany(['a', 'b', 'c'].map((id, n) => ({ id, n })));
  await top.until(['c', 'b'], ids);
  await items.update('a', { n: 9 });
  await items.delete('c');
  await top.until(await items.find({ orderBy: { n: 'desc' } }));
  expect([ids(top.last()), warnings.map(({ code }) => code)]).toEqual([['a', 'b'], ['LIVEREPO_UNKNOWN_SDK']]);
});
