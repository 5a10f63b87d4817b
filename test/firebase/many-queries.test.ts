// More live queries than start or end in one turn of the event loop.
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test, vi } from 'vitest';
import { range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();
const COUNT = 2000;

test('each gets its own result and its changes, and none leaves a listener, not even one that ends before its turn', async () => {
  const ref = firebase.client.ref(uniqueName());
  const raw = firebase.otherClient.ref(ref.key);
  await raw.set(Object.fromEntries(range(COUNT).map((n) => [`k${n}`, { n }])));
  const items = closing(new FirebaseRepository(ref, { indexes: ['n'] }));
  const start = (n) => {
    const live = items.live({ where: { n } });
    return { n, live, first: live.next() };
  };
  const queries = range(COUNT).map(start);
  const [kept, dropped] = [queries.filter(({ n }) => n % 2), queries.filter(({ n }) => n % 2 === 0)];
  await Promise.all(dropped.map(({ live }) => live.return()));
  const results = await Promise.all(kept.map(({ first }) => first));
  expect(results.map(({ value }) => value)).toEqual(kept.map(({ n }) => [{ id: `k${n}`, n }]));

  // The old listener of this query is still waiting to be removed.
  const ending = Promise.all(kept.map(({ live }) => live.return()));
  const again = start(COUNT - 1);
  await Promise.all([ending, again.first]);
  await raw.child(`k${COUNT - 1}`).remove();
  expect((await again.live.next()).value).toEqual([]);
  await again.live.return();
  await vi.waitFor(() => expect(ref._delegate._repo.server_.listens.size).toBe(0));
});
