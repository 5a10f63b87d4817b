import { AsyncLocalStorage } from 'node:async_hooks';
import { average, byDate, count, countOf, gt, many, max, min, sum } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { failure, follow, next } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const { Binary, BSONRegExp, Decimal128, Long, ObjectId, UUID } = mongoose.mongo.BSON;
const mongo = useMongo();
const [ADA, BO] = ['ad', 'b0'].map((end) => end.padStart(24, '6'));
const [LOW, HIGH] = ['1', 'f'].map((digit) => `${digit.repeat(8)}-0000-4000-8000-000000000000`);

const SALE = { _id: String, tenant: String, shop: String, n: Number, isDeleted: Boolean };
const SALES = [
  { _id: 'a', tenant: 'red', shop: 'x', n: 1 },
  { _id: 'b', tenant: 'red', shop: 'x', n: 2 },
  { _id: 'c', tenant: 'red', shop: 'y', n: 4 },
  { _id: 'd', tenant: 'red', shop: 'y', n: 8, isDeleted: true },
  { _id: 'e', tenant: 'blue', shop: 'x', n: 16 },
];
const BY_SHOP = { groupBy: { shop: 'shop' }, compute: { total: sum('n') } };
const totals = (rows) => Object.fromEntries(rows.map(({ shop, total }) => [shop, total]));
const names = (commands) => commands.splice(0).map(({ name }) => name);

async function seeded(definition, documents, options) {
  const model = mongo.model(definition);
  await model.init();
  await model.collection.insertMany(documents.map((document) => ({ ...document })));
  return { model, repo: closing(new MongooseRepository(model, options)) };
}

async function expectOneShotAndLive(repo, query, expected) {
  expect(await repo.aggregate(query), 'one-shot').toEqual(expected);
  expect(await next(closing(repo.liveAggregate(query))), 'live').toEqual(expected);
}

test.for([
  ['no middleware', () => {}],
  ['a find hook', (schema) => schema.pre('find', async () => {})],
])('with %s, an aggregate is one pipeline, and so are the counts of all parents', async ([, addHooks]) => {
  const { model, repo } = await seeded(new Schema(SALE).plugin(addHooks), SALES);
  const shops = await seeded({ _id: String }, [{ _id: 'x' }, { _id: 'y' }, { _id: 'z' }]);
  const commands = mongo.commandsOn(model);
  const top = { ...BY_SHOP, where: { n: gt(1) }, orderBy: { total: 'desc' }, limit: 1 };
  expect(await repo.aggregate(top)).toEqual([{ shop: 'x', total: 18 }]);
  expect(commands[0].command.pipeline).toContainEqual({ $limit: 1 });
  expect(names(commands)).toEqual(['aggregate']);
  const parents = await shops.repo.find({ include: { sales: countOf(repo, 'shop') } });
  expect(parents.map(({ sales }) => sales)).toEqual([3, 2, 0]);
  expect(names(commands)).toEqual(['aggregate']);
  expect(await repo.count()).toBe(5);
  expect(names(commands)).toEqual(['aggregate']);
});

const tenants = new AsyncLocalStorage();
const scope = () => ({ tenant: tenants.getStore(), isDeleted: { $ne: true } });

function narrowing(schema) {
  schema.pre(/^find/, async function () {
    await new Promise(setImmediate);
    this.where(scope());
  });
}

function overwritingAnd(schema) {
  schema.pre('find', function () {
    this.getFilter().$and = [scope()];
  });
}

function replacingFind(schema) {
  schema.statics.find = function (...args) {
    return mongoose.Model.find.apply(this, args).where(scope());
  };
}

function droppingAfterwards(schema) {
  schema.post('find', (documents) => {
    const kept = documents.filter(({ tenant, isDeleted }) => tenant === tenants.getStore() && !isDeleted);
    documents.splice(0, Infinity, ...kept);
  });
}

