import { ServerValue } from 'firebase-admin/database';
import { get, onValue, push, ref, runTransaction, serverTimestamp, set } from 'firebase/database';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { keysOf, record, start, webClient } from './support.js';

describe('writes', () => {
  test('another client sees a set, an update of several paths as one event, and a removal', async () => {
    const firebase = await start();
    const writer = firebase.database().ref('room');
    const { values } = await record(firebase.database().ref('room'));
    await writer.set({ name: 'a', seats: { 1: true, x: 2 }, empty: {} });
    await writer.update({ name: 'b', 'seats/1': null, 'deep/er': 0 });
    await writer.remove();
    await expect
      .poll(() => values)
      .toEqual([null, { name: 'a', seats: { 1: true, x: 2 } }, { name: 'b', seats: { x: 2 }, deep: { er: 0 } }, null]);
  });

  test('a child replaces a leaf, and removing below a leaf leaves it', async () => {
    const firebase = await start({ data: { a: 1, b: 2 } });
    await firebase.database().ref().update({ 'a/x': true, 'b/x': null });
    expect((await firebase.database().ref().get()).val()).toEqual({ a: { x: true }, b: 2 });
  });

  test('the server resolves timestamps, and loses no increment', async () => {
    const firebase = await start({ data: { text: 'x' } });
    const before = Date.now();
    const clients = [firebase.database(), firebase.database()];
    await Promise.all(
      Array.from({ length: 100 }, (_, index) => clients[index % 2]!.ref('count').set(ServerValue.increment(0.5))),
    );
    await clients[0]!.ref().update({ text: ServerValue.increment(3), at: ServerValue.TIMESTAMP });
    const { at, ...rest } = (await firebase.database().ref().get()).val();
    expect(rest).toEqual({ count: 50, text: 3 });
    expect(at).toBeGreaterThanOrEqual(before);
    expect(at).toBeLessThanOrEqual(Date.now());
  });

  test('megabytes of text cross split frames intact, wherever a character falls', async () => {
    const emoji = { even: '😀'.repeat(20_000), odd: `x${'😀'.repeat(20_000)}` };
    const firebase = await start({ data: emoji });
    const long = 'é1'.repeat(1_000_000);
    await firebase.database().ref('long').set(long);
    const read = (await firebase.database().ref().get()).val();
    expect([read.long === long, read.even === emoji.even, read.odd === emoji.odd]).toEqual([true, true, true]);
  });

  test('the modular web SDK writes, listens and transacts', async () => {
    const firebase = await start();
    const db = webClient(firebase);
    const other = webClient(firebase);
    let seen: unknown;
    onValue(ref(other, 'count'), (snapshot) => (seen = snapshot.val()));
    const { key } = await push(ref(db, 'log'), serverTimestamp());
    await set(ref(other, 'count'), 41);
    await runTransaction(ref(db, 'count'), (count) => count + 1);
    await expect.poll(() => seen).toBe(42);
    expect((await get(ref(other, 'log'))).val()).toEqual({ [key!]: expect.any(Number) });
  });
});

describe('priorities', () => {
  test('order children, survive updates, and are cleared by a set', async () => {
    const firebase = await start();
    const list = firebase.database().ref('list');
    await list.child('a').setWithPriority({ x: 1 }, 'text');
    await list.child('b').setWithPriority(2, 5);
    await list.child('c').setWithPriority(3, 9);
    await list.child('a').update({ y: 1 });
    await list.child('c').set(4);
    const snapshot = await firebase.database().ref('list').get();
    expect(keysOf(snapshot)).toEqual(['c', 'b', 'a']);
    expect(snapshot.exportVal()).toEqual({
      a: { x: 1, y: 1, '.priority': 'text' },
      b: { '.value': 2, '.priority': 5 },
      c: 4,
    });
  });

  test('cannot be set on a missing node', async () => {
    const missing = (await start()).database().ref('missing');
    await expect(missing.setPriority(1, () => {})).rejects.toThrow('could not set priority on non-existent node');
    await missing.setPriority(null, () => {});
  });

  test('reach a listener when an update replaces every child', async () => {
    const firebase = await start({ data: { top: { node: { a: 1, '.priority': 7 } } } });
    let seen: unknown;
    const top = firebase.database().ref('top');
    top.on('value', (snapshot) => (seen = snapshot.exportVal()));
    await top.once('value');
    await firebase.database().ref('top/node').update({ a: null, b: 2 });
    await expect.poll(() => seen).toEqual({ node: { b: 2, '.priority': 7 } });
  });
});

describe('transactions', () => {
  test('lose nothing under contention', async () => {
    const firebase = await start();
    const addTen = async () => {
      const counter = firebase.database().ref('counter');
      for (let round = 0; round < 5; round++) await counter.transaction((count) => count + 2);
    };
    await Promise.all([addTen(), addTen(), addTen(), addTen()]);
    expect((await firebase.database().ref('counter').get()).val()).toBe(40);
  });

  test('first see null on a cold client, then the stored data', async () => {
    const stored = { list: [1, 'é😀', false], tiny: 5e-324, huge: -1.5e300, 10: 0 };
    const seen: unknown[] = [];
    const node = (await start({ data: { stored } })).database().ref('stored');
    await node.transaction((value) => seen.push(value));
    expect(seen).toEqual([null, stored]);
  });

  test.each([63.99999999999999, Number.MAX_SAFE_INTEGER])(
    'never commit over %d, which the SDK hashes wrongly',
    async (n) => {
      const node = (await start({ data: { n } })).database().ref('n');
      await expect(node.transaction(() => 1)).rejects.toThrow('maxretry');
    },
  );
});

describe('limits', () => {
  test('the deepest path and the longest key that the SDK allows are stored', async () => {
    const firebase = await start();
    for (const path of [Array(32).fill('k').join('/'), 'é'.repeat(383)]) {
      await firebase.database().ref(path).set(1);
      expect((await firebase.database().ref(path).get()).val()).toBe(1);
    }
  });

  test('a write over 16 MiB gets an error of the connection and no answer, and the connection goes on', async () => {
    const firebase = await start();
    const [root, logged] = [firebase.database().ref(), vi.spyOn(console, 'error').mockImplementation(() => {})];
    onTestFinished(() => logged.mockRestore());
    const [half, onSettled] = ['x'.repeat(8.1 * 2 ** 20), vi.fn()];
    root.update({ a: half, b: half }).then(onSettled, onSettled);
    await root.child('c').set(1);
    expect(logged.mock.calls.join()).toContain('Server Error: Write too large');
    expect(onSettled).not.toHaveBeenCalled();
    expect((await firebase.database().ref().get()).val()).toEqual({ c: 1 });
  });
});

test("a negative zero is kept, and the SDK's transaction commits on it", async () => {
  const firebase = await start();
  const url = `http://127.0.0.1:${firebase.port}/a.json`;
  await fetch(url, { method: 'PUT', body: '{ "n": 1, "zero": -0.0 }' });
  expect(await (await fetch(url)).text()).toBe('{"n":1,"zero":-0.0}');
  const { snapshot } = await firebase
    .database()
    .ref('a')
    .transaction((a) => a && { ...a, n: a.n + 1 });
  expect(snapshot.val().n).toBe(2);
});
