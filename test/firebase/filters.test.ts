import { and, between, contains, containsText, gt, gte, hasLength, ignoringCase, listed } from 'liverepo';
import { lt, lte, not, oneOf, or, some, startsWith } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { collect, failure, follow, idOf, ids, next, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { warningsAbout } from './wiretap.js';

const firebase = useFirebase();

async function open(options, data) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const repo = closing(new FirebaseRepository(firebase.client.ref(raw.key), options));
  const matches = async (where) => ids(await repo.find({ where }));
  return { repo, raw, matches, warnings: warningsAbout(raw.key) };
}
const recordsOf = (field, values) => Object.fromEntries(values.map((value, n) => [idOf(n), { [field]: value, n }]));

describe('dates in text', () => {
  const texts = [
    ...['2016-12-09', '2016-12-09T00:00:00Z', '2016-12-09T00:00:00.000Z', '2016-12-08T12:00-12:00'],
    ...['2016-12-09T14:00:00+14:00', '2016-12-09 00:00:00Z', '2016-12-09T00:00:00.001Z', '2016-12-08T24:00:00Z'],
    ...['2016-12-09T01:00:00+02:00', '2016-12-08T23:00:00-02:00', '2016-12', '2017', '2016-12-09T10:00'],
    ...['Fri, 09 Dec 2016 00:00:00 GMT', '1969-07-20T20:17:00Z', '9999-12-31T23:59:59Z', null],
  ];
  const instants = texts.map((text) => (text === null ? NaN : Date.parse(text)));
  const far = new Date('2017-01-01');
  const cases = (date) => [
    [{ at: date }, (t) => t === +date],
    [{ at: not(date) }, (t) => t !== +date],
    [{ at: lt(date) }, (t) => t < date],
    [{ at: lte(date) }, (t) => t <= date],
    [{ at: gt(date) }, (t) => t > date],
    [{ at: between(date, far) }, (t) => t >= date && t <= far],
    [{ at: oneOf([far, null, date]) }, (t) => [+date, +far, NaN].includes(t)],
    [and({ at: gte(date) }, { at: lt(far) }), (t) => t >= date && t < far],
    [or({ at: lt(date) }, { at: far }), (t) => t < date || t === +far],
  ];

  test.for([[[]], [['at']]])('every form is filtered by its instant, with the indexes %j', async ([indexes]) => {
    const { repo, matches } = await open({ fields: { at: 'isoDate' }, indexes }, recordsOf('at', texts));
    const dates = ['2016-12-09', '2016-12-01', '2016-12-08T23:00Z', '-000001-01-01T00:00Z'].map(
      (text) => new Date(text),
    );
    for (const [where, passes] of dates.flatMap(cases)) {
      const expected = range(texts.length)
        .filter((n) => passes(instants[n]))
        .map(idOf);
      expect(await matches(where)).toEqual(expected);
      expect(ids(await next(closing(repo.live({ where }))))).toEqual(expected);
      expect(ids(await collect(repo.stream({ where, orderBy: { at: 'desc' } }))).sort()).toEqual(expected);
    }
  });

  test('deleting what is before a day spares that day in every form', async () => {
    const data = recordsOf('at', ['2016-12-08', ...texts.slice(0, 6)]);
    const { repo, matches } = await open({ fields: { at: 'isoDate' }, indexes: ['at'] }, data);
    expect(await repo.deleteMany({ where: { at: lt(new Date('2016-12-09')) } })).toBe(1);
    expect(await matches()).toEqual([1, 2, 3, 4, 5, 6].map(idOf));
  });

  test('what is read for other time zones does not count towards maxScan', async () => {
    const minutes = range(300).map((n) => new Date(Date.UTC(2020, 0, 1, 0, n)));
    const data = recordsOf(
      'at',
      minutes.map((date) => date.toISOString()),
    );
    const { repo } = await open({ fields: { at: 'isoDate' }, indexes: ['at'], maxScan: 5 }, data);
    for (const query of [
      { where: { at: minutes[298] } },
      { where: { at: gt(minutes[297]) }, orderBy: { at: 'asc' }, limit: 1 },
    ]) {
      expect(ids(await repo.find(query))).toEqual([idOf(298)]);
      expect(ids(await next(closing(repo.live(query))))).toEqual([idOf(298)]);
    }
  });

  test('a form that an index cannot find is warned of', async () => {
    const { repo, warnings } = await open({ fields: { at: 'isoDate' } }, { a: { at: '12/09/2016' } });
    expect((await repo.get('a')).at).toEqual(new Date(2016, 11, 9));
    await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_DATE_FORMAT' }]);
  });
});

