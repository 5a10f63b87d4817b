import { gt, listed, many, one } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { collect, failure, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const itemSchema = (options) =>
  new mongoose.Schema({ _id: String, n: Number, parent: String, list: [String] }, options).index({ n: 1, _id: 1 });

async function seeded(records, schema = itemSchema()) {
  const model = mongo.model(schema);
  await model.init();
  await model.collection.insertMany(records.map(({ id, ...fields }) => ({ _id: id, ...fields })));
  return { model, repo: closing(new MongooseRepository(model)) };
}

test('concurrent gets go out as one query, and nothing is cached', async () => {
  const { repo, model } = await seeded(numbered(100));
  const commands = mongo.commandsOn(model);
  const wanted = [...range(100).map(idOf), idOf(0)];
  const records = await Promise.all(wanted.map((id) => repo.get(id)));
  expect(ids(records)).toEqual(wanted);
  expect(records[0]).not.toBe(records[100]);
  expect(commands.map(({ name }) => name)).toEqual(['find']);
  await model.collection.deleteOne({ _id: idOf(0) });
  expect(await repo.get(idOf(0))).toBeNull();
});

test('a level of include is one query for 1,000 parents, and fetches only the children that it keeps', async () => {
  const parents = await seeded(numbered(1000, (n) => ({ parent: idOf(n * 5), list: [idOf(n), idOf(n + 1)] })));
  const children = await seeded(numbered(5000, (n) => ({ parent: idOf(n % 1000) })));
  const commands = mongo.commandsOn(children.model);
  let fetched = 0;
  const countReply = ({ commandName, reply }) =>
    (fetched += commandName === 'aggregate' ? reply.cursor.firstBatch.length : 0);
  mongo.client.getClient().on('commandSucceeded', countReply);
  const include = {
    single: one(children.repo, 'parent'),
    latest: many(children.repo, 'parent', { orderBy: { n: 'desc' }, limit: 2 }),
  };
  const records = await parents.repo.find({ include });
  mongo.client.getClient().off('commandSucceeded', countReply);
  expect(records[7]).toMatchObject({ single: { n: 35 }, latest: [{ n: 4007 }, { n: 3007 }] });
  expect([
    commands
      .splice(0)
      .map(({ name }) => name)
      .sort(),
    fetched,
  ]).toEqual([['aggregate', 'find'], 2000]);

  await parents.repo.find({ include: { members: listed(children.repo, 'list') } });
  await parents.repo.find({ include: { all: many(children.repo, 'parent') } });
  expect(commands.map(({ name }) => name)).toEqual(['find', 'find']);
});

describe.for([
  ['without middleware', itemSchema],
  ['with middleware', () => itemSchema().pre('find', () => {})],
])('a stream %s', ([, schema]) => {
  const query = { orderBy: { n: 'desc' } };

  test('leaves no cursor on the server after a break, an abort or close()', async () => {
    const { repo, model } = await seeded(numbered(2500), schema());
    const controller = new AbortController();
    const streams = [repo.stream(query), repo.stream(query, { signal: controller.signal }), repo.stream(query)];
    await Promise.all(streams.map(next));
    await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(3);
    const justStarted = repo.stream(query);
    void justStarted.next();
    await Promise.all([streams[0].return(), justStarted.return(), controller.abort(), repo.close()]);
    await expect.poll(() => mongo.cursorsOn(model)).toEqual([]);
    await expect.poll(() => mongo.client.getClient().s.activeCursors?.size ?? 0).toBe(0);
  });

  test('goes on where it was when the server kills its cursor', async () => {
    const { repo, model } = await seeded(
      numbered(4500, (n) => ({ n: n % 7 })),
      schema(),
    );
    const bounded = { ...query, offset: 10, limit: 4400 };
    const seen = [];
    for await (const { id } of repo.stream(bounded)) {
      if (seen.push(id) !== 500) continue;
      let cursors;
      await expect.poll(async () => (cursors = await mongo.cursorsOn(model))).toHaveLength(1);
      const reply = await mongo.otherClient.db.command({ killCursors: model.collection.name, cursors });
      expect(reply.cursorsKilled).toHaveLength(1);
    }
    expect(seen).toEqual(ids(await repo.find(bounded)));
  });
});

test('a long stream asks for larger batches only while its documents are small', async () => {
  const sizesOf = async (records) => {
    const { repo, model } = await seeded(records);
    const commands = mongo.commandsOn(model);
    expect(await collect(repo.stream())).toHaveLength(records.length);
    return commands.map(({ command }) => command.batchSize);
  };
  expect(await sizesOf(numbered(8500))).toEqual([1000, 1000, 2000, 4000, 4000]);
  expect(await sizesOf(numbered(2500, () => ({ parent: 'x'.repeat(1100) })))).toEqual([1000, 1000, 1000]);
});

test.for(['asc', 'desc'])('a deep page reads only its own part of the index, %s', async (direction) => {
  const { repo, model } = await seeded(numbered(3000, (n) => ({ n: n >> 2 })));
  for (const orderBy of [{ n: direction }, { id: direction }]) {
    const { next: after } = await repo.page({ orderBy, limit: 1500 });
    const commands = mongo.commandsOn(model);
    await repo.page({ orderBy, limit: 10, after });
    const { find, filter, sort, limit } = commands[0].command;
    const explain = { explain: { find, filter, sort, limit }, verbosity: 'executionStats' };
    const { executionStats } = await mongo.otherClient.db.command(explain);
    expect(Math.max(executionStats.totalKeysExamined, executionStats.totalDocsExamined)).toBeLessThan(50);
  }
});

test("large reads keep the schema's read preference and read concern", async () => {
  const concerned = await seeded(numbered(50), itemSchema({ readConcern: { level: 'majority' } }));
  const spread = await seeded(numbered(50), itemSchema({ read: 'secondaryPreferred' }));
  const commands = [concerned, spread].map(({ model }) => mongo.commandsOn(model));
  for (const { repo } of [concerned, spread]) await Promise.all([repo.find(), collect(repo.stream())]);
  expect(commands).toMatchObject([
    Array(2).fill({ command: { readConcern: { level: 'majority' } } }),
    Array(2).fill({ command: { $readPreference: { mode: 'secondaryPreferred' } } }),
  ]);
});

test('a large read is tried again after a dropped connection, and a denial is reported', async () => {
  const { model } = await seeded(numbered(50));
  const appName = uniqueName();
  const connection = await mongoClient(mongo.uri(), { appName }).asPromise();
  const repo = closing(new MongooseRepository(connection.model(model.modelName, itemSchema(), model.collection.name)));
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], closeConnection: true });
  expect(await repo.find({ where: { n: gt(9) } })).toHaveLength(40);
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], errorCode: 13 });
  expect(await failure(repo.find())).toMatchObject({ code: 'permission-denied', cause: { code: 13 } });
});

