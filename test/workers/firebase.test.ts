import { FirebaseRepository, nested } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { idOf, numbered } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';
import { closing, firebaseClient, uniqueName, useFirebase } from '../support/servers.js';
import { consumer, drain, worker } from './support.js';

const firebase = useFirebase({
  rules: {
    _liverepo: { '.read': "auth.uid === 'service'", '.write': "auth.uid === 'service'" },
    $collection: { '.read': true, '.indexOn': ['group', 'n'], $id: { '.write': "newData.child('n').val() !== 13" } },
  },
});

const QUEUED = { where: { group: 'queued' } };
const IDLE = { until: 'idle' };
const as = (uid) => firebaseClient(firebase.emulator.port, firebase.emulator.namespace, { uid });

async function seeded(stored, options = {}, client = firebase.client) {
  const path = uniqueName();
  const raw = firebase.otherClient.ref(path);
  await raw.set(stored);
  return { raw, path, repo: closing(new FirebaseRepository(client.ref(path), options)) };
}

describe('consume', () => {
  test("never acts on a write of its own app's that the rules then deny", async () => {
    const client = as('service');
    const { repo, path } = await seeded({ a: { n: 1 } }, {}, client);
    const search = consumer(repo, {});
    await search.reaches('live');
    for (const id of ['a', 'b']) await expect(client.ref(path).child(id).set({ n: 13 })).rejects.toThrow();
    await client.ref(path).child('c').set({ n: 2 });
    await search.sees('added a', 'added c');
  });

  test('names the grant that it lacks', async () => {
    const { repo } = await seeded(null, {}, as('guest'));
    const error = await consumer(repo, {}).failure();
    expect(error).toMatchObject({ code: 'permission-denied', message: expect.stringContaining('state in /_liverepo') });
  });

  test('with too many matches it is an overflow, and goes on once the limit has been raised', async () => {
    const { repo, raw } = await seeded({ a: { n: 1 }, b: { n: 2 } });
    const search = consumer(repo, {}, { maxRecords: 2 });
    await search.reaches('live');
    await raw.child('c').set({ n: 3 });
    expect(await search.failure()).toMatchObject({
      code: 'overflow',
      message: expect.stringContaining('"maxRecords"'),
    });
    expect((await drain(repo, {}, { maxRecords: 3 })).brief()).toEqual(['added c']);
  });

  test('remembers records with any id', async () => {
    const { repo } = await seeded(null, { ids: 'escaped' });
    const ids = ['0', '1', '-5', 'a.b/c', '__proto__', 'é'.repeat(350)];
    await repo.createMany(ids.map((id) => ({ id, n: 1 })));
    expect((await drain(repo, {})).runs).toHaveLength(ids.length);
    expect((await drain(repo, {})).runs).toEqual([]);
    await repo.deleteMany({ where: { n: 1 } });
    expect((await drain(repo, {})).brief().sort()).toEqual(ids.map((id) => `removed ${id}`).sort());
  });

  test('reads back more rows than one request holds', async () => {
    const { repo } = await seeded(Object.fromEntries(numbered(10_001).map(({ n }) => [n, n])), { valueField: 'n' });
    await drain(repo, {}, { initial: false });
    await repo.delete('9999');
    expect((await drain(repo, {})).brief()).toEqual(['removed 9999']);
  });

  test('the views of a collection have consumers of their own, and end with what they came from', async () => {
    const { repo, raw, path } = await seeded({ lobby: { posts: { m1: { n: 1 } } }, hall: { n: 2 } });
    const posts = nested(firebase.client, `${path}/$room/posts`);
    const index = firebase.client.ref(uniqueName());
    await index.set({ hall: true });
    const sources = [posts.of({ room: 'lobby' }), repo.indexedBy(index), repo];
    const once = await Promise.all(sources.map((source) => drain(source, {})));
    expect(once.map(({ runs }) => runs.map(({ id }) => id).sort())).toEqual([['m1'], ['hall'], ['hall', 'lobby']]);

    const push = consumer(posts.all(), {}, { initial: false });
    await push.reaches('live');
    await raw.update({ 'hall/posts/m2': { n: 2 }, 'lobby/posts': null });
    await expect.poll(() => push.brief().sort()).toEqual(['added hall/m2', 'removed lobby/m1']);
    expect(push.runs.find(({ record }) => record).record).toEqual({ id: 'hall/m2', room: 'hall', n: 2 });
    await posts.close();
    await expect(push.done).resolves.toBeUndefined();
  });

  test('refuses the root, where its state would be a record', async () => {
    const error = await consumer(new FirebaseRepository(firebase.client.ref()), {}).failure();
    expect(error).toMatchObject({ code: 'unsupported', message: expect.stringContaining('below the root') });
  });
});

describe('work', () => {
  test('a job keeps its priorities, its gaps and its own id through a claim', async () => {
    const stored = { '.priority': 3, id: 7, group: 'queued', list: { 0: 'x', 2: { '.value': 'y', '.priority': 1 } } };
    const { repo, raw } = await seeded(
      { a: stored, b: { id: 8, group: 'queued', list: { 0: 'x', 2: 'y' } } },
      { idAlias: 'serial' },
    );
    const before = (await raw.get()).exportVal();
    const { done, runs } = worker(repo, QUEUED, () => ({ group: 'done' }), IDLE);
    await done;
    expect(runs.map(({ job }) => job.serial).sort()).toEqual([7, 8]);
    expect((await raw.get()).exportVal()).toEqual({
      a: { ...before.a, group: 'done' },
      b: { ...before.b, group: 'done' },
    });
  });

  test('a backlog that is too long to sort is taken by id, with a warning', async () => {
    const warnings = collectWarnings();
    const { repo } = await seeded(null, { indexes: ['group'], maxScan: 5 });
    await repo.createMany(numbered(120, () => ({ group: 'queued' })));
    await worker(repo, { ...QUEUED, orderBy: { n: 'desc' } }, () => null, { ...IDLE, concurrency: 8 }).done;
    expect([await repo.count(), warnings.map(({ code }) => code)]).toEqual([0, ['LIVEREPO_JOBS_UNSORTED']]);
  });

  test('refuses bare values, and a view', async () => {
    const bare = await seeded({ a: 1 }, { valueField: 'n' });
    expect(await worker(bare.repo, {}, () => null).failure()).toMatchObject({ code: 'unsupported' });
    expect(await worker(bare.repo.indexedBy(bare.raw), {}, () => null).failure()).toMatchObject({ code: 'invalid' });
  });

  test('a job that the rules will not let it write is reported, and blocks no other', async () => {
    const { repo, path } = await seeded(null);
    await repo.createMany(numbered(61, (n) => ({ n: n < 60 ? 13 : 1 })));
    const guest = closing(new FirebaseRepository(as('guest').ref(path)));
    const { done, ids, errors } = worker(guest, {}, () => null, IDLE);
    await done;
    expect(ids()).toEqual([idOf(60)]);
    const error = { code: 'permission-denied', storedId: idOf(0), message: expect.stringContaining('"_liverepo"') };
    expect(errors[0]).toMatchObject({ id: idOf(0), error });
  });
});
