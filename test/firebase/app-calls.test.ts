// The app goes on using the SDK beside its repositories, and neither side may disturb the other.
import { deleteApp } from 'firebase-admin/app';
import { increment } from 'liverepo';
import { startFirebaseEmulator } from 'liverepo/emulator';
import { FirebaseRepository, on, once } from 'liverepo/firebase';
import { describe, expect, onTestFinished, test } from 'vitest';
import { brief, failure, follow, ids, next, range } from '../support/consumers.js';
import { closing, firebaseClient, useFirebase } from '../support/servers.js';
import { sceneOn } from './write-scene.js';

const firebase = useFirebase({
  rules: {
    $collection: {
      '.read': "!data.child('byQuery').exists() || query.orderByChild === 'n'",
      '.indexOn': 'n',
      $id: { '.write': "!data.child('locked').exists()", n: { '.validate': 'newData.val() < 100' } },
    },
  },
});
const DATA = { a: { n: 1 }, b: { n: 2 }, c: { n: 3 }, d: { n: 4 } };
const LOWEST = { orderBy: { n: 'asc' }, limit: 2 };
const scene = (data = DATA) => sceneOn(firebase, data, { indexes: ['n'] }, { uid: 'ada' });
const ns = (records) => records.map(({ n }) => n);

describe('off', () => {
  test.for([
    ['()', (ref) => ref.off()],
    ["('value')", (ref) => ref.off('value')],
    ["('child_changed')", (ref) => ref.off('child_changed')],
    ['() on the same query', (ref) => ref.orderByChild('n').limitToFirst(2).off()],
    ['() on a record', (ref) => ref.child('a').off()],
    ["('value') on a record", (ref) => ref.child('a').off('value')],
    ['() on the root', (ref) => ref.root.off()],
  ])('%s ends no live query and no bridge', async ([, off]) => {
    const { repo, ref, raw } = await scene();
    const [top, one, bridge] = [follow(repo.live(LOWEST)), follow(repo.liveOne('a')), follow(on(ref.child('a')))];
    await Promise.all([top.until([1, 2], ns), one.until({ id: 'a', n: 1 })]);
    off(ref);
    const later = follow(repo.live(LOWEST));
    await raw.child('a/n').set(9);
    await Promise.all([top.until([2, 3], ns), later.until([2, 3], ns), one.until({ id: 'a', n: 9 })]);
    await bridge.until({ n: 9 }, (snapshot) => snapshot.val());
  });

  test("still ends the app's own listeners, and ours leave none behind", async () => {
    const { repo, ref, raw } = await scene();
    const [top, seen] = [follow(repo.live(LOWEST)), []];
    for (const query of [ref, ref.orderByChild('n').limitToFirst(2)])
      query.on('child_changed', ({ key }) => seen.push(key));
    await top.until([1, 2], ns);
    ref.off();
    await raw.child('a/n').set(0);
    await top.until([0, 2], ns);
    await repo.close();
    expect([seen, ref._delegate._repo.server_.listens.size]).toEqual([[], 0]);
  });

  test('does not stop a write that is waiting for its record', async () => {
    const { repo, ref, raw } = await scene();
    let rivals = 1;
    const modified = await repo.modify('a', async ({ n }) => {
      ref.child('a').off();
      if (rivals-- > 0) await raw.child('a/n').set(50);
      return { n: n + 1 };
    });
    expect(modified).toEqual({ id: 'a', n: 51 });
  });

  test.for(['offline', 'online'])('on .info/connected while %s leaves the status true', async (moment) => {
    const { repo, ref } = await scene();
    const statuses = [];
    await follow(repo.live({}, { onStatus: (status) => statuses.push(status) })).until(['a', 'b', 'c', 'd'], ids);
    if (moment === 'online') ref.root.child('.info/connected').off('value');
    ref.database.goOffline();
    if (moment === 'offline') ref.root.child('.info/connected').off();
    ref.database.goOnline();
    expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 2 });
    await expect.poll(() => statuses).toEqual(['live', 'reconnecting', 'live']);
  });
});

