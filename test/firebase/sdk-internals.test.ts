// Each test names one thing that src/firebase/connection/sdk-internals.ts relies on and the SDK does not promise.
import { deleteApp } from 'firebase-admin/app';
import { startFirebaseEmulator } from 'liverepo/emulator';
import { expect, onTestFinished, test, vi } from 'vitest';
import * as sdk from '../../src/firebase/connection/sdk-internals.js';
import { failure } from '../support/consumers.js';
import { frameText } from '../support/proxy.js';
import { closing, firebaseClient, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';
import { connectedRef } from './connected-ref.js';

const firebase = useFirebase();

async function connected(data = { a: { n: 1 } }) {
  const { raw, ref, client, proxy } = await connectedRef(firebase, data);
  const connection = new sdk.SdkConnection(ref.root);
  return { raw, ref, client, proxy, connection, ping: () => new Promise((resolve) => connection.ping(resolve)) };
}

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

test('the SDK counts bytes in the callback of their socket, and lists its unanswered requests', async () => {
  const { ref, proxy, connection, ping } = await connected();
  await ping();
  const before = connection.bytes.own;
  expect([connection.oldestRequest(), connection.oldestWriteLength()]).toEqual([undefined, 0]);
  const writing = ref.set('x'.repeat(1000));
  expect(connection.oldestRequest()).toBeDefined();
  expect(connection.oldestWriteLength()).toBeGreaterThan(1000);
  await writing;
  await ref.get();
  const after = connection.bytes.own;
  expect(after).toBeGreaterThan(before + 1000);
  await firebaseClient(proxy.port, firebase.emulator.namespace).ref(ref.key).get();
  expect([connection.bytes.own, connection.bytes.unclaimed > 1000]).toEqual([after, true]);
});

test('what a ping has passed no longer counts as waiting', async () => {
  const { ref, connection, ping } = await connected();
  const half = 'x'.repeat(8.1 * 2 ** 20);
  void ref.update({ a: half, b: half });
  expect(connection.oldestWriteLength()).toBeGreaterThan(2 ** 24);
  await ping();
  expect([connection.oldestRequest(), connection.oldestWriteLength()]).toEqual([undefined, 0]);
});

test('a second socket is answered beside a silent one, and its end is not the end of that', async () => {
  const { ref, raw, proxy, connection } = await connected(1);
  await ref.onDisconnect().remove();
  proxy.silence();
  const second = connection.openSecondSocket();
  expect([await second.ask(), proxy.connections().length]).toEqual([true, 2]);
  second.close();
  await expect.poll(() => proxy.connections()).toHaveLength(1);
  expect((await raw.get()).val()).toBe(1);
});

test('the deletion of an app can be heard', async () => {
  const emulator = closing(await startFirebaseEmulator());
  const database = emulator.database();
  const connection = new sdk.SdkConnection(database.ref());
  const seen = [];
  connection.onDelete(() => seen.push(connection.isDeleted));
  await deleteApp(database.app);
  expect(seen).toEqual([true]);
});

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