describe.for([
  ['a pre hook', narrowing],
  ['a pre hook that overwrites $and', overwritingAnd],
  ['a replaced find', replacingFind],
  ['a post hook', droppingAfterwards],
])('%s that confines reads to a tenant, and hides deleted records', ([, plugin]) => {
  const inEachTenant = (work) => ['red', 'blue'].map((tenant) => tenants.run(tenant, work));

  async function shopsAndSales() {
    const { model, repo } = await seeded(new Schema(SALE).plugin(plugin), SALES);
    const shops = await seeded({ _id: String }, [{ _id: 'x' }, { _id: 'y' }]);
    return { model, repo, shops: shops.repo, withCounts: { include: { total: countOf(repo, 'shop') } } };
  }

  const counts = (shops) => shops.map(({ total }) => total);

  test('confines aggregate and countOf, for callers of the same turn too', async () => {
    const { repo, shops, withCounts } = await shopsAndSales();
    const rows = await Promise.all(inEachTenant(() => repo.aggregate(BY_SHOP)));
    expect(rows.map(totals)).toEqual([{ x: 3, y: 4 }, { x: 16 }]);
    const parents = await Promise.all(inEachTenant(() => shops.find(withCounts)));
    expect(parents.map(counts)).toEqual([
      [2, 1],
      [1, 0],
    ]);
    const others = { where: { tenant: 'blue' }, compute: { all: count(), top: max('n') } };
    expect(await tenants.run('red', () => repo.aggregate(others))).toEqual({ all: 0, top: null });
  });

  test('confines liveAggregate, liveCount and a live countOf, each to the scope that opened it', async () => {
    const { model, repo, shops, withCounts } = await shopsAndSales();
    // They are made inside a scope, and consumed outside it.
    const [red, blue] = inEachTenant(() => [repo.liveAggregate(BY_SHOP), repo.liveCount(), shops.live(withCounts)]).map(
      (iterators) => iterators.map(follow),
    );
    async function shows([rows, all, parents], expected, perShop) {
      await rows.until(expected, totals);
      await all.until(perShop[0] + perShop[1]);
      await parents.until(perShop, counts);
    }
    await shows(red, { x: 3, y: 4 }, [2, 1]);
    await shows(blue, { x: 16 }, [1, 0]);

    await model.collection.insertOne({ _id: 'f', tenant: 'blue', shop: 'y', n: 32 });
    await model.collection.updateOne({ _id: 'a' }, { $set: { isDeleted: true } });
    await model.collection.updateOne({ _id: 'd' }, { $unset: { isDeleted: 1 } });
    await model.collection.updateOne({ _id: 'b' }, { $set: { tenant: 'blue' } });
    await shows(red, { y: 12 }, [0, 2]);
    await shows(blue, { x: 18, y: 32 }, [2, 1]);
    expect(Math.max(...red[0].values.flat().map(({ total }) => total))).toBe(12);

    await shops.create({ id: 'z' });
    await model.collection.insertOne({ _id: 'g', tenant: 'red', shop: 'z', n: 64 });
    await red[2].until([0, 2, 1], counts);
    await blue[2].until([2, 1, 0], counts);
    expect(await next(closing(tenants.run('green', () => repo.liveAggregate(BY_SHOP))))).toEqual([]);
  });
});

test('what a hook adds is cast, and what it throws comes back unchanged', async () => {
  const refusal = new Error('No tenant');
  const schema = new Schema({ owner: Schema.Types.ObjectId }).pre('find', function () {
    if (!tenants.getStore()) throw refusal;
    this.where({ owner: tenants.getStore() });
  });
  const { repo } = await seeded(schema, [{ owner: new ObjectId(ADA) }, { owner: new ObjectId(BO) }]);
  const query = { compute: { all: count() } };
  await tenants.run(ADA, () => expectOneShotAndLive(repo, query, { all: 1 }));
  for (const read of [repo.aggregate(query), repo.liveAggregate(query).next(), repo.liveCount().next()].map(failure))
    expect(await read).toBe(refusal);
});

test('without middleware, equal live aggregates read the collection once between them', async () => {
  const { model, repo } = await seeded(SALE, SALES);
  const commands = mongo.commandsOn(model);
  for (let consumers = 0; consumers < 3; consumers++)
    await follow(repo.liveAggregate(BY_SHOP)).until({ x: 19, y: 12 }, totals);
  const reads = commands.filter(({ name }) => name === 'find');
  expect(reads.map(({ command }) => command.projection)).toEqual([{ _id: 1, shop: 1, n: 1 }]);
});

