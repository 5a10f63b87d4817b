import { batch, increment, not } from 'liverepo';
import { FirebaseRepository, once } from 'liverepo/firebase';
import { expect, onTestFinished, test, vi } from 'vitest';
import { failure, follow, ids, next, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';

const firebase = useFirebase();

async function seeded() {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set({ a: { n: 1 }, b: { n: 2 } });
  const { front, client } = await behindRefusingFront(firebase.emulator);
  const ref = client.ref(raw.key);
  return { raw, ref, front, repo: closing(new FirebaseRepository(ref)) };
}

test('a listen that is answered "unavailable" is sent again', async () => {
  const { repo, ref, front } = await seeded();
  const calls = [
    [() => next(closing(repo.liveOne('a'))), { id: 'a', n: 1 }],
    [() => repo.modify('b', (record) => ({ ...record, n: 3 })), { id: 'b', n: 3 }],
    [async () => ids(await next(closing(repo.live()))), ['a', 'b']],
    [async () => (await once(ref.child('none'))).val(), null],
  ];
  for (const [call, expected] of calls) {
    front.refuse('q', { times: 2 });
    expect(await call()).toEqual(expected);
  }
  expect(front.refused).toBeGreaterThanOrEqual(6);
});

test('a live query says "reconnecting" for as long as its listen is refused, and then gives the difference', async () => {
  const { repo, raw, front } = await seeded();
  const statuses = [];
  const all = follow(repo.live({}, { onStatus: (status) => statuses.push(status) }));
  await all.until(['a', 'b'], ids);
  front.refuse('q');
  front.cut();
  await raw.update({ a: null, c: { n: 3 } });
  await expect.poll(() => front.refused).toBeGreaterThan(2);
  expect(statuses).toEqual(['live', 'reconnecting']);
  front.refuse('');
  await all.until(['b', 'c'], ids);
  expect(statuses).toEqual(['live', 'reconnecting', 'live']);
});

test.for(['The service is unavailable', 'Some other words'])('a get refused with "%s" is sent again', async (text) => {
  const { repo, front } = await seeded();
  front.refuse('g', { times: 2, text });
  expect(ids(await repo.find())).toEqual(['a', 'b']);
});

test('a server that stays busy makes calls unavailable at their deadline, with nothing in doubt', async () => {
  const { repo, raw, front } = await seeded();
  await repo.get('a');
  front.refuse('gm');
  // A try that is on its way at the deadline is rightly in doubt. This puts the tries at 350 and 750 ms.
  const random = vi.spyOn(Math, 'random').mockReturnValue(0.999);
  onTestFinished(() => random.mockRestore());
  const options = { timeout: 700 };
  for (const error of await Promise.all([repo.find({}, options), repo.delete('a', options)].map(failure)))
    expect(error).toMatchObject({ code: 'unavailable', outcomeUnknown: false });
  expect((await raw.child('a').get()).exists()).toBe(true);
});

test('a write that the server is too busy for is sent again, and applied once', async () => {
  const { repo, front } = await seeded();
  front.refuse('m', { times: 2 });
  await batch((writes) => writes.merge(repo, 'a', { n: increment(1) }));
  expect(await repo.get('a')).toEqual({ id: 'a', n: 2 });
});

test("an error of modify's function is not taken for a busy server, whatever it says", async () => {
  const { repo } = await seeded();
  const error = new Error('The payment service is unavailable');
  const change = vi.fn().mockRejectedValue(error);
  expect(await failure(repo.modify('a', change, { timeout: 3000 }))).toBe(error);
  expect(change).toHaveBeenCalledOnce();
});

test('a refused write is not sent again over a later one', async () => {
  const { repo, front } = await seeded();
  await repo.get('a');
  front.refuse('m', { times: 1 });
  await Promise.allSettled([repo.set('a', { n: 2 }), repo.set('a', { n: 3 })]);
  expect(await repo.get('a')).toEqual({ id: 'a', n: 3 });
});

test('a batch that triggers too many functions says so', async () => {
  const { repo, front } = await seeded();
  front.refuse('m', { status: 'too_many_triggers', text: '' });
  expect(await failure(batch((writes) => writes.delete(repo, 'a')))).toMatchObject({
    code: 'invalid',
    message: expect.stringContaining('Cloud Functions'),
  });
});

test('thousands of listeners that are refused together all come back', async () => {
  const { repo, front } = await seeded();
  const statuses = new Set();
  // Each has a filter of its own, on no indexed field, so the SDK serves them all by one listen.
  const queries = range(3000).map((n) =>
    follow(repo.live({ where: { other: not(n) } }, { onStatus: (status) => statuses.add(status) })),
  );
  for (const query of queries) await query.until(['a', 'b'], ids);
  front.refuse('q', { times: 1 });
  front.cut();
  await expect.poll(() => front.refused).toBe(1);
  await repo.delete('a');
  for (const query of queries) await query.until(['b'], ids);
  expect(statuses).toEqual(new Set(['live', 'reconnecting']));
});
