import { AsyncLocalStorage } from 'node:async_hooks';
import { append, appendUnique, batch, everything, increment, serverTime, unset, without } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure, ids, range } from '../support/consumers.js';
import { emptySaveHook, modelsOn } from '../support/models.js';
import { mongoClient, useMongo } from '../support/servers.js';

const mongo = useMongo();
const open = modelsOn(mongo);
const FIELDS = { name: String, n: Number, at: Date, tags: [String], lines: [{ sku: String }] };
const documents = ['a', 'b', 'c'].map((_id) => ({ _id, name: 'x', n: 1, tags: ['x'], lines: [] }));
const names = (commands) => commands.splice(0).map(({ name }) => name);
const codes = (outcomes) => outcomes.map(({ reason }) => reason?.code ?? reason?.message ?? 'done');

test('on a model with no hooks, each of these writes is one command', async () => {
  const { repo, model } = await open(FIELDS, { documents });
  const commands = mongo.commandsOn(model);
  const lists = [append('y'), appendUnique('y', 'z'), without('y')].map((tags) => ({ tags }));
  const patches = [...lists, { lines: append({ sku: 's' }) }, { name: 'y', n: increment(1), at: serverTime() }];
  const writes = [
    ...patches.flatMap((patch) => [
      () => repo.update('a', patch, { where: { id: 'a' } }),
      () => repo.merge('a', patch),
      () => batch((b) => b.merge(repo, 'a', patch)),
    ]),
    () => repo.merge('new', { n: increment(1) }),
    () => repo.updateMany({ where: everything() }, { name: 'z' }),
    () => repo.delete('b'),
    () => repo.delete('c', { where: { n: 1 } }),
    () => repo.deleteMany({ where: { name: 'z' } }),
  ];
  const counts = [];
  for (const write of writes) counts.push(await write().then(() => names(commands).length));
  expect(counts).toEqual(writes.map(() => 1));
  expect(await repo.count()).toBe(0);
});

test('an update that changes nothing leaves updatedAt and the version as they are', async () => {
  const model = mongo.model(new mongoose.Schema({ _id: String, ...FIELDS }, { timestamps: true }));
  const stored = { ...documents[0], createdAt: new Date(1), updatedAt: new Date(1), __v: 0 };
  await model.collection.insertOne(stored);
  const repo = new MongooseRepository(model);
  for (const patch of [{ name: 'x', n: 1 }, { at: unset() }, { n: increment(0) }, { tags: ['x'] }])
    await repo.update('a', patch);
  expect(await model.collection.findOne()).toEqual(stored);

  const commands = mongo.commandsOn(model);
  const changing = [
    { name: 'x', n: 2 },
    { tags: ['x', 'y'] },
    { tags: appendUnique('x', 'z') },
    { tags: without('x') },
  ];
  for (const patch of changing) expect((await repo.update('a', patch)).updatedAt).not.toEqual(stored.updatedAt);
  expect(names(commands)).toEqual(changing.map(() => 'findAndModify'));
});

test('a record that merge makes with an array starts at version 1, in one command', async () => {
  const { repo, model } = await open(FIELDS);
  const commands = mongo.commandsOn(model);
  await repo.merge('a', { tags: ['x'] });
  expect(names(commands)).toEqual(['update']);
  expect(await model.collection.findOne()).toEqual({ _id: 'a', tags: ['x'], lines: [], __v: 1 });
});

test('with a save hook, a change takes the two commands of load and save', async () => {
  const { repo, model } = await open(FIELDS, { documents, hooks: emptySaveHook });
  const commands = mongo.commandsOn(model);
  await repo.update('a', { n: increment(1) });
  await repo.set('a', { n: 5 });
  await repo.modify('a', () => ({ n: 6 }));
  expect(names(commands)).toEqual(range(3).flatMap(() => ['find', 'findAndModify']));
});

test('a write fetches only what its caller selects', async () => {
  const { repo, model } = await open(FIELDS, { documents });
  const commands = mongo.commandsOn(model);
  expect(await repo.update('a', { n: 2 }, { select: ['n'] })).toEqual({ id: 'a', n: 2 });
  expect(commands.map(({ command }) => Object.keys(command.fields).filter((name) => name !== '_id'))).toEqual([['n']]);
});

test('an updateMany also reaches the matches that its one command must leave out', async () => {
  const odd = [{ _id: 'd', n: null }, { _id: 'e' }];
  const { repo } = await open(FIELDS, { documents: [...documents, ...odd] });
  expect(await repo.updateMany({ where: everything() }, { n: increment(1) })).toBe(5);
  expect((await repo.find()).map(({ n }) => n)).toEqual([2, 2, 2, 1, 1]);
});