async function ownClient(model, schema = itemSchema(), options = {}) {
  const appName = uniqueName();
  const connection = await mongoClient(mongo.uri(), { appName, monitorCommands: true, ...options }).asPromise();
  const repo = closing(new MongooseRepository(connection.model(model.modelName, schema, model.collection.name)));
  return { appName, connection, repo };
}

test('a large read is tried again when the server meets a time limit of its own', async () => {
  const { appName, repo } = await ownClient((await seeded(numbered(50))).model);
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], errorCode: 262 });
  expect(await repo.find()).toHaveLength(50);
});

test.for([
  ['without middleware', itemSchema],
  [
    'with a hook that asks for a secondary',
    () =>
      itemSchema().pre('find', function () {
        this.read('secondaryPreferred');
      }),
  ],
])('a bulk write finds its matches on the primary, %s', async ([, schema]) => {
  const { model } = await seeded(numbered(50));
  const { connection } = await ownClient(model, schema(), { readPreference: 'secondaryPreferred' });
  // A schema has to see each record, so they are listed first.
  const repo = closing(new MongooseRepository(connection.model(model.modelName), { schema: z.looseObject({}) }));
  const commands = mongo.commandsOn(model, connection);
  expect(await repo.updateMany({ where: { n: gt(47) } }, { parent: 'a' })).toBe(2);
  const modes = commands.filter(({ name }) => name === 'find').map(({ command }) => command.$readPreference?.mode);
  expect(modes.length).toBeGreaterThan(0);
  expect(modes.filter((mode) => mode?.startsWith('secondary'))).toEqual([]);
});

describe.for([
  ['without middleware', itemSchema],
  ['with a pre hook', () => itemSchema().pre('find', () => {})],
  ['with a post hook', () => itemSchema().post('find', () => {})],
])("the server's work stops with a read that is given up, %s", ([, schema]) => {
  test.for([
    ['find', (repo, options) => repo.find({}, options)],
    ['get', (repo, options) => Promise.all([repo.get('a', options), repo.get('b', options)])],
    ['count', (repo, options) => repo.count({}, options)],
    ['stream', (repo, options) => repo.stream({}, options).next()],
  ])('%s', async ([, read]) => {
    const [{ model }, name] = [await seeded(numbered(1)), uniqueName()];
    // Counting to a billion keeps the server busy for minutes, before the view has its first document.
    const unwound = ['a', 'b', 'c'].flatMap((key) => [
      { $set: { [key]: { $range: [0, 1000] } } },
      { $unwind: `$${key}` },
    ]);
    const pipeline = [...unwound, { $group: { _id: { $toString: '$a' }, n: { $sum: '$c' } } }];
    await mongo.client.db.createCollection(name, { viewOn: model.collection.name, pipeline });
    const view = mongo.client.model(name, schema().set('autoIndex', false).set('autoCreate', false), name);
    const admin = mongo.otherClient.getClient().db('admin');
    const isOnView = { $or: [{ 'command.find': name }, { 'command.aggregate': name }] };
    const running = () => admin.aggregate([{ $currentOp: {} }, { $match: isOnView }]).toArray();
    onTestFinished(async () => {
      for (const { opid } of await running()) await admin.command({ killOp: 1, op: opid });
    });

    const controller = new AbortController();
    const failed = failure(read(closing(new MongooseRepository(view)), { signal: controller.signal }));
    await expect.poll(running).not.toEqual([]);
    controller.abort();
    expect(await failed).toMatchObject({ name: 'AbortError' });
    await expect.poll(running).toEqual([]);
  });
});

test('a connection that was never opened is named, and one that opens later is waited for', async () => {
  const connection = mongoose.createConnection();
  const repo = closing(
    new MongooseRepository(connection.model('Late', itemSchema({ autoIndex: false }), uniqueName())),
  );
  const error = await failure(repo.find({}, { timeout: 50 }));
  expect(error).toMatchObject({ code: 'unavailable', message: expect.stringMatching(/^Late\.find: .*not opened/) });
  const waiting = Promise.all([repo.create({ id: 'a' }), repo.waitFor({})]);
  await connection.openUri(mongo.uri());
  expect(ids(await waiting)).toEqual(['a', 'a']);
  await connection.close();
  expect(await failure(repo.get('a'))).toMatchObject({ code: 'unavailable', message: expect.stringMatching(/closed/) });
});
