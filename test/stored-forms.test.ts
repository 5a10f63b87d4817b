// What released versions have stored, and must be read for ever. Add cases here, and never change one.
import { between, contains, gt, not, oneOf, or, startsWith } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { consume, consumerStatus, work } from 'liverepo/workers';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { ids } from './support/consumers.js';
import { useFirebase, useMongo } from './support/servers.js';
import { rawOf } from './workers/support.js';

const [firebase, mongo] = [useFirebase(), useMongo()];

async function expectBothWays(options, records, stored) {
  const [old, fresh] = ['old', 'fresh'].map((name) => firebase.client.ref(name));
  await Promise.all([old.set(stored), fresh.remove()]);
  expect(await new FirebaseRepository(old, options).getMany(ids(records))).toStrictEqual(records);
  await new FirebaseRepository(fresh, options).createMany(records);
  expect((await fresh.get()).val()).toStrictEqual(stored);
}

test('encoded fields', async () => {
  const at = new Date('2001-02-03T04:05:06.007Z');
  await expectBothWays(
    { fields: { at: 'date', iso: 'isoDate', list: 'list', none: 'list', map: 'map', empty: 'map' } },
    [{ id: 'a', at, iso: at, list: ['x'], none: [], map: { 7: 'y' }, empty: {} }],
    { a: { at: 981173106007, iso: '2001-02-03T04:05:06.007Z', list: ['x'], map: { 7: 'y' } } },
  );
});

test('escaped keys', async () => {
  const keys = [
    ['ada@example.com', 'ada@example%2Ecom'],
    ['%.#$[]/', '%25%2E%23%24%5B%5D%2F'],
    ['\0\n\x7f\x80 é😀', '%00%0A%7F\x80 é😀'],
    ['__proto__', '__proto_%5F'],
    ['hasOwnProperty', 'hasOwnPropert%79'],
  ];
  const records = keys.map(([id], n) => ({ id, n }));
  await expectBothWays({ ids: 'escaped' }, records, Object.fromEntries(keys.map(([, key], n) => [key, { n }])));
});

const ID = '65f00000000000000000000';
const RECORDS = [1, 2, 3].map((n) => ({ id: ID + n, n, name: `é${n}`, at: new Date(n), tags: ['x'] }));
const QUERIES = [
  {},
  { where: { at: gt(new Date(0)), name: startsWith('é') }, orderBy: { at: 'asc', name: 'desc' } },
  { where: or({ n: between(1, 2), tags: contains('x') }, { name: not(oneOf(['a', null])) }), orderBy: { n: 'asc' } },
];

test.for([
  [
    'RTDB',
    () => new FirebaseRepository(firebase.client.ref('pinned'), { fields: { at: 'date' } }),
    [
      'AXhlwaE0Cx8kWyI2NWYwMDAwMDAwMDAwMDAwMDAwMDAwMDEiXQ',
      'AXpxmzSul7xcWzEsIsOpMSIsIjY1ZjAwMDAwMDAwMDAwMDAwMDAwMDAwMSJd',
      'AWuUQJ6YS6jJWzEsIjY1ZjAwMDAwMDAwMDAwMDAwMDAwMDAwMSJd',
    ],
  ],
  [
    'MongoDB',
    () =>
      new MongooseRepository(
        mongo.client.model('Pinned', new mongoose.Schema({ n: Number, name: String, at: Date, tags: [String] })),
      ),
    [
      'ASFphd00oBQHHAAAAARwABQAAAAHMABl8AAAAAAAAAAAAAEAAA',
      'AVR3iWdjWOWvMgAAAARwACoAAAAJMAABAAAAAAAAAAIxAAQAAADDqTEABzIAZfAAAAAAAAAAAAABAAA',
      'AX9lq4ZUbpCkIwAAAARwABsAAAAQMAABAAAABzEAZfAAAAAAAAAAAAABAAA',
    ],
  ],
])('page cursors on %s', async ([, open, cursors]) => {
  const repo = open();
  await repo.createMany(RECORDS);
  for (const [index, query] of QUERIES.entries()) {
    expect((await repo.page({ ...query, limit: 5, after: cursors[index] })).items).toEqual(RECORDS.slice(1));
  }
});

const ADDRESS = 'pinned~7bIwo5eirFqofYCl';
const HEAD = {
  ...{ format: 1, source: 'consumed', epoch: '0123456789ab', version: 3, query: 'A58-R5LL9QdrASDD' },
  ...{ term: 4, lease: 30_000, beat: 9, renewedAt: 1_800_000_000_000 },
};
const ROW_OF_SAME = String.raw`[2,5,"R44NknWRh0OlqdtW","{\"at\":{\"$date\":1},\"id\":\"same\",\"n\":1}"]`;
const ROW_OF_CHANGED = String.raw`[2,6,"M324BFsWnUpAYd9-","{\"id\":\"a.b\",\"n\":1}"]`;
const NEW_ROW_OF_CHANGED = String.raw`[5,1,"A-UZPXt7urPPj86o","{\"id\":\"a.b\",\"n\":2}"]`;
const ROW_OF_GONE = String.raw`[0,0,"x","{\"$$a\":[{\"$bigint\":\"7\"},{\"$bytes\":\"AQ==\"},{\"$number\":\"NaN\"},{\"$regex\":[\"a\",\"i\"]}],\"id\":\"gone\"}"]`;
const pageAt = (attempt) =>
  String.raw`[{"id":"failing","event":{"term":4,"serial":1,"print":"_QfB4HxqMDlyyMG6","isAdded":true,"record":"{\"id\":\"failing\",\"n\":1}"},"failure":{"attempt":${attempt},"message":"Down"}}]`;

