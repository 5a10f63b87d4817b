import { onValue, ref } from 'firebase/database';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { type FirebaseEmulatorOptions, startFirebaseEmulator } from '../../emulator/firebase-emulator.js';
import { RawClient, record, start, webClient } from './rtdb/support.js';

afterEach(() => void vi.unstubAllEnvs());

async function borrow(options: FirebaseEmulatorOptions = {}) {
  const { host, port } = await start();
  vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', `${host}:${port}`);
  const firebase = await startFirebaseEmulator(options);
  onTestFinished(() => firebase.stop());
  return firebase;
}

describe.for([
  ['the embedded server', start],
  ['a running emulator', borrow],
] as const)('reset() on %s', ([, open]) => {
  test('returns to the starting data each time, and listeners have seen it when it resolves', async () => {
    const data = { seats: { a: { '.value': 1, '.priority': 5 } } };
    const firebase = await open({ data });
    data.seats.a['.value'] = 99;
    const db = firebase.database();
    const { values } = await record(db.ref());
    for (let round = 0; round < 2; round++) {
      await db.ref().update({ 'seats/a': 2, other: true });
      await firebase.reset();
      expect(values.at(-1)).toEqual({ seats: { a: 1 } });
      expect((await db.ref('seats/a').get()).getPriority()).toBe(5);
    }
  });

  test('keeps the rules and the indexes', async () => {
    const firebase = await open({ rules: { rules: { flights: { '.indexOn': 'delay' } } } });
    await firebase.reset();
    await firebase.database().ref('flights').orderByChild('delay').get();
    await expect(firebase.database(null).ref('flights').get()).rejects.toThrow('Permission denied');
  });

  test('also removes writes that were sent and not awaited', async () => {
    const firebase = await open();
    const db = firebase.database();
    await db.ref('first').set(1);
    const writes = Array.from({ length: 200 }, (_, n) => db.ref(`late/${n}`).set('x'.repeat(5000)));
    await firebase.reset();
    await Promise.all(writes);
    expect((await db.ref().get()).exists()).toBe(false);
  });

  test('is refused after stop()', async () => {
    const firebase = await open();
    await firebase.stop();
    await expect(firebase.reset()).rejects.toThrow('has been stopped');
  });
});

test('reset() waits for clients that database() did not make, but not for ever', async () => {
  const firebase = await start({ data: 1 });
  const seen: unknown[] = [];
  onValue(ref(webClient(firebase)), (snapshot) => seen.push(snapshot.val()));
  await firebase.database().ref().set(2);
  await expect.poll(() => seen.at(-1)).toBe(2);
  await firebase.reset();
  expect(seen.at(-1)).toBe(1);

  (await RawClient.connect(firebase)).socket.pause();
  await firebase.reset();
});

test('reset() of a borrowed namespace leaves the others alone, and that of the server empties them', async () => {
  const server = await start();
  vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', `${server.host}:${server.port}`);
  await using one = await startFirebaseEmulator();
  await using two = await startFirebaseEmulator({ data: 2 });
  await one.reset();
  expect((await two.database().ref().get()).val()).toBe(2);
  await server.reset();
  expect((await two.database().ref().get()).val()).toBeNull();
});
