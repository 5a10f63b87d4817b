// One SDK app has one cache, shows its own writes early, and keeps requests across a reconnection.
import { batch, increment, oneOf } from 'liverepo';
import { startFirebaseEmulator } from 'liverepo/emulator';
import { FirebaseRepository, once } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { brief, collect, failure, follow, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { frameText } from '../support/proxy.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();

async function seeded(records, options = {}) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(Object.fromEntries(records.map(({ id, ...fields }) => [id, fields])));
  const { client, proxy } = await firebase.viaProxy();
  const ref = client.ref(raw.key);
  return { raw, ref, proxy, repo: closing(new FirebaseRepository(ref, { indexes: ['n', 'group'], ...options })) };
}

/** Keeps some deletes from the start of the collection pending for as long as `work` runs. */
async function besideDeletes(remove, work) {
  let [deleted, isOver] = [0, false];
  const workers = range(4).map(async () => {
    while (!isOver) await remove(idOf(deleted++));
  });
  try {
    await work(() => deleted);
  } finally {
    isOver = true;
    await Promise.all(workers);
  }
}

test.for(['the repository', 'the SDK'])('reads are whole while the same app deletes through %s', async (writer) => {
  const { repo, ref, proxy } = await seeded(numbered(2500, (n) => ({ m: n })));
  await next(closing(repo.live({ limit: 11 })));
  proxy.slow(10);
  const remove = (id) => (writer === 'the SDK' ? ref.child(id).remove() : repo.delete(id));
  await besideDeletes(remove, async (deleted) => {
    expect((await collect(repo.stream())).length).toBeGreaterThanOrEqual(2500 - deleted());
    expect(await repo.count()).toBeGreaterThanOrEqual(2500 - deleted());
    expect(ids(await repo.find({ where: { m: 2499 } }))).toEqual([idOf(2499)]);
    expect(await repo.page({ limit: 10 })).toMatchObject({ items: { length: 10 }, next: expect.any(String) });
  });
});

test('live results are never short while the repository deletes', async () => {
  const { repo, proxy } = await seeded(numbered(900, (n) => ({ m: n })));
  await repo.get('connect');
  proxy.slow(10);
  await besideDeletes(
    (id) => repo.delete(id),
    async () => {
      const top = follow(repo.live({ limit: 10 }));
      expect(ids(await next(closing(repo.live({ where: { m: 899 }, limit: 1 }))))).toEqual([idOf(899)]);
      await expect.poll(() => top.values.length).toBeGreaterThan(5);
      expect(new Set(top.values.map(({ length }) => length))).toEqual(new Set([10]));
    },
  );
});

test('a live query that starts from the cache survives a connection that drops just then', async () => {
  const { repo, proxy } = await seeded(numbered(1));
  await next(closing(repo.liveOne(idOf(0))));
  proxy.loseAnswerTo((chunk) => frameText(chunk).includes('round-trip'));
  expect(await next(closing(repo.liveOne(idOf(0))))).toEqual({ id: idOf(0), n: 0 });
});

test('batches that overtake an update do not leave its record stuck', async () => {
  const { repo, raw, proxy } = await seeded([{ id: 'a', n: 0 }], { timeout: 10_000 });
  let onProposed;
  const proposed = new Promise((resolve) => (onProposed = resolve));
  const modifying = repo.modify('a', (record) => {
    if (record.m === undefined) onProposed(proxy.stall());
    return { ...record, n: record.n + 1 };
  });
  await proposed;
  await raw.child('a/m').set(1);
  const merges = range(2).map(() => batch((b) => b.merge(repo, 'a', { views: increment(1) })));
  await raw.child('a').get();
  proxy.restore();
  await Promise.all([modifying, ...merges]);
  expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 2, m: 1, views: 2 });
});

test("a raw listener's cache is not taken for a deployed index", async () => {
  const { repo, ref } = await seeded(
    numbered(300, (n) => ({ m: n })),
    { indexes: ['m'], maxScan: 50 },
  );
  ref.on('value', () => {});
  await once(ref);
  expect((await failure(repo.count({ where: { m: 299 } }))).message).toContain('".indexOn": ["m"]');
});

test('a live query over several ranges stops where find does', async () => {
  const fields = (n) => ({ group: n % 2 ? 'a' : 'b', flag: n % 2 === 1 });
  const { repo } = await seeded(numbered(900, fields), { maxScan: 250 });
  const query = { where: { group: oneOf(['a', 'b']), flag: true }, limit: 3 };
  expect(await next(closing(repo.live(query)))).toEqual(await repo.find(query));
});

test('filtered reads leave a watcher on the same path undisturbed', async () => {
  const { repo } = await seeded(numbered(5));
  const watch = follow(repo.watch({ orderBy: { n: 'desc' }, limit: 2 }, { initial: false }));
  await watch.until({ type: 'ready' });
  await Promise.all([repo.find(), repo.find({ where: { n: 1 } }), repo.find({ orderBy: { n: 'desc' }, limit: 2 })]);
  await repo.update(idOf(4), { m: 1 });
  await expect.poll(() => brief(watch.values)).toEqual(['ready', `changed ${idOf(4)}`]);
});

test('a call on a deleted app is closed', async () => {
  const emulator = closing(await startFirebaseEmulator());
  const repo = new FirebaseRepository(emulator.database().ref('items'));
  await repo.find();
  await emulator.stop();
  expect(await failure(repo.find())).toMatchObject({ code: 'closed' });
});