describe('a write that the server has not accepted', () => {
  test.for([
    ['a denied set', (ref) => ref.child('a/n').set(500)],
    ['a denied new record', (ref) => ref.child('e').set({ n: 500 })],
    ['a denied remove', (ref) => ref.child('b').remove()],
    ['a denied transaction', (ref) => ref.child('b').transaction(() => ({ n: 0 }))],
    ["the repository's denied set", (_, repo) => repo.set('b', { n: 0 })],
  ])('never shows: %s', async ([, write]) => {
    const { repo, ref, raw } = await scene({ ...DATA, b: { n: 2, locked: true } });
    const [watch, top] = [follow(repo.watch({}, { initial: false })), follow(repo.live(LOWEST))];
    await Promise.all([watch.until({ type: 'ready' }), top.until([1, 2], ns)]);
    const denied = failure(write(ref, repo));
    expect(ns(await repo.find())).toEqual([1, 2, 3, 4]);
    await denied;
    await raw.child('d/n').set(0);
    await Promise.all([watch.until('d', ({ id }) => id), top.until([0, 1], ns)]);
    expect([brief(watch.values), top.values.length]).toEqual([['ready', 'changed d'], 2]);
  });

  test('does not decide a where or a not-found', async () => {
    const { repo, ref, proxy } = await scene({ a: { n: 1, locked: true } });
    await next(closing(repo.liveOne('a')));
    proxy.slow(20);
    const removals = [];
    // Each is still pending when the next starts.
    const removing = setInterval(() => removals.push(failure(ref.child('a').remove())), 5);
    onTestFinished(() => (clearInterval(removing), Promise.all(removals)));
    expect(await repo.update('a', {}, { where: { n: 1 } })).toEqual({ id: 'a', n: 1, locked: true });
  });

  test('is no ghost in a limited query that its record leaves meanwhile', async () => {
    const { repo, ref, raw, proxy } = await scene();
    const top = follow(repo.live(LOWEST));
    await top.until([1, 2], ns);
    proxy.stall();
    await raw.child('a/n').set(9);
    const writing = ref.update({ 'a/note': 'x' });
    proxy.restore();
    await writing;
    await top.until([2, 3], ns);
    expect(top.values).toHaveLength(2);
  });

  test('does not show when the app goes offline, and its onDisconnect is then denied', async () => {
    const { repo, ref, raw } = await scene();
    await ref.child('a').onDisconnect().remove();
    await ref.child('b').onDisconnect().remove();
    await raw.child('a/locked').set(true);
    const top = follow(repo.live(LOWEST));
    await top.until(['a', 'b'], ids);
    // As presence code does. The SDK then works out its events again, before the server has corrected its cache.
    ref.root.child('.info/connected').on('value', (up) => up.val() && void ref.child('d/seen').set(Date.now()));
    ref.database.goOffline();
    await expect.poll(async () => (await raw.child('b').get()).val()).toBeNull();
    ref.database.goOnline();
    await top.until(['a', 'c'], ids);
    expect(top.values).toHaveLength(2);
  });
});

