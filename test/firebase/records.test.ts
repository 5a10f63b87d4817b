import { batch, between, contains, gt, increment, oneOf, startsWith, unset } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { collect, failure, follow, ids, next } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();

function open(options) {
  const name = uniqueName();
  const repo = closing(new FirebaseRepository(firebase.client.ref(name), options));
  return { repo, raw: firebase.otherClient.ref(name) };
}
const stored = async (ref) => (await ref.get()).val();

test('integer-like keys come in the order of RTDB, with no holes', async () => {
  const { repo, raw } = open();
  await raw.set({ a: { n: 4 }, 10: { n: 3 }, 2: { n: 2 }, 1: { n: 1 } });
  const expected = ['1', '2', '10', 'a'];
  expect(ids(await repo.find())).toEqual(expected);
  expect(ids(await collect(repo.stream()))).toEqual(expected);
  expect(ids(await next(closing(repo.live())))).toEqual(expected);
  await raw.update({ a: null, 10: null });
  expect(ids(await repo.find())).toEqual(['1', '2']);
});

test('declared fields come back as written, and are stored as ordinary JSON', async () => {
  const fields = {
    at: 'date',
    born: 'isoDate',
    tags: 'list',
    seats: 'map',
    'stops.*.at': 'date',
    days: 'list',
    'days.*': 'date',
  };
  const { repo, raw } = open({ fields });
  const data = {
    ...{ at: new Date(5), born: new Date('1990-01-02'), tags: [], seats: { 0: 'a', 1: 'b' } },
    ...{ stops: [{ at: new Date(6) }], days: [new Date(7)] },
  };
  expect(await repo.set('a', data)).toStrictEqual({ id: 'a', ...data });
  expect(await repo.get('a')).toStrictEqual({ id: 'a', ...data });
  expect(await stored(raw.child('a'))).toEqual({
    ...{ at: 5, born: '1990-01-02T00:00:00.000Z', seats: ['a', 'b'], stops: [{ at: 6 }], days: [7] },
  });
  const where = { at: between(new Date(0), new Date(9)), born: gt(new Date(0)), days: contains(new Date(7)) };
  expect(ids(await repo.find({ where }))).toEqual(['a']);

  const updated = await repo.update('a', { 'seats.1': unset(), 'seats.2': 'c', days: [], 'stops.0.at': new Date(8) });
  expect(updated).toMatchObject({ seats: { 0: 'a', 2: 'c' }, days: [], stops: [{ at: new Date(8) }] });
  expect(await repo.get('a')).toStrictEqual(updated);
  expect((await repo.update('a', { seats: {} })).seats).toStrictEqual({});
});

test('a null field reads as absent', async () => {
  const { repo } = open();
  expect(await repo.set('a', { n: 1, note: null })).toStrictEqual({ id: 'a', n: 1 });
  expect(await repo.findOne({ where: { note: null } })).toStrictEqual({ id: 'a', n: 1 });
});

test.for([
  ['an empty array', [], 'field'],
  ['an empty object', {}, 'field'],
  ['an undeclared Date', new Date(0), 'field'],
  ['NaN', NaN, 'field'],
  ['a bigint', 1n, 'field'],
  ['a Buffer', Buffer.from('a'), 'field'],
  ['a null element', [1, null], 'field.1'],
  ['an object with the keys of an array', { 0: 'a' }, 'field'],
  ['a key with a dot', { 'a.b': 1 }, 'field.a.b'],
  ['a key with a slash', { 'a/b': 1 }, 'field.a/b'],
])('%s would not come back as written, so every write refuses it by name', async ([, field, path]) => {
  const { repo } = open();
  await repo.set('a', { n: 1 });
  const writes = [
    ...[repo.create({ n: 1, field }), repo.createMany([{ n: 1, field }]), repo.set('a', { n: 2, field })],
    ...[
      repo.update('a', { field }),
      repo.modify('a', () => ({ n: 2, field })),
      batch((b) => b.merge(repo, 'a', { field })),
    ],
  ];
  for (const error of await Promise.all(writes.map(failure))) {
    expect(error).toMatchObject({ code: 'invalid', issues: [{ path }] });
  }
  expect(await repo.find()).toEqual([{ id: 'a', n: 1 }]);
});

test("another client's data reads sensibly, or fails naming the record and the field", async () => {
  const { repo, raw } = open({ fields: { at: 'date', tags: 'list' } });
  await raw.set({
    gaps: { tags: { 0: 'a', 5: 'b' }, sparse: { 0: 'a', 2: 'c' }, id: 'other' },
    late: { at: 'soon' },
  });
  expect(await repo.get('gaps')).toStrictEqual({ id: 'gaps', tags: ['a', 'b'], sparse: { 0: 'a', 2: 'c' } });
  expect(await failure(repo.get('late'))).toMatchObject({
    storedId: 'late',
    message: expect.stringMatching(/"late".*"at"/),
  });
  expect(await repo.update('late', { at: new Date(1) })).toMatchObject({ at: new Date(1) });
});

test('escaped ids take any text, in every method', async () => {
  const { repo, raw } = open({ ids: 'escaped' });
  const all = ['100%', '%2E', '__proto__', 'a/b', 'ada@example.com', 'ada@example.org', '[$#]', 'ü\n'];
  const live = follow(repo.live());
  await repo.createMany(all.map((id) => ({ id, n: 1 })));
  await live.until(all.toSorted(), (records) => ids(records).sort());
  expect(ids(await repo.getMany(all))).toEqual(all);
  expect(ids(await repo.find({ where: { id: startsWith('ada@example.') } }))).toEqual(all.slice(4, 6));
  expect(await repo.update('a/b', { n: increment(1) })).toEqual({ id: 'a/b', n: 2 });
  expect(await repo.deleteMany({ where: { id: oneOf(all.filter((id) => id !== 'ada@example.com')) } })).toBe(7);
  expect(await stored(raw)).toEqual({ 'ada@example%2Ecom': { n: 1 } });
});

test('without escaping, an id that is no key is refused with the way out', async () => {
  const error = await failure(open().repo.set('ada@example.com', { n: 1 }));
  expect(error).toMatchObject({ code: 'invalid', message: expect.stringContaining("ids: 'escaped'") });
});

test.for([63.99999999999999, Number.MAX_SAFE_INTEGER])(
  'on a record that holds %s, which the SDK hashes wrongly, guarded writes commit',
  async (odd) => {
    const { repo } = open();
    await repo.set('a', { n: 1, nested: { odd } });
    expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 2, nested: { odd } });
    expect(await repo.modify('a', (record) => ({ ...record, n: 3 }))).toEqual({ id: 'a', n: 3, nested: { odd } });
    expect(await repo.take('a')).toMatchObject({ n: 3 });
  },
);

test('bad options are refused when the repository is made', () => {
  const ref = firebase.client.ref('items');
  const bad = [
    { index: ['n'] },
    { indexes: 'n' },
    { fields: { at: 'Date' } },
    { ids: 'hashed' },
    { maxScan: -1 },
    { schema: {} },
    ...[{ valueField: 'id' }, { valueField: 'a.b' }, { valueField: 1 }, { valueField: 'n', indexes: ['m'] }],
    ...[{ idAlias: 'id' }, { idAlias: 'a/b' }, { idAlias: 'serial', valueField: 'n' }],
  ];
  for (const options of bad)
    expect(() => new FirebaseRepository(ref, options)).toThrow(expect.objectContaining({ code: 'invalid' }));
  expect(() => new FirebaseRepository(ref.limitToFirst(1))).toThrow(/reference with no query/);
});
