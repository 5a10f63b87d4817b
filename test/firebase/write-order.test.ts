import { batch, increment } from 'liverepo';
import { FirebaseRepository, nested } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { range } from '../support/consumers.js';
import { uniqueName, useFirebase } from '../support/servers.js';
import { sceneOn } from './write-scene.js';

const firebase = useFirebase();

test('a set after a modify wins, each through its own repository of a nested collection', async () => {
  const rooms = nested(firebase.client, `${uniqueName()}/$room`);
  const lobby = () => rooms.of({ room: 'lobby' });
  await lobby().set('a', { n: 0 });
  await Promise.all([lobby().modify('a', () => ({ n: 1 })), lobby().set('a', { n: 2 })]);
  expect(await lobby().get('a')).toEqual({ id: 'a', n: 2 });
});

test('blind writes to one record keep their order, and do not wait for each other', async () => {
  const { ref, repo, costOf, stored } = await sceneOn(firebase, { a: { n: 0 } });
  const cost = await costOf(() =>
    Promise.all([
      repo.delete('a'),
      ...range(5).map((n) => new FirebaseRepository(ref).set('a', { n })),
      repo.merge('a', { n: increment(10) }),
      batch((b) => b.merge(repo, 'a', { n: increment(100) })),
    ]),
  );
  expect([cost.roundTrips, await stored()]).toEqual([1, { a: { n: 114 } }]);
});

test('patches from several repositories share their round trips', async () => {
  const { ref, costOf } = await sceneOn(firebase, { a: { n: 0 } });
  const { result, roundTrips } = await costOf(() =>
    Promise.all(range(5).map(() => new FirebaseRepository(ref).update('a', { n: increment(1) }))),
  );
  expect([roundTrips, result.map(({ n }) => n)]).toEqual([2, [1, 2, 3, 4, 5]]);
});
