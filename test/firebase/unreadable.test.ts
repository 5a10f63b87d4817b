import { count, many, max } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { brief, collect, failure, follow, ids, next, readyWatch } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();
const DATA = {
  a: { n: 1, at: 1, ownerId: 'd' },
  b: { n: 2, at: 'soon', ownerId: 'd' },
  c: { n: 3, at: 3, tags: 'x' },
  d: { n: 4, at: 4 },
  e: { n: 5, at: 5 },
};

async function open(isLenient = true) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(DATA);
  const reported = new Set();
  const onUnreadable = isLenient ? ({ code, storedId }) => void reported.add(`${code} ${storedId}`) : undefined;
  const options = { indexes: ['n'], fields: { at: 'date', tags: 'list' }, onUnreadable };
  return { raw, reported, repo: closing(new FirebaseRepository(firebase.client.ref(raw.key), options)) };
}

test('without onUnreadable, a misfit fails only the calls that would show it', async () => {
  const { repo } = await open(false);
  for (const call of [repo.find(), collect(repo.stream()), repo.live().next(), repo.get('b')]) {
    expect(await failure(call)).toMatchObject({ code: 'invalid', storedId: 'b' });
  }
  expect(ids(await next(closing(repo.live({ orderBy: { n: 'desc' }, limit: 2 }))))).toEqual(['e', 'd']);
  expect(await next(closing(repo.live({ select: ['n'] })))).toHaveLength(5);
  expect(await repo.aggregate({ compute: { size: count(), last: max('at') } })).toEqual({ size: 5, last: new Date(5) });
});

test('lists leave it out, report it, and still fill their limit', async () => {
  const { repo, reported } = await open();
  expect(ids(await repo.find({ orderBy: { n: 'asc' }, limit: 2 }))).toEqual(['a', 'd']);
  expect([...reported]).toEqual(['invalid b', 'invalid c']);
  expect(ids(await collect(repo.stream()))).toEqual(['a', 'd', 'e']);
  expect(ids(await repo.getMany(['a', 'b']))).toEqual(['a', null]);
  expect(ids((await repo.get('d', { include: { owned: many(repo, 'ownerId') } })).owned)).toEqual(['a']);
  const pages = [await repo.page({ limit: 2 })];
  while (pages.at(-1).next) pages.push(await repo.page({ limit: 2, after: pages.at(-1).next }));
  expect(pages.flatMap(({ items }) => ids(items))).toEqual(['a', 'd', 'e']);
  expect(await failure(repo.get('b'))).toMatchObject({ code: 'invalid', storedId: 'b' });
});

test('a record leaves a live query when it is spoilt, and joins it when it is mended', async () => {
  const { repo, raw, reported } = await open();
  const [live, watch] = [follow(repo.live()), await readyWatch(repo)];
  await live.until(['a', 'd', 'e'], ids);
  await raw.child('d/at').set('late');
  expect(brief([await next(watch)])).toEqual(['removed d']);
  await repo.update('b', { at: new Date(2) });
  expect(brief([await next(watch)])).toEqual(['added b']);
  await live.until(['a', 'b', 'e'], ids);
  expect(reported).toContain('invalid d');
});
