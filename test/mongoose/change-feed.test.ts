import { between, gt } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { brief, byId, failure, fold, follow, idOf, ids, numbered, range } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const schema = () => new mongoose.Schema({ _id: String, n: Number, note: String });
const repoOn = (connection, { modelName, collection }) =>
  closing(new MongooseRepository(connection.model(`${modelName}${uniqueName()}`, schema(), collection.name)));

async function seeded(records, options = {}) {
  const [model, appName] = [mongo.model(schema()), uniqueName()];
  const other = repoOn(mongo.otherClient, model);
  await other.createMany(records);
  const connection = await mongoClient(mongo.uri(), { appName, monitorCommands: true, ...options }).asPromise();
  return { model, other, connection, appName, repo: repoOn(connection, model) };
}

async function converged(watch, other) {
  const expected = byId(await other.find());
  await expect.poll(() => watch.error ?? fold(watch.values)).toEqual(expected);
}

test('fifty watchers on a pool of five share one change stream, which ends with the last', async () => {
  const { model, other, connection } = await seeded(numbered(1), { maxPoolSize: 5, waitQueueTimeoutMS: 900 });
  const repos = range(5).map(() => repoOn(connection, model));
  const watches = range(50).map((n) => follow(repos[n % 5].watch({ where: { n: gt(n) } })));
  await Promise.all(watches.map((watch) => watch.until({ type: 'ready' })));
  await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(1);
  expect(await repos[0].count()).toBe(1);

  await Promise.all(watches.slice(1).map(({ iterator }) => iterator.return()));
  await other.create({ id: 'new', n: 99 });
  await watches[0].until('new', ({ id }) => id);
  await repos[0].close();
  await expect.poll(() => mongo.cursorsOn(model)).toEqual([]);
});

test('a window follows changes without reading again while it knows its next record', async () => {
  const { model, other, connection, repo } = await seeded(numbered(100));
  const top = follow(repo.live({ where: { n: between(0, 1000) }, orderBy: { n: 'desc' }, limit: 2 }));
  await top.until([idOf(99), idOf(98)], ids);
  const commands = mongo.commandsOn(model, connection);
  await other.create({ id: 'new', n: 500 });
  await other.delete(idOf(99));
  await other.update(idOf(98), { n: 2000 });
  await other.update(idOf(3), { n: 400 });
  await top.until(['new', idOf(3)], ids);
  expect(commands.filter(({ name }) => name === 'find')).toEqual([]);
});

test.for([
  ['a dropped connection', { closeConnection: true }],
  ['a killed cursor', { errorCode: 43 }],
  ['an interrupted operation', { errorCode: 11601 }],
  ['lost history', { errorCode: 286 }],
])('after %s, a watch gives just the difference', async ([, fault]) => {
  const { model, other, repo, appName } = await seeded(numbered(3));
  const watch = follow(repo.watch());
  await watch.until({ type: 'ready' });
  await mongo.failCommand(appName, { times: 3 }, { failCommands: ['getMore', 'aggregate'], ...fault });
  await other.delete(idOf(0));
  await other.update(idOf(1), { n: 9 });
  await converged(watch, other);
  await other.create({ id: 'new' });
  await converged(watch, other);
  expect(brief(watch.values.slice(4)).sort()).toEqual(['added new', `changed ${idOf(1)}`, `removed ${idOf(0)}`]);
  await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(1);
});

test.for([
  ['a denial', 13, 'permission-denied'],
  ['a failure that every new stream meets', 280, 'internal'],
])('%s ends the watch instead of looping', async ([, errorCode, code]) => {
  const { repo, appName } = await seeded([]);
  await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['aggregate'], errorCode });
  expect(await failure(repo.watch().next())).toMatchObject({ code });
});