describe("the app's transactions", () => {
  test('and our writes to the same record all count', async () => {
    const { repo, ref, stored } = await scene({ a: { n: 0 } });
    const raw = () => ref.child('a/n').transaction((n) => n + 1);
    const calls = [raw, () => repo.merge('a', { n: increment(1) }), raw, () => repo.update('a', { n: increment(1) })];
    calls.push(() => repo.modify('a', ({ n }) => ({ n: n + 1 })));
    await Promise.all(range(10).map((index) => calls[index % 5]()));
    expect(await stored()).toEqual({ a: { n: 10 } });
  });

  test('do not share the fate of a modify that is denied', async () => {
    const { repo, ref, proxy } = await scene({ a: { n: 0 } });
    proxy.slow(20);
    let transactions;
    const denied = repo.modify('a', () => {
      transactions ??= Promise.all(range(2).map(() => ref.child('a/m').transaction((m) => m + 1)));
      return { n: 500 };
    });
    expect(await failure(denied)).toMatchObject({ code: 'permission-denied' });
    expect((await transactions).map(({ committed }) => committed)).toEqual([true, true]);
  });

  test('go on working after two raw writes have crossed a modify', async () => {
    const { repo, ref, raw, beforeNextWrite } = await scene({ a: { n: 0 } });
    const writes = [];
    beforeNextWrite(async () => {
      await raw.child('a/rival').set(1);
      writes.push(ref.child('a/x').set(1), ref.child('a/y').set(1));
    });
    await repo.modify('a', (record) => ({ ...record, n: 1 }));
    await Promise.all(writes);
    const { snapshot } = await ref.child('a').transaction((a) => a && { ...a, n: a.n + 1 });
    expect(snapshot.val()).toEqual({ n: 2, rival: 1, x: 1, y: 1 });
  });
});

describe('a read whose answer arrives together with a later change', () => {
  /** Gives what `read` gives, after its answer and the news of `change` have come in one piece. */
  async function crossing({ proxy, ref }, read, change) {
    const [{ client }] = proxy.connections();
    const passed = async (work, before = proxy.received()) => {
      await work;
      await expect.poll(() => proxy.received()).toBeGreaterThan(before);
    };
    await once(ref.child('unrelated'));
    await ref.root.child('unrelated').onDisconnect().cancel();
    client.cork();
    const reading = read();
    await passed();
    await passed(change());
    client.uncork();
    return reading;
  }

  test("of the app's does not undo that change in a live query", async () => {
    const stage = await scene();
    const one = follow(stage.repo.liveOne('a'));
    await one.until({ id: 'a', n: 1 });
    const snapshot = await crossing(
      stage,
      () => stage.ref.get(),
      () => stage.raw.child('a/n').set(9),
    );
    expect(snapshot.val()).toEqual(DATA);
    expect(await next(closing(stage.repo.liveOne('a', { select: ['n'] })))).toEqual({ id: 'a', n: 9 });
    expect(one.last()).toEqual({ id: 'a', n: 9 });
  });

  test("of ours does not undo it in the app's listener", async () => {
    const stage = await scene();
    const seen = [];
    await new Promise((resolve) => stage.ref.child('a/n').on('value', (n) => resolve(seen.push(n.val()))));
    await crossing(
      stage,
      () => stage.repo.get('a'),
      () => stage.raw.child('a/n').set(9),
    );
    expect(seen).toEqual([1, 9]);
  });
});

describe("the app's listener on the whole path", () => {
  test('does not make a limited query refill with the wrong records', async () => {
    const { repo, ref, raw } = await scene();
    ref.on('value', () => {});
    const top = follow(repo.live(LOWEST));
    await top.until(['a', 'b'], ids);
    await raw.update({ 'a/n': 50, 'c/n': 60, b: null, e: { n: 5 } });
    await top.until(['d', 'e'], ids);
  });

  test('does not take a live query with it when the rules deny it', async () => {
    const { repo, ref, raw } = await scene({ ...DATA, byQuery: { n: 99 } });
    const top = follow(repo.live(LOWEST));
    await top.until(['a', 'b'], ids);
    await expect(ref.once('value')).rejects.toThrow(/permission_denied/);
    await raw.child('a').remove();
    await top.until(['b', 'c'], ids);
  });
});

