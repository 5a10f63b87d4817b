// Each test names one thing that src/firebase/connection/write-internals.ts relies on and the SDK does not promise.
import { increment } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { SdkConnection } from '../../src/firebase/connection/sdk-internals.js';
import { sdkWriterOf, statusOf } from '../../src/firebase/connection/write-internals.js';
import { hashOf } from '../../src/firebase/write/node/nodes.js';
import { failure } from '../support/consumers.js';
import { closing, useFirebase } from '../support/servers.js';
import { connectedRef } from './connected-ref.js';
import { warningsAbout } from './wiretap.js';
import { codeOf } from './write-scene.js';

const firebase = useFirebase();

async function connected(data) {
  const { raw, ref, proxy } = await connectedRef(firebase, data);
  const [writer, path] = [sdkWriterOf(ref), `/${raw.key}`];
  return {
    ...{ raw, ref, proxy, stored: async () => (await raw.get()).exportVal() },
    put: (node, hash) => new Promise((resolve) => writer.put(path, node, resolve, hash)),
    merge: (values) => new Promise((resolve) => writer.merge(path, values, resolve)),
  };
}

test('the connection has `put`, which writes only if the hash fits', async () => {
  const { put, stored } = await connected(1);
  expect([await put(2, hashOf(5)), await put(3, hashOf(1)), await stored()]).toEqual(['datastale', 'ok', 3]);
});

test('the connection has `merge`, which takes paths, priorities and server values', async () => {
  const { merge, stored } = await connected({ a: { n: 1, kept: true } });
  expect(await merge({ 'a/n': { '.value': { '.sv': { increment: 2 } }, '.priority': 4 } })).toBe('ok');
  expect(await stored()).toEqual({ a: { n: { '.value': 3, '.priority': 4 }, kept: true } });
});

test.for([
  [null],
  ['ü😀'],
  [{ 10: true, 9: -0.1, a: 1e300, '-1': [1, 'x'] }],
  [{ '.priority': 1, a: { '.value': 1, '.priority': 'z' }, b: { c: 1, '.priority': 2 }, d: 1 }],
])('the SDK hashes %j as we do', async ([data]) => {
  const snapshot = await (await connected(data)).ref.get();
  expect(hashOf(snapshot.exportVal())).toBe(snapshot._delegate._node.hash());
});

test('listeners see such a write only once the server has it, and before its answer', async () => {
  const { ref, merge } = await connected({ n: 1 });
  const seen = [];
  await new Promise((resolve) => ref.on('value', (snapshot) => resolve(seen.push(snapshot.val().n))));
  const writing = merge({ n: 2 });
  expect(seen).toEqual([1]);
  await writing;
  expect(seen).toEqual([1, 2]);
});

test('a `put` with a hash is answered "disconnect" when the socket closes, and is not sent again', async () => {
  const { ref, proxy, put, merge, stored } = await connected({ n: 1 });
  proxy.silence();
  const putting = put({ n: 2 }, hashOf({ n: 1 }));
  new SdkConnection(ref.root).replaceSocket();
  expect([await putting, await merge({ m: 1 }), await stored()]).toEqual(['disconnect', 'ok', { n: 1, m: 1 }]);
});

test('a `merge` is sent again from the very object that it was given', async () => {
  const { ref, proxy, merge, stored } = await connected({ n: 1 });
  proxy.silence();
  const values = { kept: 1, dropped: 1 };
  const merging = merge(values);
  delete values.dropped;
  new SdkConnection(ref.root).replaceSocket();
  expect([await merging, await stored()]).toEqual(['ok', { n: 1, kept: 1 }]);
});

test('a transaction fails with one word when a write of the app overtakes it, or the socket closes', async () => {
  const { ref, proxy } = await connected({ n: 1 });
  const cut = failure(ref.transaction(() => 1));
  proxy.cut();
  expect(statusOf(await cut)).toBe('disconnect');
  ref.database.goOffline();
  const overtaken = failure(ref.transaction(() => 1));
  void ref.set(2);
  ref.database.goOnline();
  expect(statusOf(await overtaken)).toBe('datastale');
});

test('with an SDK whose `put` has another form, patches are transactions, after one warning', async () => {
  const { ref } = await connected({ a: { n: 1 } });
  const server = ref._delegate._repo.server_;
  const put = server.put.bind(server);
  server.put = (...parts) => put(...parts);
  const warnings = warningsAbout(ref.root.toString());
  const repo = closing(new FirebaseRepository(ref));
  expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 2 });
  expect(await repo.updateMany({ where: { n: 2 } }, { n: 3 })).toBe(1);
  expect([await codeOf(repo.create({ id: 'a', n: 0 })), await codeOf(repo.create({ id: 'b', n: 0 }))]).toEqual([
    'conflict',
    'done',
  ]);
  await repo.set('c', { n: 4 });
  expect(await repo.take('c')).toEqual({ id: 'c', n: 4 });
  expect(warnings).toMatchObject([{ code: 'LIVEREPO_UNKNOWN_SDK' }]);
});