test('an aggregate in a transaction sees its writes', async () => {
  const { repo } = await seeded(SALE, SALES);
  const inside = await transaction(mongo.client, async () => {
    await repo.delete('e');
    return repo.aggregate(BY_SHOP);
  });
  expect(totals(inside)).toEqual({ x: 3, y: 12 });
});

describe('hidden fields', () => {
  const secret = { type: Number, select: false };

  test.for(['pay', 'auth.pin', 'keys.0.code', 'vault.gold', 'bonus'])('%s is refused', async (field) => {
    const definition = { pay: secret, auth: { pin: secret }, keys: [{ code: secret }] };
    const { model, repo } = await seeded({ ...definition, vault: { type: {}, select: false } }, [{ pay: 1 }]);
    model.discriminator(uniqueName(), new Schema({ bonus: Number }));
    model.discriminator(uniqueName(), new Schema({ bonus: secret }));
    const queries = [
      ...[sum, average, min, max].map((measure) => ({ compute: { it: measure(field) } })),
      ...[field, byDate(field, 'day')].map((it) => ({ groupBy: { it } })),
    ];
    const refusal = { code: 'invalid', issues: [{ path: field }], message: expect.stringMatching(/hidden.*grouped/) };
    for (const query of queries) {
      for (const read of [repo.aggregate(query), repo.explain(query), repo.liveAggregate(query).next()].map(failure))
        expect(await read).toMatchObject(refusal);
    }
  });

  test('one can be filtered on, and can tie children to their parent without being shown', async () => {
    const { repo } = await seeded({ _id: String, owner: secret }, [{ _id: 'a', owner: 1 }, { _id: 'b' }]);
    await expectOneShotAndLive(repo, { where: { owner: 1 }, compute: { all: count() } }, { all: 1 });
    const owners = await seeded({ _id: Number }, [{ _id: 1 }]);
    const include = { all: many(repo, 'owner'), first: many(repo, 'owner', { limit: 1 }) };
    const expected = [{ id: '1', all: [{ id: 'a' }], first: [{ id: 'a' }] }];
    expect(await owners.repo.find({ include })).toEqual(expected);
    expect(await next(closing(owners.repo.live({ include })))).toEqual(expected);
    const counted = { include: { all: countOf(repo, 'owner') } };
    expect(await owners.repo.find(counted)).toEqual([{ id: '1', all: 1 }]);
    expect(await next(closing(owners.repo.live(counted)))).toEqual([{ id: '1', all: 1 }]);
  });

  function deselecting(schema) {
    schema.pre('find', function () {
      if (tenants.getStore() !== 'admin') this.select('-n');
    });
  }

  function masking(schema) {
    schema.post('find', (documents) => {
      if (tenants.getStore() !== 'admin') for (const document of documents) document.n = undefined;
    });
  }

  test.for([
    ['deselects', deselecting],
    ['masks', masking],
  ])('a field that a hook %s is absent for that caller', async ([, plugin]) => {
    const { repo } = await seeded(new Schema(SALE).plugin(plugin), SALES);
    const query = { compute: { all: count(), top: max('n') } };
    await tenants.run('admin', () => expectOneShotAndLive(repo, query, { all: 5, top: 16 }));
    await expectOneShotAndLive(repo, query, { all: 5, top: null });
    await expectOneShotAndLive(repo, { groupBy: { n: 'n' } }, [{ n: null }]);
    await tenants.run('admin', () => expectOneShotAndLive(repo, query, { all: 5, top: 16 }));
  });
});

test('a discriminator counts only its own documents, and the base model counts them all', async () => {
  const { model, repo } = await seeded(new Schema({ n: Number }, { discriminatorKey: 'kind' }), [
    { n: 1 },
    { n: 2, kind: 'refund', fee: 5 },
  ]);
  const refunds = closing(
    new MongooseRepository(model.discriminator(uniqueName(), new Schema({ fee: Number }), 'refund')),
  );
  const compute = { total: sum('n'), fees: sum('fee') };
  await expectOneShotAndLive(refunds, { compute }, { total: 2, fees: 5 });
  await expectOneShotAndLive(repo, { groupBy: { kind: 'kind' }, compute }, [
    { kind: null, total: 1, fees: 0 },
    { kind: 'refund', total: 2, fees: 5 },
  ]);
  const live = follow(refunds.liveAggregate({ compute }));
  await live.until({ total: 2, fees: 5 });
  await model.collection.insertMany([{ n: 4 }, { n: 8, kind: 'refund' }]);
  await live.until({ total: 10, fees: 5 });
});

