import { gt, one, oneOf } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { brief, collect, failure, follow, idOf, ids, next, numbered, range, readyWatch } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();
const keys = (numbers) => Object.fromEntries(numbers.map((n) => [idOf(n), true]));

async function seeded(members, count = 10) {
  const [name, indexName] = [uniqueName(), uniqueName()];
  const [posts, other] = [firebase.client, firebase.otherClient].map((db) =>
    closing(new FirebaseRepository(db.ref(name))),
  );
  await firebase.otherClient
    .ref(name)
    .set(Object.fromEntries(numbered(count).map(({ id, n }) => [id, { n, next: idOf(n + 1) }])));
  const index = firebase.otherClient.ref(indexName);
  await index.set(members);
  return { posts, other, index, view: posts.indexedBy(firebase.client.ref(indexName)) };
}

test('the view holds the records that the index names, and takes any query', async () => {
  const { view, posts } = await seeded({ ...keys([1, 3, 5, 77]), [idOf(2)]: false, [idOf(7)]: 1234 });
  expect(ids(await view.find())).toEqual([1, 3, 5, 7].map(idOf));
  expect(ids(await view.find({ orderBy: { id: 'desc' }, limit: 2 }))).toEqual([7, 5].map(idOf));
  expect(ids(await view.find({ where: { id: idOf(4) } }))).toEqual([]);
  const query = { where: { n: gt(1) }, orderBy: { n: 'desc' }, offset: 1, select: ['n'] };
  expect(await view.find({ ...query, include: { after: one(posts, 'next', { select: ['n'] }) } })).toEqual([
    { id: idOf(5), n: 5, after: { id: idOf(6), n: 6 } },
    { id: idOf(3), n: 3, after: { id: idOf(4), n: 4 } },
  ]);
  expect(view.create).toBeUndefined();
});

test('an absent index is an empty result, and a long one streams in order', async () => {
  const { view, index } = await seeded(null, 1300);
  expect(await view.find()).toEqual([]);
  await index.set(keys(range(1200)));
  expect(ids(await collect(view.stream()))).toEqual(range(1200).map(idOf));
  expect(ids(await view.find({ where: { id: gt(idOf(1198)) } }, { maxScan: 5 }))).toEqual([idOf(1199)]);
});

test('a watch follows both the index and the records', async () => {
  const { view, index, other } = await seeded(keys([1, 77]));
  const watch = await readyWatch(view);
  const steps = [
    [() => index.update(keys([2])), `added ${idOf(2)}`],
    [() => other.update(idOf(3), { n: 30 }).then(() => other.update(idOf(1), { n: 10 })), `changed ${idOf(1)}`],
    [() => other.set(idOf(77), { n: 77 }), `added ${idOf(77)}`],
    [() => other.delete(idOf(2)), `removed ${idOf(2)}`],
    [() => index.child(idOf(1)).remove(), `removed ${idOf(1)}`],
  ];
  for (const [write, expected] of steps) {
    await write();
    expect(brief([await next(watch)])).toEqual([expected]);
  }
});

test('a limited live view refills past dangling keys, and ends with its repository', async () => {
  const { view, index, other, posts } = await seeded(keys([1, 2, 3, 4, 77, 78, 79]));
  const latest = follow(view.live({ orderBy: { id: 'desc' }, limit: 2 }));
  await latest.until([4, 3].map(idOf), ids);
  await other.delete(idOf(4));
  await latest.until([3, 2].map(idOf), ids);
  await index.update(keys([9]));
  await latest.until([9, 3].map(idOf), ids);
  expect(latest.values.map((records) => records.length)).toEqual([2, 2, 2]);
  await posts.close();
  await latest.ended;
  expect(latest.error).toBeUndefined();
});

async function byValues(members) {
  const opened = await seeded(members);
  return { ...opened, view: opened.posts.indexedBy(firebase.client.ref(opened.index.key), { by: 'values' }) };
}

test('by values, the view holds each record that an array names once', async () => {
  const { view, index, other } = await byValues([idOf(5), idOf(1), null, idOf(77), idOf(5), 9224, 'a/b', idOf(3)]);
  await other.set('9224', { n: 9 });
  expect(ids(await collect(view.stream()))).toEqual(['9224', ...[1, 3, 5].map(idOf)]);
  expect(ids(await view.find({ orderBy: { id: 'desc' }, limit: 2 }))).toEqual([5, 3].map(idOf));
  expect(ids(await view.find({ where: { id: oneOf([1, 2, 3].map(idOf)), n: gt(1) } }))).toEqual([idOf(3)]);
  await index.set({ '-push': idOf(2) });
  expect(ids(await view.find())).toEqual([idOf(2)]);
});

test('by values, a live view follows the array and the records, and ignores a mere move', async () => {
  const { view, index, other } = await byValues([1, 2, 3].map(idOf));
  const [top, watch] = [follow(view.live({ orderBy: { n: 'desc' }, limit: 2 })), await readyWatch(view)];
  await top.until([3, 2].map(idOf), ids);
  await index.set([3, 1, 2].map(idOf));
  await index.set([1, 2].map(idOf));
  expect(brief([await next(watch)])).toEqual([`removed ${idOf(3)}`]);
  await other.update(idOf(1), { n: 10 });
  await top.until([1, 2].map(idOf), ids);
  await index.remove();
  await top.until([]);
});

test('an array of ids is never read by its positions', async () => {
  const { view, posts, index } = await seeded(range(200).map((n) => 9000 + n));
  const last = { orderBy: { id: 'desc' }, limit: 1 };
  for (const call of [view.find(), view.find(last), view.live(last).next(), view.watch().next()]) {
    expect(await failure(call)).toMatchObject({ code: 'invalid', message: expect.stringContaining("by: 'values'") });
  }
  await posts.set('1', { n: 1 });
  expect(ids(await posts.indexedBy(index, { by: 'keys' }).find())).toEqual(['1']);
  for (const members of [[true, true], { 1: 1700000000, 2: 1700000001 }]) {
    await index.set(members);
    expect(ids(await view.find())).toEqual(['1']);
  }
  expect(() => posts.indexedBy(index, { by: 'value' })).toThrow(/"by" must be/);
});
