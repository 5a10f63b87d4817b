// Each test names one thing that src/firebase/connection/sdk-internals.ts relies on and the SDK does not promise.
import { deleteApp } from 'firebase-admin/app';
import { startFirebaseEmulator } from 'liverepo/emulator';
import { expect, onTestFinished, test, vi } from 'vitest';
import * as sdk from '../../src/firebase/connection/sdk-internals.js';
import { failure } from '../support/consumers.js';
import { frameText } from '../support/proxy.js';
import { closing, firebaseClient, uniqueName, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';

const firebase = useFirebase();

async function connected(data = { a: { n: 1 } }) {
  const raw = firebase.otherClient.ref(uniqueName());
  const { client, proxy } = await firebase.viaProxy();
  const ref = client.ref(raw.key);
  await ref.set(data);
  const connection = new sdk.SdkConnection(ref.root);
  return { raw, ref, client, proxy, connection, ping: () => new Promise((resolve) => connection.ping(resolve)) };
}

const cache = (query) => new Promise((resolve) => query.on('value', resolve));

test('all references of an app have the same `database`', async () => {
  const { ref, client } = await connected();
  expect(sdk.databaseOf(ref.child('a').root)).toBe(client);
});

test('`database.ref()` throws once the app is deleted', async () => {
  const emulator = closing(await startFirebaseEmulator());
  const database = emulator.database();
  const connection = new sdk.SdkConnection(database.ref());
  expect(connection.isDeleted).toBe(false);
  await deleteApp(database.app);
  expect(connection.isDeleted).toBe(true);
  expect(sdk.refusalOf(await failure((async () => database.ref())()))).toBe('app-deleted');
});

test('a ping opens the connection', async () => {
  const client = firebaseClient(firebase.emulator.port, firebase.emulator.namespace);
  new sdk.SdkConnection(client.ref()).open();
  await expect.poll(async () => (await client.ref('.info/connected').once('value')).val()).toBe(true);
});

test('a ping is answered after what the server had sent, and without the global timers', async () => {
  const { raw, ref, proxy, ping } = await connected();
  let seen;
  await new Promise((resolve) => ref.on('value', (snapshot) => resolve((seen = snapshot.val()))));
  proxy.slow(20);
  await raw.set('new');
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  await ping();
  expect(seen).toBe('new');
});

test('a ping sends what `onDisconnect().cancel()` sends', async () => {
  const { ref, proxy, ping } = await connected();
  const requests = [];
  proxy.loseAnswerTo((chunk) => void requests.push(...(frameText(chunk).match(/"a":"oc".*?}/g) ?? [])));
  await ping();
  await ref.root.child('liverepo-round-trip').onDisconnect().cancel();
  expect(requests).toEqual([requests[1], requests[1]]);
});

test('replacing the socket opens a new one, but does not undo `goOffline()`', async () => {
  const { client, proxy, connection, ping } = await connected();
  connection.replaceSocket();
  await ping();
  expect(proxy.opened()).toBe(2);
  client.goOffline();
  const goOnline = vi.spyOn(client, 'goOnline');
  connection.replaceSocket();
  expect(goOnline).not.toHaveBeenCalled();
  expect(Object.keys(client._delegate._repo.persistentConnection_.interruptReasons_)).toHaveLength(1);
});

test('the SDK counts the bytes that it receives, and lists its unanswered requests', async () => {
  const { ref, connection, ping } = await connected();
  await ping();
  const before = connection.counter.bytes_received;
  expect([connection.oldestRequest(), connection.oldestWriteLength()]).toEqual([undefined, 0]);
  const writing = ref.set('x'.repeat(1000));
  expect(connection.oldestRequest()).toBeDefined();
  expect(connection.oldestWriteLength()).toBeGreaterThan(1000);
  await writing;
  await ref.get();
  expect(connection.counter.bytes_received).toBeGreaterThan(before + 1000);
});

test('`get()` answers from the cache without waiting, and otherwise waits', async () => {
  const { ref } = await connected();
  expect((await sdk.ask(ref)).isCached).toBe(false);
  await cache(ref);
  expect((await sdk.ask(ref.child('a'))).isCached).toBe(true);
});

