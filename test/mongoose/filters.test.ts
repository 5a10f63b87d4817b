import fc from 'fast-check';
import * as liverepo from 'liverepo';
import { contains, containsText, gt, hasLength, ignoringCase, many, not, some } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { entryOf } from '../../src/mongoose/model/ids.js';
import { Store } from '../../src/mongoose/model/store.js';
import { matching } from '../../src/query/criteria.js';
import { compileMatcher } from '../../src/query/match.js';
import { parseWhere } from '../../src/query/parse-where.js';
import { collect, failure, follow, ids, next, range } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';

const { Schema, Types } = mongoose;
const mongo = useMongo();
const repoOf = (model) => closing(new MongooseRepository(model));

const OWNERS = ['65f000000000000000000001', '65f0000000000000000000ab'];
const TEXTS = ['', 'a', 'A', 'ab', 'aB\n', 'é', 'É', 'K', 'k', 'ß', '.', '$a', '😀'];
const text = fc.constantFrom(...TEXTS);
const number = fc.constantFrom(-1, 0, 1, 2, 2.5);
const owner = fc.constantFrom(...OWNERS);
const scalar = fc.oneof(text, number, owner, fc.boolean(), fc.constant(new Date(5)));
const storedOwner = fc.oneof(
  owner,
  owner.map((hex) => new Types.ObjectId(hex)),
);
const orNull = (value) => fc.oneof({ weight: 5, arbitrary: value }, fc.constant(null));
const list = (value) => fc.array(orNull(value), { maxLength: 3 });
const object = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const anything = (depth) => {
  const leaf = fc.oneof(scalar, storedOwner, fc.constantFrom(null, NaN));
  if (depth === 0) return leaf;
  const inner = anything(depth - 1);
  return fc.oneof(leaf, list(inner), list(inner), object({ x: inner, 0: inner }));
};
const document = object({
  name: orNull(text),
  owner: orNull(storedOwner),
  tags: orNull(list(text)),
  grid: list(list(number)),
  items: orNull(list(object({ sku: orNull(text), qty: orNull(number), by: storedOwner, tags: list(text) }))),
  any: anything(3),
});
const schemaOf = (options) => {
  const item = new Schema({ sku: String, qty: Number, by: Schema.Types.ObjectId, tags: [String] }, { _id: false });
  const fields = { name: String, owner: Schema.Types.ObjectId, tags: [String], grid: [[Number]], items: [item] };
  return new Schema({ _id: Number, ...fields, any: {} }, options);
};

const call = (name, ...operands) => fc.tuple(...operands).map((values) => liverepo[name](...values));
const orNegated = (condition) => fc.oneof({ weight: 2, arbitrary: condition }, call('not', condition));
const onValue = (value) =>
  orNegated(
    fc.oneof(
      orNull(value),
      fc.constant(null),
      call('oneOf', list(value)),
      ...['gt', 'gte', 'lt', 'lte'].map((name) => call(name, value)),
    ),
  );
const search = fc.oneof(call('startsWith', text), call('containsText', text));
const onText = fc.oneof(
  onValue(text),
  orNegated(fc.oneof(search, call('ignoringCase', fc.oneof(text, search, call('oneOf', list(text)))))),
);
const onArray = (element, onElement) =>
  orNegated(
    fc.oneof(
      call('contains', element),
      call('some', onElement),
      call('hasLength', fc.oneof(number, call('gt', number))),
    ),
  );
const filterOf = (conditions) => {
  const leaf = fc.oneof(
    ...Object.entries(conditions).map(([name, condition]) => condition.map((it) => ({ [name]: it }))),
  );
  return fc.oneof(leaf, leaf, call('and', leaf, leaf), call('or', leaf, leaf));
};
const onAnything = (depth) => {
  const leaf = fc.oneof(onValue(scalar), onText);
  if (depth === 0) return leaf;
  const inner = onAnything(depth - 1);
  return fc.oneof(leaf, onArray(scalar, fc.oneof(inner, filterOf({ x: inner, 0: inner, 'x.0': inner, 'x.x': inner }))));
};
const [onTags, onRow] = [onArray(text, onText), onArray(number, onValue(number))];
const onItems = orNegated(
  call('some', filterOf({ sku: onText, qty: onValue(number), by: onValue(owner), tags: onTags })),
);
const MIXED_PATHS = ['any', 'any.x', 'any.0', 'any.1', 'any.0.x', 'any.x.0', 'any.0.0', 'any.x.x', 'any.00'];
const filter = filterOf({
  ...{ name: onText, owner: onValue(owner), tags: onTags, 'tags.0': onText, 'tags.2': onText },
  ...{ grid: call('some', onRow), 'grid.1': onRow, 'grid.0.1': onValue(number) },
  ...{ items: onItems, 'items.0.qty': onValue(number), 'items.1.tags': onTags, 'items.0.tags.0': onText },
  ...Object.fromEntries(MIXED_PATHS.map((path) => [path, onAnything(2)])),
});

async function seeded(schema, documents) {
  const model = mongo.model(schema);
  await model.init();
  await model.collection.insertMany(documents);
  return { model, repo: repoOf(model) };
}

