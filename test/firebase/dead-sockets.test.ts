import { ServerValue } from 'firebase-admin/database';
import { FirebaseRepository } from 'liverepo/firebase';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { PACE } from '../../src/firebase/connection/heartbeat.js';
import { collect, failure, follow, ids, next } from '../support/consumers.js';
import { freeze } from '../support/freeze.js';
import { startProxy } from '../support/proxy.js';
import { closing, firebaseClient, uniqueName, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';

const firebase = useFirebase();
const RELEASED = { ...PACE };
afterEach(() => void Object.assign(PACE, RELEASED));

async function following(pace = { tick: 40 }) {
  Object.assign(PACE, pace);
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set({ a: { n: 1 } });
  const { client, proxy } = await firebase.viaProxy();
  const repo = closing(new FirebaseRepository(client.ref(raw.key)));
  const statuses = [];
  const all = follow(repo.live({}, { onStatus: (status) => statuses.push(status) }));
  await all.until(['a'], ids);
  return { raw, client, proxy, repo, statuses, all };
}

test('the pace finds a dead socket within 30 s', () => {
  expect((PACE.ticksBetweenPings + PACE.ticksUntilDead + 2) * PACE.tick).toBeLessThan(30_000);
});

test('a half-open socket is reported and replaced, each time, and reads that waited on it succeed', async () => {
  const { raw, proxy, repo, statuses, all } = await following();
  for (const id of ['b', 'c']) {
    statuses.length = 0;
    proxy.silence();
    await raw.child(id).set({ n: 2 });
    expect(await repo.get(id)).toEqual({ id, n: 2 });
    await all.until(id, (records) => records.at(-1).id);
    await expect.poll(() => statuses).toEqual(['reconnecting', 'live']);
  }
});

test('a write waits for the new socket once the old one is in doubt', async () => {
  const { proxy, repo, statuses } = await following();
  proxy.silence();
  await expect.poll(() => statuses.at(-1)).toBe('reconnecting');
  expect(await repo.set('b', { n: 2 })).toEqual({ id: 'b', n: 2 });
});

test('traffic on another app does not hide a dead socket', async () => {
  const { raw, proxy, all } = await following();
  const [own] = proxy.connections();
  const neighbour = new FirebaseRepository(firebaseClient(proxy.port, firebase.emulator.namespace).ref(uniqueName()));
  await neighbour.set('large', { text: 'x'.repeat(20_000) });
  proxy.silence([own]);
  await raw.child('b').set({ n: 2 });
  while (all.last().length < 2) await neighbour.get('large');
  // The two apps, the socket that gave the proof, and the new one.
  expect(proxy.opened()).toBe(4);
});

test('a goOffline() that answers the loss of the socket is not undone', async () => {
  const { client, proxy, repo, statuses } = await following();
  const connected = client.ref('.info/connected');
  const goOffline = connected.on('value', (snapshot) => snapshot.val() || client.goOffline());
  proxy.silence();
  await expect.poll(async () => (await connected.once('value')).val()).toBe(false);
  expect(await failure(repo.get('b', { timeout: 1000 }))).toMatchObject({ code: 'unavailable' });
  expect(proxy.connections().filter(({ isSilent }) => !isSilent)).toEqual([]);
  connected.off('value', goOffline);
  client.goOnline();
  await expect.poll(() => statuses).toEqual(['live', 'reconnecting', 'live']);
});

test('a slow link is not taken for a dead one, in either direction', async () => {
  const { client, proxy } = await following({ tick: 20 });
  const repo = new FirebaseRepository(client.ref(uniqueName()));
  // Each direction takes 50 ticks.
  proxy.throttle(4e6);
  await repo.set('large', { text: 'x'.repeat(4e6) });
  expect((await repo.get('large')).text).toHaveLength(4e6);
  expect(proxy.opened()).toBe(1);
});

test('a download of any length keeps its socket, also beside another app that is at work', async () => {
  const { client, proxy, raw } = await following({ tick: 10 });
  const [own] = proxy.connections();
  const neighbour = new FirebaseRepository(firebaseClient(proxy.port, firebase.emulator.namespace).ref(raw.key));
  const large = firebase.otherClient.ref(uniqueName());
  await large.set('x'.repeat(8e6));
  // It takes 200 ticks.
  proxy.throttle(4e6);
  let downloaded;
  const downloading = client
    .ref(large.key)
    .get()
    .then((snapshot) => (downloaded = snapshot.val()));
  while (!downloaded) await neighbour.get('a');
  expect(await downloading).toHaveLength(8e6);
  expect(proxy.connections()).toContain(own);
});

describe.for(['answers the handshake', 'answers nothing'])('a blocked server that %s', (manner) => {
  async function blockable() {
    Object.assign(PACE, { tick: 10 });
    const { front } = await behindRefusingFront(firebase.emulator);
    const proxy = closing(await startProxy(front.port));
    const ref = firebaseClient(proxy.port, firebase.emulator.namespace).ref(uniqueName());
    const statuses = [];
    const repo = closing(new FirebaseRepository(ref));
    await follow(repo.liveOne('a', { onStatus: (status) => statuses.push(status) })).until(null);
    const block = () => (manner === 'answers nothing' ? (proxy.stall(), proxy.restore) : front.block());
    /** Each second socket is given as long as the first had, so this is several times the patience. */
    const outlasted = () => expect.poll(() => proxy.opened()).toBeGreaterThan(4);
    return { ref, proxy, statuses, block, outlasted };
  }

  test("keeps its socket, so the app's own calls do what they would with no repository", async () => {
    const { ref, proxy, statuses, block, outlasted } = await blockable();
    const [own] = proxy.connections();
    await ref.set({ n: 0, m: 0, online: true });
    await ref.child('online').onDisconnect().remove();
    const unblock = block();
    const calls = [ref.child('n').set(ServerValue.increment(100)), ref.child('m').transaction((m) => m + 1)];
    await outlasted();
    unblock();
    await Promise.all(calls);
    await expect.poll(() => statuses.slice(-2)).toEqual(['reconnecting', 'live']);
    await expect.poll(() => proxy.connections()).toEqual([own]);
    expect((await firebase.otherClient.ref(ref.key).get()).val()).toEqual({ n: 100, m: 1, online: true });
  });

  test('does not hide a socket that has died meanwhile', async () => {
    const { ref, proxy, block, outlasted } = await blockable();
    proxy.silence();
    const unblock = block();
    await outlasted();
    // The second socket of the moment is lost as well.
    proxy.silence();
    unblock();
    expect(await new FirebaseRepository(ref).get('a')).toBeNull();
  });
});

test('a server that is only slow keeps its socket', async () => {
  const { raw, proxy, statuses, all } = await following({ tick: 10 });
  const [own] = proxy.connections();
  proxy.slow(200);
  await expect.poll(() => proxy.opened()).toBeGreaterThan(3);
  await raw.child('b').set({ n: 2 });
  await all.until(['a', 'b'], ids);
  await expect.poll(() => statuses.slice(1)).toContain('live');
  expect(proxy.connections()).toContain(own);
});

test.for(['cut', 'silence'])('the first write after a freeze succeeds, though the socket met %s', async (fault) => {
  const { raw, proxy, repo } = await following({ tick: 40, freeze: 150, longFreeze: 150 });
  for (const write of [() => repo.set('b', { n: 2 }), () => repo.create({ id: 'c', n: 3 })]) {
    proxy[fault]();
    freeze(200);
    await write();
  }
  expect(Object.keys((await raw.get()).val())).toEqual(['a', 'b', 'c']);
});

test('a freeze that the socket survives costs neither the socket nor a status', async () => {
  const { proxy, repo, statuses } = await following({ freeze: 150 });
  freeze(200);
  await repo.set('b', { n: 2 });
  expect([proxy.opened(), statuses]).toEqual([1, ['live']]);
});

test('reads and live queries that the cache could answer work under fake timers', async () => {
  const { repo, all } = await following({});
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  expect(await repo.update('a', { n: 2 })).toEqual({ id: 'a', n: 2 });
  expect(await repo.get('a')).toEqual({ id: 'a', n: 2 });
  expect(await next(closing(repo.liveOne('a')))).toEqual({ id: 'a', n: 2 });
  expect(ids(await collect(repo.stream()))).toEqual(['a']);
  await repo.close();
  await all.ended;
});