test('a listener on cached data fires before `on` returns', async () => {
  const { ref } = await connected();
  const isCached = () => new Promise((resolve, reject) => sdk.listen(ref, 'value', (_, flag) => resolve(flag), reject));
  expect([await isCached(), await isCached()]).toEqual([false, true]);
});

test('events that were queued are raised after `off`, and `listen` holds them back', async () => {
  const { ref } = await connected({ a: 1, b: 2 });
  const calls = { raw: 0, guarded: 0 };
  const listener = ref.on('child_added', () => (calls.raw++, ref.off('child_added', listener)));
  const stop = sdk.listen(ref, 'child_added', () => (calls.guarded++, stop()), expect.unreachable);
  await cache(ref);
  expect(calls).toEqual({ raw: 2, guarded: 1 });
});

test('an update is sent again from the very object that it was given', async () => {
  const { raw, ref, proxy, connection } = await connected();
  proxy.silence();
  const [kept, emptied] = [{ kept: 1 }, { emptied: 1 }];
  const writes = [ref.update(kept), ref.update(emptied)];
  sdk.preventResend(emptied);
  connection.replaceSocket();
  await Promise.all(writes);
  expect((await raw.get()).val()).toEqual({ a: { n: 1 }, kept: 1 });
});

test('a child that leaves a limited view under a pending write stays as a ghost', async () => {
  const { raw, ref, proxy } = await connected({ a: { n: 1 }, b: { n: 2 }, c: { n: 3 } });
  const states = [];
  const view = ref.orderByChild('n').limitToFirst(2);
  view.on('value', (snapshot) => states.push(snapshot.val()));
  await cache(view);
  proxy.stall();
  await raw.child('a/n').set(9);
  const writing = ref.update({ 'a/note': 'x' });
  proxy.restore();
  await writing;
  expect(states.filter(({ a }) => a && sdk.mayBeGhost(1, a.n))).not.toEqual([]);
});

test('a transaction fails with "set" when a write of the app overtakes it', async () => {
  const { ref, client } = await connected();
  client.goOffline();
  const transacting = failure(ref.transaction(() => 1));
  void ref.set(2);
  client.goOnline();
  expect(sdk.transactionFailure(await transacting)).toBe('overtaken');
});

test('a transaction fails with "disconnect" when the socket closes', async () => {
  const { ref, proxy } = await connected();
  const transacting = failure(ref.transaction(() => 1));
  proxy.cut();
  expect(sdk.transactionFailure(await transacting)).toBe('disconnected');
});

test.for([63.99999999999999, Number.MAX_SAFE_INTEGER, 64, 0.1])(
  'a transaction on %d fails with "maxretry" just if the number is hashed wrongly',
  async (number) => {
    const { ref } = await connected(number);
    const outcome = await ref.transaction(() => 1).then(() => 'committed', sdk.transactionFailure);
    expect(outcome).toBe(sdk.isMishashed(number) ? 'overtaken' : 'committed');
  },
);

test.for([
  ['permission_denied', 'Permission denied', 'denied'],
  ['unavailable', 'The service is unavailable', 'busy'],
  ['too_big', 'The data requested exceeds the maximum size', 'too-big'],
  ['too_many_triggers', 'This request would cause too many functions to be triggered', 'too-many-triggers'],
])('the status %s can be told from the error of each kind of request', async ([status, text, refusal]) => {
  const { front, client } = await behindRefusingFront(firebase.emulator);
  front.refuse('qgmp', { status, text });
  const ref = client.ref('permission_denied/unavailable');
  const requests = [ref.once('value'), ref.get(), ref.update({ a: 1 }), ref.root.child('t').transaction(() => 1)];
  expect((await Promise.all(requests.map(failure))).map(sdk.refusalOf)).toEqual(requests.map(() => refusal));
});

test('`get()` names a missing index in its error', async () => {
  const { ref } = await connected();
  expect(sdk.refusalOf(await failure(ref.orderByChild('unindexed').equalTo(1).get()))).toBe('no-index');
});
