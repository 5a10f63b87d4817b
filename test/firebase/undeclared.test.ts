// Data that other programs have written, read by a repository that declares nothing about it.
import { append, byDate, contains, count, gt, hasLength, listed, not, one, some, sum } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { failure, follow, ids } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { warningsAbout } from './wiretap.js';

const firebase = useFirebase();
const newKey = () => firebase.client.ref().push().key;
const pushed = (...values) => Object.fromEntries(values.map((value) => [newKey(), value]));

async function open(data, options = {}) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const repo = closing(new FirebaseRepository(firebase.client.ref(raw.key), options));
  return { raw, repo, warnings: warningsAbout(raw.key) };
}

describe('a list that push() has filled', () => {
  const orders = () =>
    open({
      a: { tags: pushed('keep', 'x'), lines: pushed({ sku: 's1', notes: pushed('late') }, { sku: 's2' }) },
      b: { tags: { 0: 'x', [newKey()]: 'y' }, lines: [{ sku: 's2' }] },
      c: { n: 1 },
    });

  test.for([
    [{ tags: contains('keep') }, ['a']],
    [{ tags: contains('y') }, ['b']],
    [{ tags: not(contains('keep')) }, ['b', 'c']],
    [{ tags: hasLength(2) }, ['a', 'b']],
    [{ tags: hasLength(0) }, ['c']],
    [{ lines: some({ sku: 's2' }) }, ['a', 'b']],
    [{ lines: some({ notes: contains('late') }) }, ['a']],
  ])('has its elements in filter %#, also in a live query', async ([where, expected]) => {
    const { repo } = await orders();
    expect(ids(await repo.find({ where }))).toEqual(expected);
    await follow(repo.live({ where })).until(expected, ids);
  });

  test('is not deleted by a filter that is meant to spare it', async () => {
    const { repo } = await orders();
    expect(await repo.deleteMany({ where: { tags: not(contains('keep')) } })).toBe(2);
    expect(ids(await repo.find())).toEqual(['a']);
  });

  test.for([
    ['a path into it', (repo) => repo.find({ where: { 'lines.sku': not('s1') } })],
    ['an index into it', (repo) => repo.find({ where: { 'lines.0.sku': 's1' } })],
    ['a test for the absence of such a path', (repo) => repo.find({ where: { 'lines.sku': null } })],
    ['a comparison with one value', (repo) => repo.find({ where: { tags: not('keep') } })],
    ['a sort by an index into it', (repo) => repo.find({ orderBy: { 'lines.0.sku': 'asc' } })],
    ['a group', (repo) => repo.aggregate({ groupBy: { tag: 'tags' } })],
    ['a sum of a path into it', (repo) => repo.aggregate({ compute: { total: sum('lines.sku') } })],
  ])('gives a warning for %s', async ([, call]) => {
    const { repo, warnings } = await orders();
    await call(repo);
    await expect
      .poll(() => warnings)
      .toMatchObject([{ code: 'LIVEREPO_LIST_OR_MAP', message: expect.stringMatching(/is a list/) }]);
  });

  test('gets a warning of its own after another field has had one', async () => {
    const { repo, warnings } = await orders();
    for (const where of [{ tags: contains('x') }, { 'lines.sku': 's1' }, { tags: contains('y') }])
      await repo.find({ where });
    await expect.poll(() => warnings.map(({ message }) => /"(\w+)"/.exec(message)[1])).toEqual(['tags', 'lines']);
  });

  test('must be declared for an array operator', async () => {
    const { repo } = await orders();
    expect((await failure(repo.update('a', { tags: append('z') }))).message).toContain(`fields: { 'tags': 'list' }`);
  });

  test('names records for listed(), as its values, in its elements, or as its keys', async () => {
    const member = newKey();
    const { repo: goods } = await open({ s1: { n: 1 }, s2: { n: 2 }, 7: { n: 7 }, [member]: { n: 3 } });
    const { repo, raw } = await open({
      a: {
        skus: pushed('s2', 7, 's1'),
        lines: pushed({ sku: 's2' }, { sku: 's1' }),
        flags: { [member]: true },
        roles: { [member]: 'admin' },
        details: { [member]: { since: 1 } },
      },
    });
    const fields = ['skus', 'lines.sku', 'flags', 'roles', 'details'];
    const include = Object.fromEntries(fields.map((field, index) => [`r${index}`, listed(goods, field)]));
    const related = (record) => Object.keys(include).map((name) => ids(record[name]));
    expect(related(await repo.get('a', { include }))).toEqual([
      ['s2', '7', 's1'],
      ['s2', 's1'],
      [member],
      [member],
      [member],
    ]);
    const live = follow(repo.liveOne('a', { include }));
    await raw.child('a/lines').push({ sku: 7 });
    await live.until(['s2', 's1', '7'], (record) => related(record)[1]);
    expect(await failure(repo.get('a', { include: { it: one(goods, 'lines.sku') } }))).toMatchObject({
      code: 'invalid',
    });
  });
});

test.for([
  ['keys of its own', { u1: 'keep' }],
  ['flags', { '-Nabc': true }],
  ['one key that starts with a dash', { '-x': 'a', ann: 'b' }],
])('a test of the elements of an object with %s warns that it sees none', async ([, tags]) => {
  const { repo, warnings } = await open({ a: { tags } });
  expect(await repo.count({ where: { tags: hasLength(gt(0)) } })).toBe(0);
  await expect.poll(() => warnings).toMatchObject([{ message: expect.stringContaining('see no elements') }]);
});

test('what is plainly a map, or is declared, gives no warning', async () => {
  const [key, data] = [newKey(), { a: { tags: pushed('x'), roles: pushed({ level: 1 }), meta: { x: 1 }, ids: ['p'] } }];
  const [plain, declared] = [await open(data), await open(data, { fields: { tags: 'list', roles: 'map' } })];
  await plain.repo.find({ where: { [`roles.${key}`]: null, 'meta.y': null, tags: not(null), ids: contains('p') } });
  await declared.repo.find({ where: { tags: contains('x'), 'roles.level': null } });
  // Warnings come in order, so this one shows that there was none before it.
  await plain.repo.find({ where: { meta: contains(1) } });
  await expect
    .poll(() => [...plain.warnings, ...declared.warnings])
    .toMatchObject([{ message: expect.stringMatching(/"meta"/) }]);
});

test.for(['aggregate', 'liveAggregate'])(
  `%s by the date of ISO text names 'isoDate', which mends it`,
  async (method) => {
    const data = { a: { at: '2026-01-01T10:00:00Z' }, b: { at: '2026-01-02T10:00:00Z' } };
    const query = { groupBy: { day: byDate('at', 'day') }, compute: { size: count() } };
    const run = async ({ repo }) =>
      method === 'aggregate' ? repo.aggregate(query) : (await repo.liveAggregate(query).next()).value;
    const undeclared = await open(data);
    await run(undeclared);
    await expect
      .poll(() => undeclared.warnings)
      .toMatchObject([{ code: 'LIVEREPO_DATE_FORMAT', message: expect.stringMatching(/'isoDate'/) }]);
    expect(await run(await open(data, { fields: { at: 'isoDate' } }))).toHaveLength(2);
  },
);