test('the first read does not wait for the stream, and is made again if the stream has to start later', async () => {
  const { other, repo, appName, connection } = await seeded(numbered(1));
  const answered = [];
  for (const event of ['commandSucceeded', 'commandFailed'])
    connection.getClient().on(event, ({ commandName }) => answered.push(commandName));
  await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['aggregate'], errorCode: 11601 });
  const live = follow(repo.live());
  await expect.poll(() => answered).toEqual(expect.arrayContaining(['find', 'aggregate']));
  await other.create({ id: 'new' });
  expect(live.values).toEqual([]);

  await mongo.failCommand(appName, 'off', {});
  await expect.poll(() => live.values.map(ids)).toEqual([[idOf(0), 'new'].sort()]);
});

test('a query that has ended is not kept in memory by a request that goes unanswered', async () => {
  const { repo, appName } = await seeded([]);
  async function openAndEnd() {
    const options = { onStatus() {} };
    const live = repo.live({}, options);
    await live.next();
    const block = { blockConnection: true, blockTimeMS: 10_000 };
    await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['killCursors', 'killSessions'], ...block });
    await live.return();
    return new WeakRef(options);
  }
  const options = await openAndEnd();
  await expect.poll(() => (globalThis.gc(), options.deref() === undefined), { timeout: 2000 }).toBe(true);
});

test.for(['drop', 'rename'])('a watch follows the name of its collection through a %s', async (action) => {
  const { model, other, repo } = await seeded(numbered(2));
  const watch = follow(repo.watch());
  await watch.until({ type: 'ready' });
  const collection = mongo.otherClient.db.collection(model.collection.name);
  await (action === 'drop' ? collection.drop() : collection.rename(uniqueName()));
  await converged(watch, other);
  await other.create({ id: 'new' });
  await converged(watch, other);

  const replacement = mongo.otherClient.db.collection(uniqueName());
  await replacement.insertOne({ _id: 'swapped' });
  await replacement.rename(model.collection.name, { dropTarget: true });
  await expect.poll(() => Object.keys(fold(watch.values))).toEqual(['swapped']);
});

test('closing the connection ends its live queries with an error', async () => {
  const { repo, connection } = await seeded([]);
  const live = follow(repo.live());
  await live.until([]);
  await connection.close();
  await live.ended;
  expect(live.error).toMatchObject({ code: 'unavailable', message: expect.stringContaining('closed') });
});

test('a document that cannot be decoded harms no live query that does not show it', async () => {
  const { model, other, repo } = await seeded(numbered(1));
  const live = follow(repo.live({ select: ['n'] }));
  await live.until([idOf(0)], ids);
  const note = new mongoose.mongo.BSONRegExp('(?P<name>a)++');
  await mongo.otherClient.db.collection(model.collection.name).insertOne({ _id: 'odd', n: 1, note, extra: note });
  await other.create({ id: 'plain' });
  await live.until(['odd', 'plain', idOf(0)], ids);
});

test('a record whose id is stored as text is followed, also through its migration to an ObjectId', async () => {
  const model = mongo.model({ n: Number });
  const [repo, _id] = [closing(new MongooseRepository(model)), new mongoose.Types.ObjectId()];
  const id = _id.toHexString();
  await model.collection.insertOne({ _id: id, n: 1 });
  const [one, all] = [follow(repo.liveOne(id)), follow(repo.live())];
  const both = (n) => Promise.all([one.until({ id, n }), all.until([{ id, n }])]);
  await both(1);
  await model.collection.updateOne({ _id: id }, { $set: { n: 2 } });
  await both(2);
  await model.collection.insertOne({ _id, n: 3 });
  await both(3);
  await model.collection.deleteOne({ _id: id });
  await model.collection.insertOne({ n: 4 });
  await all.until([3, 4], (records) => records.map(({ n }) => n));
  expect(one.last()).toEqual({ id, n: 3 });
});

test('a live query on a time series says why it cannot work', async () => {
  const model = mongo.model({ at: Date }, { timeseries: { timeField: 'at' } });
  await model.init();
  const error = await failure(closing(new MongooseRepository(model)).live().next());
  expect(error).toMatchObject({ code: 'unsupported', message: expect.stringContaining('time series') });
});