test('a bulk command that runs out of time names the way to write in steps', async () => {
  const { model } = await open(FIELDS, { documents });
  const client = await mongoClient(mongo.uri(), { appName: model.modelName }).asPromise();
  const repo = new MongooseRepository(client.model(model.modelName, model.schema, model.modelName), { timeout: 1000 });
  await repo.deleteMany({ where: { name: 'nobody' } }, { timeout: 30_000 });
  await mongo.failCommand(
    model.modelName,
    { times: 1 },
    { failCommands: ['delete'], blockConnection: true, blockTimeMS: 2000 },
  );
  const error = await failure(repo.deleteMany({ where: everything() }));
  expect(error).toMatchObject({
    code: 'timeout',
    outcomeUnknown: true,
    message: expect.stringContaining('onProgress'),
  });
});

test.for([
  ['flat', {}],
  ['nested', FIELDS],
])('creates that are made together on a %s model are one insert', async ([, fields]) => {
  const { repo, model } = await open({ ...fields, n: { type: Number, min: 0 } });
  const commands = mongo.commandsOn(model);
  const records = await Promise.all(range(50).map((n) => repo.create({ id: `r${n}`, n })));
  expect(records.map(({ n }) => n)).toEqual(range(50));
  expect(names(commands)).toEqual(['insert']);
});

test('of creates that are made together, only the guilty fail, each as it would alone', async () => {
  const { repo } = await open(
    { name: { type: String, unique: true }, n: { type: Number, min: 0 } },
    { documents: [documents[0]] },
  );
  const aborting = new AbortController();
  const creating = [
    repo.create({ id: 'b', name: 'b' }),
    repo.create({ id: 'a', name: 'other' }),
    repo.create({ id: 'c', name: 'x' }),
    repo.create({ id: 'd', name: 'd', n: -1 }),
    repo.create({ id: 'e', name: 'e' }, { signal: aborting.signal }),
    repo.create({ id: 'f', name: 'f' }),
  ];
  aborting.abort(new Error('gave up'));
  const outcomes = await Promise.allSettled(creating);
  expect(codes(outcomes)).toEqual(['done', 'conflict', 'conflict', 'invalid', 'gave up', 'done']);
  expect(outcomes.slice(1, 3).map(({ reason }) => reason.cause.keyPattern)).toEqual([{ _id: 1 }, { name: 1 }]);
  expect(ids(await repo.find())).toEqual(['a', 'b', 'f']);
});

test('a create in a transaction does not travel with one outside', async () => {
  const { repo } = await open({});
  let start;
  const started = new Promise((resolve) => (start = resolve));
  const outside = started.then(() => repo.create({ id: 'kept' }));
  const undone = transaction(mongo.client, async () => {
    start();
    await repo.create({ id: 'undone' });
    throw new Error('undo');
  });
  expect(codes(await Promise.allSettled([outside, undone]))).toEqual(['done', 'undo']);
  expect(ids(await repo.find())).toEqual(['kept']);
});

test.for(['validate', 'save'])(
  'the %s hooks of creates that are made together run in their own contexts',
  async (name) => {
    const callers = new AsyncLocalStorage();
    const hooks = (schema) =>
      schema.pre(name, function () {
        this.name = callers.getStore();
      });
    const { repo } = await open({ name: String }, { hooks });
    await Promise.all(['a', 'b'].map((id) => callers.run(id, () => repo.create({ id }))));
    expect(await repo.find()).toEqual(['a', 'b'].map((id) => ({ id, name: id })));
  },
);

test.for([
  ['no hooks', () => {}],
  ['a save hook', emptySaveHook],
  ['a find hook', (schema) => schema.pre('find', () => {})],
])('with %s, writes look for their records on the primary, whatever reads prefer', async ([, hooks]) => {
  const { model } = await open(FIELDS, { documents, hooks });
  const client = await mongoClient(mongo.uri(), {
    readPreference: 'secondaryPreferred',
    monitorCommands: true,
  }).asPromise();
  const repo = new MongooseRepository(client.model(model.modelName, model.schema, model.modelName));
  const commands = mongo.commandsOn(model, client);
  const stepwise = { onProgress() {} };
  await repo.updateMany({ where: { name: 'x' } }, { n: increment(1) }, stepwise);
  await repo.modify('a', (record) => ({ ...record, n: 9 }));
  await repo.set('b', { n: 9 });
  await repo.deleteMany({ where: { n: 9 } }, stepwise);
  const modes = commands
    .filter(({ name }) => name === 'find')
    .map(({ command }) => command.$readPreference?.mode ?? 'primary');
  expect(new Set(modes.map((mode) => mode.replace('primaryPreferred', 'primary')))).toEqual(new Set(['primary']));
});

test('a write concern of 0 in the schema neither doubles an increment nor hides a conflict', async () => {
  for (const hooks of [() => {}, emptySaveHook]) {
    const { repo } = await open({ n: Number }, { hooks, documents, schemaOptions: { writeConcern: { w: 0 } } });
    expect((await repo.update('a', { n: increment(1) })).n).toBe(2);
    expect(await failure(repo.create({ id: 'a' }))).toMatchObject({ code: 'conflict' });
    expect(await repo.take('b')).toMatchObject({ id: 'b' });
    expect(await repo.deleteMany({ where: everything() })).toBe(2);
  }
});