test('a stored field called id is grouped by, computed on and counted by under its alias', async () => {
  const documents = [7, 7, 9].map((id, index) => ({ _id: `r${index}`, id }));
  const { repo } = await seeded({ _id: String, id: Number }, documents, { idAlias: 'serial' });
  const query = { groupBy: { serial: 'serial' }, compute: { total: sum('serial'), last: max('id') } };
  await expectOneShotAndLive(repo, query, [
    { serial: 7, total: 14, last: 'r1' },
    { serial: 9, total: 9, last: 'r2' },
  ]);
  const parents = await seeded({ _id: Number }, [{ _id: 7 }]);
  expect(await parents.repo.find({ include: { all: countOf(repo, 'serial') } })).toEqual([{ id: '7', all: 2 }]);
});

describe.for([
  ['without middleware', () => {}],
  ['with a post hook', (schema) => schema.post('find', () => {})],
])('%s', ([, plugin]) => {
  const { ObjectId: objectId, UUID: uuid } = Schema.Types;
  const holding = (type, values) =>
    seeded(
      new Schema({ it: type }).plugin(plugin),
      values.map((it) => ({ it })),
    );

  test.for([
    ['ObjectIds', objectId, [new ObjectId(ADA), new ObjectId(BO), ADA], [ADA, BO]],
    ['ObjectIds in a Mixed field', {}, [new ObjectId(ADA), BO, ADA], [ADA, BO]],
    ['UUIDs', uuid, [new UUID(LOW), new UUID(HIGH), new UUID(LOW)], [LOW, HIGH]],
    ['UUIDs and their text', uuid, [new UUID(LOW), HIGH, LOW], [LOW, HIGH]],
    ['UUIDs in a Mixed field', {}, [new UUID(LOW), HIGH, LOW], [LOW, HIGH]],
    ['bytes', Buffer, ['0102', 'ff', '0102'].map((hex) => Binary.createFromHexString(hex)), ['0102', 'ff']],
    ['bigints', BigInt, [5, Long.fromBigInt(2n ** 60n + 1n), Long.fromInt(5)], [5n, 2n ** 60n + 1n]],
    ['decimals', Schema.Types.Decimal128, ['1.5', '10', '1.50'].map((text) => new Decimal128(text)), [1.5, 10]],
  ])('%s are keys and extremes, in whichever form they are stored', async ([, type, values, [low, high]]) => {
    const { repo } = await holding(type, values);
    const query = { groupBy: { it: 'it' }, compute: { all: count() } };
    const rows = [
      { it: low, all: 2 },
      { it: high, all: 1 },
    ];
    await expectOneShotAndLive(repo, query, rows);
    await expectOneShotAndLive(repo, { ...query, limit: 1 }, rows.slice(0, 1));
    await expectOneShotAndLive(repo, { compute: { low: min('it'), high: max('it') } }, { low, high });
  });

  test.for([
    ['numbers', Number, [9, 10], ['10', '9']],
    ['ObjectIds and text', objectId, [new ObjectId(ADA), BO], [ADA, BO]],
    ['UUIDs', uuid, [new UUID(HIGH), new UUID(LOW)], [LOW, HIGH]],
  ])('ids that are stored as %s are the text that records show', async ([, type, keys, [low, high]]) => {
    const { repo } = await seeded(
      new Schema({ _id: type }).plugin(plugin),
      keys.map((_id) => ({ _id })),
    );
    await expectOneShotAndLive(repo, { groupBy: { id: 'id' } }, [{ id: low }, { id: high }]);
    await expectOneShotAndLive(repo, { compute: { low: min('id'), high: max('id') } }, { low, high });
  });

  test('countOf counts children that hold an ObjectId or its text', async () => {
    const { model, repo } = await holding(objectId, [new ObjectId(ADA), ADA, '']);
    const parents = await seeded({}, [{ _id: new ObjectId(ADA) }, { _id: BO }]);
    const query = { include: { all: countOf(repo, 'it') } };
    const counts = (records) => Object.fromEntries(records.map(({ id, all }) => [id, all]));
    expect(counts(await parents.repo.find(query))).toEqual({ [ADA]: 2, [BO]: 0 });
    const live = follow(parents.repo.live(query));
    await live.until({ [ADA]: 2, [BO]: 0 }, counts);
    await model.collection.insertOne({ it: new ObjectId(BO) });
    await live.until({ [ADA]: 2, [BO]: 1 }, counts);
  });

  test('a value that no record could show fails no aggregate, and is no number', async () => {
    const odd = ['seven', [5], { n: 5 }, new BSONRegExp('(?i)a++'), null];
    const { model, repo } = await holding(Number, [1, Long.fromInt(2), ...odd]);
    const query = { compute: { all: count(), total: sum('it'), mean: average('it'), low: min('it') } };
    await expectOneShotAndLive(repo, query, { all: 7, total: 3, mean: 1.5, low: 1 });
    const live = follow(repo.liveAggregate(query));
    await live.until(7, ({ all }) => all);
    await model.collection.insertMany([...odd, 6].map((it) => ({ it })));
    await live.until({ all: 13, total: 9, mean: 3, low: 1 });
  });
});