const STATES = {
  RTDB: {
    open: () => new FirebaseRepository(firebase.client.ref('consumed'), { fields: { at: 'date' }, ids: 'escaped' }),
    places: {
      head: `${ADDRESS}/head`,
      page: `${ADDRESS}/tables/0123456789ab/pages/`,
      row: (id) => `${ADDRESS}/tables/0123456789ab/rows/r${id.replace('.', '%2E')}`,
    },
    raw: () => rawOf({ name: 'firebase', server: firebase }),
  },
  MongoDB: {
    open() {
      const schema = new mongoose.Schema({ _id: String, tenant: String, n: Number, at: Date });
      return new MongooseRepository(mongo.client.model('Consumed', schema, 'consumed'));
    },
    places: { head: ADDRESS, page: `${ADDRESS}/0123456789ab/p/`, row: (id) => `${ADDRESS}/0123456789ab/r/${id}` },
    raw: () => rawOf({ name: 'mongodb', server: mongo }),
  },
};

test.for(['RTDB', 'MongoDB'])('the state of a consumer on %s', async (database) => {
  const { open, places } = STATES[database];
  const [repo, raw] = [open().scope({ tenant: 't' }), STATES[database].raw()];
  await repo.createMany([
    { id: 'same', n: 1, at: new Date(1) },
    { id: 'a.b', n: 2 },
    { id: 'failing', n: 1 },
  ]);
  await raw.putState(places.head, JSON.stringify(HEAD));
  await raw.putState(`${places.page}0000000004-000000000001`, pageAt(20));
  const rows = { same: ROW_OF_SAME, 'a.b': ROW_OF_CHANGED, gone: ROW_OF_GONE };
  for (const [id, text] of Object.entries(rows)) await raw.putState(places.row(id), text);
  expect((await consumerStatus(repo, 'pinned')).failing).toEqual([{ id: 'failing', attempt: 20, message: 'Down' }]);

  const runs = [];
  function handler({ type, previous }, { key, attempt }) {
    runs.push([type, previous, key, attempt]);
    if (type === 'added') throw new Error('Down');
  }
  const options = { name: 'pinned', version: 3, previous: true, until: 'idle', onError: () => {} };
  await consume(repo, { where: { n: gt(0) }, select: ['n', 'at'] }, handler, options);
  expect(runs).toStrictEqual([
    ['added', undefined, '0123456789ab-4-1', 21],
    ['changed', { id: 'a.b', n: 1 }, '0123456789ab-5-1', 1],
    ['removed', { $a: [7n, Buffer.from([1]), NaN, /a/i], id: 'gone' }, '0123456789ab-5-2', 1],
  ]);

  const { [places.head]: head, ...tables } = await raw.state('pinned');
  const position = database === 'MongoDB' && { position: expect.stringMatching(/^82[\dA-F]+$/) };
  expect(JSON.parse(head)).toEqual({
    ...HEAD,
    term: 5,
    beat: expect.any(Number),
    renewedAt: expect.any(Number),
    ...position,
  });
  expect(Object.entries(tables).sort()).toEqual([
    [expect.stringMatching(new RegExp(`^${places.page}0000000005-\\d{12}$`)), pageAt(21)],
    [places.row('a.b'), NEW_ROW_OF_CHANGED],
    [places.row('same'), ROW_OF_SAME],
  ]);
});

test.for([
  [
    'RTDB',
    { since: 1, duration: 30_000 },
    { since: 4e12, duration: 1 },
    { since: expect.any(Number), duration: 30_000 },
  ],
  ['MongoDB', { until: new Date(1) }, { until: new Date(4e12) }, { until: expect.any(Date) }],
])('the lease of a job on %s', async ([database, past, future, written]) => {
  const schema = new mongoose.Schema({ _id: String, n: Number });
  const repo =
    database === 'RTDB'
      ? new FirebaseRepository(firebase.client.ref('jobs'))
      : new MongooseRepository(mongo.client.model('Job', schema, 'jobs'));
  const raw = STATES[database].raw();
  await repo.createMany(['lapsed', 'paused'].map((id) => ({ id, n: 1 })));
  await raw.patch('jobs', 'lapsed', { _liverepo: { format: 1, claim: 'of a dead worker', attempt: 2, ...past } });
  await raw.patch('jobs', 'paused', { _liverepo: { format: 1, attempt: 2, ...future } });

  const leases = [];
  const handler = async ({ id }) => (leases.push([id, (await raw.record('jobs', id))._liverepo]), null);
  await work(repo, {}, handler, { until: 'idle' });
  expect(leases).toEqual([['lapsed', { format: 1, claim: expect.any(String), attempt: 3, ...written }]]);
});