describe.for([
  ['a plain model', 400, () => schemaOf()],
  ['a model with middleware', 100, () => schemaOf().pre('find', () => {})],
  ['a collation', 150, () => schemaOf({ collation: { locale: 'en', strength: 1 } })],
  [
    'indexes',
    150,
    () => schemaOf().index({ tags: 1 }).index({ 'items.qty': 1 }).index({ any: 1 }).index({ 'tags.0': 1 }),
  ],
])('with %s', ([, runs, schema]) => {
  const documents = fc.sample(document, { seed: 1, numRuns: 120 }).map((fields, _id) => ({ _id, ...fields }));

  test('the server matches exactly what the local matcher does', async () => {
    const { model, repo } = await seeded(schema(), documents);
    const store = Store.of(model, undefined);
    const entries = (await model.collection.find().sort({ _id: 1 }).toArray()).map(entryOf);
    const agree = async (where) => {
      const matches = compileMatcher(store.prepare(matching(parseWhere(where)), []).where, store.dialect);
      expect(ids(await repo.find({ where, select: [] }))).toEqual(ids(entries.filter(matches)));
    };
    await fc.assert(fc.asyncProperty(filter, agree), { seed: runs, numRuns: runs });
  });

  test.for(['tags.0', 'items.1.qty', 'grid.0.1'])('pages and live results are in the order of %s', async (field) => {
    const { repo } = await seeded(schema(), documents);
    for (const direction of ['asc', 'desc']) {
      const query = { orderBy: { [field]: direction }, select: [] };
      const [paged, all] = [[], ids(await repo.find(query))];
      for (let page = { next: undefined }; page.next !== null; paged.push(...ids(page.items)))
        page = await repo.page({ ...query, limit: 25, after: page.next });
      expect(paged).toEqual(all);
      expect(ids(await next(closing(repo.live(query))))).toEqual(all);
    }
  });
});

test('null at an index matches the records that have nothing there, in a delete too', async () => {
  const { repo } = await seeded(schemaOf(), [
    { _id: 1, items: [{ qty: 1 }, { qty: 2 }], tags: ['a', null] },
    { _id: 2, items: [{ sku: 'b' }], tags: [null, 'a'] },
    { _id: 3, items: [], tags: [] },
  ]);
  const live = follow(repo.live({ where: { 'items.0.qty': null } }));
  await live.until(['2', '3'], ids);
  expect(ids(await repo.find({ where: { 'items.0.qty': null } }))).toEqual(['2', '3']);
  expect(ids(await repo.find({ where: { 'tags.0': not(null) } }))).toEqual(['1']);
  expect(await repo.deleteMany({ where: { 'items.0.qty': null } })).toBe(2);
  expect(ids(await collect(repo.stream()))).toEqual(['1']);
});

test('a relation by an element of an array keeps the first children of each parent', async () => {
  const parents = await seeded({ _id: String }, [{ _id: 'a' }, { _id: 'b' }]);
  const tagLists = [['a'], ['a', 'b'], ['b'], ['b', 'a']];
  const children = await seeded(
    schemaOf(),
    tagLists.map((tags, _id) => ({ _id, tags })),
  );
  const found = await parents.repo.find({ include: { first: many(children.repo, 'tags.0', { limit: 1 }) } });
  expect(found.map(({ first }) => ids(first))).toEqual([['0'], ['2']]);
});

test('the operands inside some() go through the casts and setters of their fields', async () => {
  const line = new Schema({ code: { type: String, uppercase: true }, at: Date });
  const repo = repoOf(mongo.model({ lines: [line], emails: [{ type: String, lowercase: true }] }));
  const { id, lines } = await repo.create({ lines: [{ code: 'a', at: new Date(5) }], emails: ['ada@example.com'] });
  const where = { lines: some({ _id: lines[0]._id, code: 'a', at: gt(4) }), emails: some('ADA@example.com') };
  expect(ids(await repo.find({ where }))).toEqual([id]);
  expect(ids(await next(closing(repo.live({ where }))))).toEqual([id]);
});

test.for([
  [{ name: some('a') }, 'name', /not an array/],
  [{ name: hasLength(1) }, 'name', /not an array/],
  [{ tags: containsText('a') }, 'tags', /some\(containsText/],
  [{ owner: ignoringCase('a') }, 'owner', /not stored as text/],
  [{ items: some({ skew: 'a' }) }, 'items.skew', /not a field/],
  [{ items: some({ qty: 'many' }) }, 'items.qty', /holds Number values/],
  [{ items: some('a') }, 'items', /is an object/],
  [{ 'items.sku': 'a' }, 'items.sku', /some\(\)/],
  [{ grid: contains(1) }, 'grid', /is an array/],
])('a test that does not suit its field is invalid: %j', async ([where, path, message]) => {
  const error = await failure(repoOf(mongo.model(schemaOf())).find({ where }));
  expect(error).toMatchObject({ code: 'invalid', issues: [{ path }], message: expect.stringMatching(message) });
});

test('tests on elements use an index, and explain suggests only one that would help', async () => {
  const { repo } = await seeded(
    schemaOf().index({ 'items.sku': 1 }).index({ 'tags.0': 1 }),
    range(300).map((_id) => ({ _id })),
  );
  const plan = (where) => repo.explain({ where });
  expect((await plan({ items: some({ sku: 'a', qty: not(1) }) })).server).toContain('scan the index items.sku_1');
  expect((await plan({ 'tags.0': 'a' })).server).toContain('scan the index tags.0_1');
  expect((await plan({ items: some({ qty: 1 }) })).index).toBe('schema.index({ "items.qty": 1, "_id": 1 })');
  expect((await plan({ any: contains(OWNERS[0]) })).index).toBe('schema.index({ "any": 1, "_id": 1 })');
  for (const where of [{ name: containsText('a') }, { tags: hasLength(0) }])
    expect((await plan(where)).index).toBeNull();
});