test('aggregates see stored values, as filters do: no default, and no cast', async () => {
  const { repo } = await seeded({ n: { type: Number, default: 5 } }, [{}, { n: '7' }, { n: 7 }]);
  await expectOneShotAndLive(repo, { groupBy: { n: 'n' }, compute: { total: sum('n') } }, [
    { n: null, total: 0 },
    { n: 7, total: 7 },
    { n: '7', total: 0 },
  ]);
});

test('a collation decides what matches, and leaves different texts in different groups', async () => {
  const schema = new Schema({ name: String }, { collation: { locale: 'en', strength: 2 } });
  const { repo } = await seeded(schema, [{ name: 'ada' }, { name: 'Ada' }, { name: 'Bo' }]);
  const query = { where: { name: 'ADA' }, groupBy: { name: 'name' } };
  await expectOneShotAndLive(repo, query, [{ name: 'Ada' }, { name: 'ada' }]);
});

test.for([
  ['nmae', /not a field/],
  ['tags', /is an array/],
  ['address', /is an object/],
  ['_id', /called "id"/],
])('grouping by %s is invalid', async ([it, message]) => {
  const repo = new MongooseRepository(mongo.model({ name: String, tags: [String], address: { city: String } }));
  const error = await failure(repo.aggregate({ groupBy: { it } }));
  expect(error).toMatchObject({ code: 'invalid', message: expect.stringMatching(message) });
});

test('explain gives the plan of the pipeline, the index that it lacks, and the side that groups', async () => {
  const { model, repo } = await seeded(SALE, SALES);
  const query = { ...BY_SHOP, where: { tenant: 'red' } };
  const grouping = ['group by shop', 'compute sum(n)', 'sort the groups by shop asc'];
  expect(await repo.explain(query)).toEqual({
    server: ['scan the whole collection', 'filter on tenant', ...grouping],
    local: [],
    index: 'schema.index({ "tenant": 1 })',
  });
  await model.collection.createIndex({ tenant: 1 });
  expect(await repo.explain(query)).toMatchObject({
    server: ['scan the index tenant_1', 'filter on tenant', ...grouping],
    index: null,
  });
  const hooked = await seeded(new Schema(SALE).plugin(droppingAfterwards), SALES);
  expect((await hooked.repo.explain(query)).local).toEqual(["run the model's find middleware", ...grouping]);
});

test('byDate of a field of text warns', async () => {
  const [repo, warnings] = [new MongooseRepository(mongo.model({ at: String })), collectWarnings()];
  await repo.create({ at: '2026-01-01T10:00:00Z' });
  expect(await repo.aggregate({ groupBy: { day: byDate('at', 'day') } })).toEqual([{ day: null }]);
  expect(warnings).toContainEqual({
    code: 'LIVEREPO_DATE_FORMAT',
    message: expect.stringContaining('"at" holds text'),
  });
});