describe("a denied listener of the app's with no range and no limit", () => {
  const HIDDEN = { ...DATA, byQuery: { n: 99 } };

  test('freezes no live query, though another shares its listen', async () => {
    const { repo, ref, raw } = await scene(HIDDEN);
    const top = follow(repo.live(LOWEST));
    await top.until(['a', 'b'], ids);
    const denials = [ref.orderByKey(), ref.orderByChild('n'), ref].map((query) => failure(query.once('value')));
    expect((await Promise.all(denials)).map(({ code }) => code)).toEqual(denials.map(() => 'PERMISSION_DENIED'));
    await raw.child('a').remove();
    await top.until(['b', 'c'], ids);
  });

  test.for(['before', 'after'])('ends one of ours that shares it, if it began %s the repository', async (moment) => {
    const { raw, proxy } = await scene();
    const ref = firebaseClient(proxy.port, firebase.emulator.namespace, { uid: 'ada' }).ref(raw.key);
    const listen = () => new Promise((resolve) => ref.child('a').orderByKey().on('value', resolve, resolve));
    if (moment === 'before') await listen();
    const repo = closing(new FirebaseRepository(ref));
    if (moment === 'after') await listen();
    const one = follow(repo.liveOne('a'));
    await one.until({ id: 'a', n: 1 });
    await raw.update(HIDDEN);
    await one.ended;
    expect(one.error).toMatchObject({ code: 'permission-denied' });
  });
});

test("a denied listener of ours does not end the app's query on its path", async () => {
  const { repo, ref, raw } = await scene({ a: { x: { n: 1 } }, byQuery: { n: 99 } });
  const seen = [];
  ref
    .child('a')
    .orderByChild('n')
    .limitToLast(5)
    .on('child_added', ({ key }) => seen.push(key), seen.push.bind(seen));
  expect(await failure(repo.update('a', { m: 1 }))).toMatchObject({ code: 'permission-denied' });
  await raw.child('a/y').set({ n: 2 });
  await expect.poll(() => seen).toEqual(['x', 'y']);
});

test("our pings leave the app's onDisconnect of the whole database as it is", async () => {
  const emulator = closing(await startFirebaseEmulator({ data: { items: DATA } }));
  const db = emulator.database();
  await db.ref().onDisconnect().set({ z: 1 });
  await new FirebaseRepository(db.ref('items')).get('a');
  db.goOffline();
  await follow(on(emulator.database().ref())).until({ z: 1 }, (snapshot) => snapshot.val());
});

describe.for(['online', 'offline'])('deleting the app while it is %s', (state) => {
  async function started() {
    const emulator = closing(await startFirebaseEmulator({ data: { items: DATA } }));
    const db = emulator.database();
    const repo = new FirebaseRepository(db.ref('items'));
    const loops = [repo.live(), repo.liveOne('a'), repo.watch(), repo.liveCount()].map(follow);
    await expect.poll(() => loops.every(({ values }) => values.length > 0)).toBe(true);
    if (state === 'offline') db.goOffline();
    return { db, repo, loops };
  }

  test('ends all that waits on it as closed', async () => {
    const { db, repo, loops } = await started();
    const options = { timeout: Infinity };
    loops.push(follow(on(db.ref('items'))), follow(repo.live({ limit: 1 }, options)));
    const calls = [repo.waitFor({ where: { n: 9 } }, options), once(db.ref('items/x'), 'child_added', options)];
    calls.push(repo.get('a', options), repo.update('a', { n: 2 }, options));
    const failures = Promise.all(calls.map(failure));
    db.INTERNAL.delete();
    await Promise.all(loops.map(({ ended }) => ended));
    const codes = [...(await failures), ...loops.map(({ error }) => error)].map((error) => error?.code);
    expect(codes).toEqual(codes.map(() => 'closed'));
  });

  test('lets loops end normally whose repository is closed together with it', async () => {
    const { db, repo, loops } = await started();
    await Promise.all([deleteApp(db.app), repo.close(), ...loops.map(({ ended }) => ended)]);
    expect(loops.map(({ error }) => error)).toEqual(loops.map(() => undefined));
  });
});

test('a repository leaves an app that is offline offline', async () => {
  const { proxy } = await scene();
  const db = firebaseClient(proxy.port, firebase.emulator.namespace);
  db.goOffline();
  const opened = proxy.opened();
  expect(await failure(new FirebaseRepository(db.ref('x')).get('a', { timeout: 100 }))).toMatchObject({
    code: 'unavailable',
  });
  expect(proxy.opened()).toBe(opened);
});
