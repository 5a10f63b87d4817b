import { count, eachOf } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure, follow, ids, next } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';

const mongo = useMongo();
const { Schema, Types } = mongoose;
const { Long, UUID } = mongoose.mongo;

async function seeded(schema, documents) {
  const model = mongo.model(schema);
  if (documents.length > 0) await model.collection.insertMany(documents);
  return { model, repo: closing(new MongooseRepository(model)) };
}

const BY_ELEMENT = { groupBy: { key: eachOf('list') }, compute: { size: count() } };
const pairs = (rows) => rows.map(({ key, size }) => [key, size]);

async function expectGroups(repo, expected) {
  expect(pairs(await repo.aggregate(BY_ELEMENT))).toEqual(expected);
  expect(pairs(await next(closing(repo.liveAggregate(BY_ELEMENT))))).toEqual(expected);
}

const HEX = ['a'.repeat(24), 'b'.repeat(24)];
const UUIDS = ['11111111-1111-4111-8111-111111111111', '22222222-2222-4222-8222-222222222222'];

test.for([
  ['ObjectIds', Schema.Types.ObjectId, HEX.map((hex) => new Types.ObjectId(hex)), HEX],
  ['UUIDs', Schema.Types.UUID, UUIDS.map((text) => new UUID(text)), UUIDS],
  ['dates', Date, [new Date(1), new Date(2)], [new Date(1), new Date(2)]],
  ['bigints', BigInt, [Long.fromBigInt(2n ** 60n), Long.fromBigInt(2n ** 60n + 1n)], [2n ** 60n, 2n ** 60n + 1n]],
  ['numbers', Number, [0, 1.5], [0, 1.5]],
])('eachOf groups %s in one pipeline, and skips nulls', async ([, type, [a, b], keys]) => {
  const { model, repo } = await seeded({ list: [type] }, [{ list: [b, a, null, a] }, { list: [b] }, { list: [null] }]);
  const commands = mongo.commandsOn(model);
  await repo.aggregate(BY_ELEMENT);
  expect(commands.map(({ name }) => name)).toEqual(['aggregate']);
  await expectGroups(repo, [
    [keys[0], 1],
    [keys[1], 2],
  ]);
});

test('eachOf takes two stored forms of one value for one element', async () => {
  const id = new Types.ObjectId(HEX[0]);
  for (const type of [String, Schema.Types.ObjectId, Schema.Types.Mixed]) {
    const { repo } = await seeded({ list: [type] }, [{ list: [id, HEX[0], { odd: 1 }, ['odd']] }, { list: id }]);
    await expectGroups(repo, [[HEX[0], 1]]);
  }
  const { repo } = await seeded({ list: [Schema.Types.UUID] }, [{ list: [new UUID(UUIDS[0]), UUIDS[0]] }]);
  await expectGroups(repo, [[UUIDS[0], 1]]);
});

test('eachOf follows an element that another client changes in place', async () => {
  const { model, repo } = await seeded({ list: [String] }, [{ list: ['a', 'b'] }]);
  const live = follow(repo.liveAggregate(BY_ELEMENT));
  await live.until(
    [
      ['a', 1],
      ['b', 1],
    ],
    pairs,
  );
  await model.collection.updateOne({}, { $set: { 'list.0': 'b' } });
  await live.until([['b', 1]], pairs);
  await model.collection.updateOne({}, [{ $set: { list: [] } }]);
  await live.until([], pairs);
});

test('eachOf sees what the find hooks show, and keeps texts apart under a collation', async () => {
  const documents = () => [{ list: ['a', 'A', 'secret'] }, { list: ['a', 'gone'], isDeleted: true }];
  const schema = (options) =>
    new Schema({ list: [String], isDeleted: Boolean }, options).pre('find', function () {
      this.where({ isDeleted: { $ne: true } });
    });
  for (const options of [{}, { collation: { locale: 'en', strength: 1 } }])
    await expectGroups((await seeded(schema(options), documents())).repo, [
      ['A', 1],
      ['a', 1],
      ['secret', 1],
    ]);
  const masking = schema().post('find', (found) => found.forEach(({ list }) => list.pull('secret')));
  await expectGroups((await seeded(masking, documents())).repo, [
    ['A', 1],
    ['a', 1],
  ]);
});

test.for([
  ['hidden', { type: [String], select: false }],
  ['hidden', [{ type: String, select: false }]],
  ['not an array', String],
  ['not an array', { type: Map, of: String }],
  ['objects or arrays', [{ sku: String }]],
  ['objects or arrays', [[Number]]],
])('eachOf refuses a field: %s', async ([words, list]) => {
  const { repo } = await seeded({ list }, []);
  expect(await failure(repo.aggregate(BY_ELEMENT))).toMatchObject({
    code: 'invalid',
    message: expect.stringContaining(words),
  });
});

test('pages go back through find hooks, and end where those leave nothing', async () => {
  const schema = new Schema({ _id: Number })
    .pre('find', function () {
      this.where({ _id: { $ne: 3 } });
    })
    .post('find', (found) => void found.splice(0, Infinity, ...found.filter(({ _id }) => _id !== 0 && _id !== 6)));
  const { repo } = await seeded(
    schema,
    [0, 1, 2, 3, 4, 5, 6].map((_id) => ({ _id })),
  );
  const query = { limit: 2, previous: true };
  const first = await repo.page(query);
  const second = await repo.page({ ...query, after: first.next });
  expect([ids(first.items), first.previous, ids(second.items), second.next]).toEqual([
    ['1', '2'],
    null,
    ['4', '5'],
    null,
  ]);
  expect(await repo.page({ ...query, before: second.previous })).toEqual(first);
});

test('a page costs one read, and one record more with a way back', async () => {
  const { model, repo } = await seeded(
    { _id: Number },
    [0, 1, 2, 3, 4].map((_id) => ({ _id })),
  );
  const commands = mongo.commandsOn(model);
  const limits = () =>
    commands
      .splice(0)
      .map(({ command }) => command.limit)
      .sort();
  const { next: after } = await repo.page({ limit: 2, previous: true });
  await repo.page({ limit: 2, after });
  expect(limits()).toEqual([3, 3]);
  await repo.page({ limit: 2, after, previous: true });
  expect(limits()).toEqual([1, 3]);
});

test.for([[[null, 1]], [[[1], 2]]])('a page with a way back refuses the sort value %j', async ([any]) => {
  const { repo } = await seeded({ any: Schema.Types.Mixed }, [{ any }]);
  const error = await failure(repo.page({ orderBy: { any: 'asc' }, limit: 2, previous: true }));
  expect(error).toMatchObject({ code: 'invalid', issues: [{ path: 'any' }] });
});
