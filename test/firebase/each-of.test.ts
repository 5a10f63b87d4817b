import { count, eachOf } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { failure, follow } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { warningsAbout } from './wiretap.js';

const firebase = useFirebase();
const BY_ELEMENT = { groupBy: { key: eachOf('list') }, compute: { size: count() } };

async function seeded(data, fields) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const repo = closing(new FirebaseRepository(firebase.client.ref(raw.key), { fields }));
  return { raw, repo, warnings: warningsAbout(raw.key) };
}

test.for([{ list: 'list' }, {}])(
  'lists that push() has filled, or that have gaps, with the fields %j',
  async (fields) => {
    const { raw, repo, warnings } = await seeded({ gaps: { list: { 0: 'a', 2: 'b' } } }, fields);
    const live = follow(repo.liveAggregate(BY_ELEMENT));
    for (const element of ['b', 'c', 'b']) await raw.child('pushed/list').push(element);
    const rows = Object.entries({ a: 1, b: 2, c: 1 }).map(([key, size]) => ({ key, size }));
    await live.until(rows);
    expect(await repo.aggregate(BY_ELEMENT)).toEqual(rows);
    await expect.poll(() => warnings.length).toBe(fields.list ? 0 : 1);
  },
);

test.for([
  ['date', [5, 5.5, 9, 'soon']],
  ['isoDate', ['1970-01-01T00:00:00.005Z', '1970-01-01T01:00:00.005+01:00', '1970-01-01T00:00:00.009Z', 7]],
])('elements that are declared as %s count by their instant', async ([kind, list]) => {
  const { repo } = await seeded({ a: { list } }, { list: 'list', 'list.*': kind });
  expect(await repo.aggregate(BY_ELEMENT)).toEqual([5, 9].map((time) => ({ key: new Date(time), size: 1 })));
});

test('a map has no elements, and says so', async () => {
  const { repo, warnings } = await seeded({ a: { list: { red: true } } });
  expect(await repo.aggregate(BY_ELEMENT)).toEqual([]);
  await expect.poll(() => warnings.length).toBe(1);
  for (const fields of [{ list: 'map' }, { list: 'list', 'list.*': 'list' }]) {
    const declared = await seeded(null, fields);
    expect(await failure(declared.repo.aggregate(BY_ELEMENT))).toMatchObject({
      code: 'invalid',
      issues: [{ path: 'list' }],
    });
  }
});