test('a time with a fraction of a millisecond is compared as it reads', async () => {
  const { repo, matches, warnings } = await open({ fields: { at: 'date' }, indexes: ['at'] }, { a: { at: 5.5 } });
  const { at } = await repo.get('a');
  for (const test of [lte(at), gte(at), between(at, at)]) expect(await matches({ at: test })).toEqual(['a']);
  for (const test of [lt(at), gt(at)]) expect(await matches({ at: test })).toEqual([]);
  expect(warnings).toEqual([{ code: 'LIVEREPO_DATE_FORMAT', message: expect.stringContaining('between') }]);
  await repo.update('a', { at });
  expect(await matches({ at })).toEqual(['a']);
});

describe('arrays', () => {
  test('an undeclared one keeps its elements when another client removes some', async () => {
    const { repo: users } = await open({}, { 0: { n: 0 }, 1: { n: 1 }, 2: { n: 2 }, 3: { n: 3 }, 9224: { n: 4 } });
    const teams = {
      a: { members: ['1', '2', '3'] },
      flags: { members: { 1: true, 3: true } },
      roles: { members: { 9224: 'x' } },
    };
    const { repo, raw, matches, warnings } = await open({}, teams);
    const members = (records) => records.map(({ users }) => ids(users));
    const live = follow(repo.live({ include: { users: listed(users, 'members') } }));
    await raw.child('a/members/1').remove();
    await live.until([['1', '3'], ['1', '3'], ['9224']], members);
    expect([await matches({ members: contains('1') }), await matches({ members: hasLength(2) })]).toEqual([
      ['a'],
      ['a'],
    ]);
    await raw.child('a/members/0').remove();
    await live.until([['3'], ['1', '3'], ['9224']], members);
    expect(await matches({ members: some(gt('2')) })).toEqual(['a']);
    expect(warnings).toMatchObject([{ code: 'LIVEREPO_LIST_OR_MAP' }]);
  });

  const fields = { tags: 'list', items: 'list', 'items.*.at': 'date', 'items.*.on': 'isoDate', seats: 'map' };
  const orders = {
    a: {
      tags: { 3: 'x', 7: 'y' },
      items: { '-k1': { sku: 'p', at: 5, on: '2016-12-09' }, '-k2': { sku: 'q', at: 9 } },
    },
    b: { n: 1 },
  };

  test('a declared list is filtered as it is shown', async () => {
    const { matches } = await open({ fields }, orders);
    const ofA = [
      ...[{ 'tags.0': 'x' }, { 'items.1.sku': 'q' }, { tags: hasLength(2) }, { tags: not(null) }],
      ...[{ items: some({ sku: 'q', at: gt(new Date(5)) }) }, { items: some({ on: new Date('2016-12-09') }) }],
    ];
    for (const where of ofA) expect(await matches(where)).toEqual(['a']);
    expect(await matches({ items: some({ sku: 'p', at: gt(new Date(5)) }) })).toEqual([]);
    expect([await matches({ tags: hasLength(0) }), await matches({ n: 1n })]).toEqual([['b'], ['b']]);
  });

  test('a group takes an element as it is shown, and needs its index', async () => {
    const { repo } = await open({ fields }, orders);
    expect(await repo.aggregate({ groupBy: { sku: 'items.1.sku' } })).toEqual([{ sku: null }, { sku: 'q' }]);
    expect(await failure(repo.aggregate({ groupBy: { sku: 'items.sku' } }))).toMatchObject({ code: 'invalid' });
  });

  test('a sort or an index, which cannot close gaps, is warned of', async () => {
    const [sorted, indexed] = [await open({ fields }, orders), await open({ fields, indexes: ['tags.0'] }, orders)];
    await sorted.repo.find({ orderBy: { 'tags.0': 'asc' } });
    await indexed.matches({ 'tags.0': 'x' });
    expect([...sorted.warnings, ...indexed.warnings].map(({ code }) => code)).toEqual([
      'LIVEREPO_PATH_INTO_LIST',
      'LIVEREPO_PATH_INTO_LIST',
    ]);
  });

  test.for([
    ['a list equals no value', { tags: not('keep') }, /contains\(\) or some\(\)/],
    ['a list starts with no text', { tags: startsWith('k') }, /contains\(\) or some\(\)/],
    ['a path into a list needs an index', { 'items.sku': 'a' }, /'items': some\(\{ 'sku'/],
    ['a date in an element needs a Date', { items: some({ at: 5 }) }, /Use a Date/],
    ['a Date needs a declaration', { items: some({ when: new Date() }) }, /'items\.\*\.when': 'date'/],
    ['a date holds no text', { 'items.0.on': containsText('2016') }, /Use a Date/],
    ['a map has no length', { seats: hasLength(1) }, /need a list/],
    ['JSON has no large integers', { n: 2n ** 60n }, /JSON cannot hold/],
  ])('%s', async ([, where, message]) => {
    const { repo } = await open({ fields }, orders);
    expect(await failure(repo.deleteMany({ where }))).toMatchObject({
      code: 'invalid',
      message: expect.stringMatching(message),
    });
  });
});

describe('text', () => {
  test('ignoringCase uses an index', async () => {
    const names = [...range(200).map((n) => `user${n}`), 'ADA@x.org', 'ada@X.org', 'Adam', '\u212aim', 'Éva'];
    const { repo, matches } = await open({ indexes: ['name'], maxScan: 3 }, recordsOf('name', names));
    expect(await matches({ name: ignoringCase('Ada@x.ORG') })).toEqual([200, 201].map(idOf));
    expect(await matches({ name: ignoringCase(oneOf(['kim', 'éVA'])) })).toEqual([203, 204].map(idOf));
    const query = { where: { name: ignoringCase(startsWith('ad')) }, orderBy: { name: 'desc' }, limit: 2 };
    expect(ids(await next(closing(repo.live(query))))).toEqual([201, 202].map(idOf));
    expect(await repo.explain(query)).toMatchObject({
      server: ['read a range of orderByChild("name"), descending, 4 times'],
      local: ['filter on name', 'merge 4 ranges', 'limit to 2'],
    });
  });

  test('an escaped id is searched as it reads', async () => {
    const { matches } = await open({ ids: 'escaped' }, { 'a%2Ecom': { n: 1 }, ecom: { n: 2 } });
    expect(await matches({ id: ignoringCase(containsText('ecom')) })).toEqual(['ecom']);
    expect(await matches({ id: containsText('.c') })).toEqual(['a.com']);
  });
});

test('reveal is refused where nothing is hidden', async () => {
  const { repo } = await open({}, { a: { n: 1 } });
  for (const call of [repo.find({ reveal: ['n'] }), repo.get('a', { reveal: ['n'] })]) {
    expect(await failure(call)).toMatchObject({ code: 'unsupported', message: expect.stringContaining('Mongoose') });
  }
});

test('a value that does not fit its declaration fails only the calls that show it', async () => {
  const data = { a: { n: 1, at: 'soon', meta: { at: 'soon', by: 'ada' } } };
  const { repo } = await open({ fields: { at: 'date', 'meta.at': 'date' } }, data);
  for (const shape of [{ select: ['n', 'meta.by'] }, { omit: ['at', 'meta.at'] }]) {
    expect(await repo.find(shape)).toStrictEqual([{ id: 'a', n: 1, meta: { by: 'ada' } }]);
  }
  expect(await failure(repo.find({ select: ['meta'] }))).toMatchObject({ code: 'invalid', storedId: 'a' });
});
