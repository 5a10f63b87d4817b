// The table of costs in docs/firebase-writes.md.
import { append, everything, gt, increment, serverTime } from 'liverepo';
import { expect, test } from 'vitest';
import { numbered, range } from '../support/consumers.js';
import { useFirebase } from '../support/servers.js';
import { sceneOn } from './write-scene.js';

const firebase = useFirebase();
const scene = (data, options) => sceneOn(firebase, data, options);
const room = { title: 'Old', n: 0, messages: range(1000).map(() => 'x'.repeat(1000)) };

test.for([
  ['merge', 1, (repo) => repo.merge('a', { n: increment(1), name: 'y' })],
  ['create with an id', 1, (repo) => repo.create({ id: 'b', n: 1 })],
  ['create with serverTime()', 1, (repo) => repo.create({ at: serverTime() })],
  ['update of one field', 2, (repo) => repo.update('a', { name: 'y' })],
  ['update of two fields', 2, (repo) => repo.update('a', { name: 'y', at: serverTime() })],
  ['a conditional update', 2, (repo) => repo.update('a', { n: increment(-1) }, { where: { n: gt(0) } })],
  ['modify', 2, (repo) => repo.modify('a', (record) => ({ ...record, n: 2 }))],
  ['take', 2, (repo) => repo.take('a')],
])('%s is one write, in %d round trips', async ([, roundTrips, write]) => {
  const { repo, costOf } = await scene({ a: { n: 1, name: 'x' } });
  expect(await costOf(() => write(repo))).toMatchObject({ roundTrips, writes: 1 });
});

test('renaming a large record sends up only the title, and fetches the record once', async () => {
  const { repo, costOf } = await scene({ a: room });
  const { result, up, down } = await costOf(() => repo.update('a', { title: 'New' }));
  expect(result).toEqual({ id: 'a', ...room, title: 'New' });
  expect(up).toBeLessThan(1000);
  expect(down).toBeLessThan(1_100_000);
});

test.for([[{ title: 'New' }], [{ title: 'New', n: increment(1) }], [{ title: 'New', tags: ['new'] }]])(
  'with select, a patch of a large record moves under 2 kB (%#)',
  async ([patch]) => {
    const { repo, costOf } = await scene({ a: room });
    const { result, roundTrips, up, down } = await costOf(() => repo.update('a', patch, { select: ['title'] }));
    expect([result, roundTrips]).toEqual([{ id: 'a', title: 'New' }, 2]);
    expect(up + down).toBeLessThan(2000);
  },
);

test('updateMany fetches a large record only to find it', async () => {
  const { repo, costOf } = await scene({ a: room });
  const { up, down } = await costOf(() => repo.updateMany({ where: { title: 'Old' } }, { n: increment(1) }));
  expect(up + down).toBeLessThan(1_100_000);
});

test('500 increments at once share two round trips, and each caller gets its own number', async () => {
  const { repo, costOf } = await scene({ a: { n: 0 } });
  const cost = await costOf(() => Promise.all(range(500).map(() => repo.update('a', { n: increment(1) }))));
  expect(cost).toMatchObject({ result: range(500).map((n) => ({ n: n + 1 })), roundTrips: 2, writes: 500 });
});

test.for([
  ['merges', 1, (repo, n) => repo.merge('a', { n: increment(n) })],
  ['updates of different fields', 2, (repo, n) => repo.update('a', { [`f${n}`]: n })],
  ['updates of one field', 2, (repo, n) => repo.update('a', { n })],
  ['appends', 2, (repo, n) => repo.update('a', { tags: append(n) })],
  ['conditional increments', 2, (repo) => repo.update('a', { n: increment(-1) }, { where: { n: gt(0) } })],
])('50 %s of one record at once take %d round trips', async ([, roundTrips, write]) => {
  const { repo, costOf } = await scene({ a: { n: 50 } });
  expect(await costOf(() => Promise.all(range(50).map((n) => write(repo, n))))).toMatchObject({ roundTrips });
});

test("createMany of 1,000 with the caller's ids takes 2 round trips, and updateMany of them 2 after its query", async () => {
  const { repo, costOf } = await scene(null);
  expect(await costOf(() => repo.createMany(numbered(1000)))).toMatchObject({ roundTrips: 2, writes: 1000 });
  const updating = await costOf(() => repo.updateMany({ where: everything() }, { n: increment(1) }));
  expect(updating).toMatchObject({ result: 1000, writes: 1000 });
  expect(updating.roundTrips).toBeLessThanOrEqual(4);
});
