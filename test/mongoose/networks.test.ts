import { once } from 'node:events';
import { batch, gt, increment, sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { SILENCE } from '../../src/mongoose/connection/silence.js';
import { collect, failure, follow, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { freeze } from '../support/freeze.js';
import { withField } from '../support/relay.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';
import { FIELDS, seederOn } from './seeder.js';

const mongo = useMongo();
const seeded = seederOn(mongo);
const TOP = { orderBy: { n: 'desc' }, limit: 1 };

async function named(options = {}) {
  const appName = uniqueName();
  return { appName, client: await mongoClient(mongo.uri(), { appName, ...options }).asPromise() };
}

/** A live top record, and a way to empty its window so that it must read again. */
async function liveTop(client) {
  const { repo, model } = await seeded(client, numbered(30));
  const statuses = [];
  const top = follow(repo.live(TOP, { onStatus: (status) => statuses.push(status) }));
  await top.until([idOf(29)], ids);
  const starve = () => mongo.otherClient.db.collection(model.collection.name).deleteMany({ n: { $gt: 5 } });
  return { top, statuses, starve };
}

describe('with short limits on silence', () => {
  const usual = { ...SILENCE };
  beforeEach(() => void Object.assign(SILENCE, { suspect: 1200, giveUp: 1500 }));
  afterEach(() => void Object.assign(SILENCE, usual));

  test('a burst that takes longer than the limit to arrive still gets through', async () => {
    const { proxy, client } = await mongo.viaProxy();
    const { repo, other } = await seeded(client, []);
    const statuses = [];
    const live = follow(repo.live({ select: ['n'] }, { onStatus: (status) => statuses.push(status) }));
    await live.until([]);
    proxy.throttle(400_000);
    await other.createMany(numbered(700, () => ({ note: 'x'.repeat(1500) })));
    await live.until(700, (records) => records.length);
    await expect.poll(() => statuses.slice(-2)).toEqual(['reconnecting', 'live']);
  });

  test('a read of a live query whose socket goes silent is reported, and made again', async () => {
    const { proxy, client } = await mongo.viaProxy();
    const { top, statuses, starve } = await liveTop(client);
    proxy.silenceAt(withField('find'));
    await starve();
    await top.until([idOf(5)], ids);
    await expect.poll(() => statuses.slice(-2)).toEqual(['reconnecting', 'live']);
  });

  test('a change stream whose socket goes silent is replaced', async () => {
    const { proxy, client } = await mongo.viaProxy();
    const { top, statuses, starve } = await liveTop(client);
    proxy.silenceAt(withField('getMore'));
    await expect.poll(() => statuses).toContain('reconnecting');
    await starve();
    await top.until([idOf(5)], ids);
  });
});

test.for(['hello', 'find', 'getMore'])('a process that stalls during a %s does not blame the server', async (name) => {
  const usual = { ...SILENCE };
  onTestFinished(() => void Object.assign(SILENCE, usual));
  SILENCE.giveUp = 3000;
  const { client } = await named({ monitorCommands: true });
  const { repo, other } = await seeded(client, numbered(1));
  const sent = [];
  client.getClient().on('commandStarted', ({ commandName }) => {
    const isFirst = commandName === name && !sent.includes(name);
    sent.push(commandName);
    if (isFirst) freeze(SILENCE.giveUp + 600);
  });
  const top = follow(repo.live(TOP, { timeout: 30_000 }));
  await top.until([idOf(0)], ids);
  await other.create({ id: 'next', n: 1 });
  await top.until(['next'], ids);
  const requests = sent.filter((command) => /^(hello|aggregate|kill)/.test(command));
  expect(requests).toEqual(['hello', 'aggregate']);
});

test('after a silent hello, the next call asks again', async () => {
  const { proxy, client } = await mongo.viaProxy();
  const { repo } = await seeded(client, numbered(30));
  proxy.silenceAt((chunk) => withField('hello')(chunk) && chunk.includes(client.name));
  const deleteOne = (options) => batch((b) => b.delete(repo, idOf(0)), options);
  expect(await failure(deleteOne({ timeout: 300 }))).toMatchObject({ code: 'timeout' });
  await deleteOne();
  expect(await repo.find()).toHaveLength(29);
});

test('after a silent request for a unique index, a later write asks again', async () => {
  const { proxy, client } = await mongo.viaProxy();
  proxy.silenceAt(withField('createIndexes'));
  const { repo } = await seeded(client, [], new mongoose.Schema({ ...FIELDS, n: { type: Number, unique: true } }));
  const create = (id) => repo.create({ id, n: 1 }, { timeout: 1000 }).catch(({ code }) => code);
  await expect.poll(() => create('a')).not.toBe('timeout');
  expect(await create('b')).toBe('conflict');
});

test('a batch whose commit meets a silent socket lets go of its locks at the deadline', async () => {
  const { proxy, client } = await mongo.viaProxy();
  const { repo, other } = await seeded(client, numbered(2));
  proxy.silenceAt(withField('commitTransaction'));
  const both = (b) => range(2).forEach((n) => b.merge(repo, idOf(n), { n: 100 }));
  expect(await failure(batch(both, { timeout: 2000 }))).toMatchObject({ code: 'timeout', outcomeUnknown: true });
  expect(await other.update(idOf(0), { n: increment(1) }, { timeout: 20_000 })).toEqual({ id: idOf(0), n: 1 });
});

test('a change stream that breaks right after an event resumes from that event', async () => {
  const { proxy, client } = await mongo.viaProxy({ monitorCommands: true });
  const { repo, other, model } = await seeded(client, []);
  const live = follow(repo.live());
  await live.until([]);
  const [commands, tokens] = [mongo.commandsOn(model, client), []];
  client.getClient().on('commandSucceeded', ({ reply }) => {
    // The stream may start early enough to tell of the collection's creation too.
    const event = reply.cursor?.nextBatch?.find(({ operationType }) => operationType === 'insert');
    if (event && tokens.push(event._id) === 1) proxy.cut();
  });
  await other.create({ id: 'a' });
  const reopened = () => commands.find(({ name }) => name === 'aggregate')?.command.pipeline[0].$changeStream;
  await expect.poll(reopened).toBeDefined();
  expect(reopened().resumeAfter).toEqual(tokens[0]);
});

test('a healthy connection is used, though Mongoose does not tell it of heartbeats', async () => {
  const { client } = await named({ heartbeatFrequencyMS: 500 });
  await once(client.getClient(), 'serverHeartbeatSucceeded');
  const nested = client.useDb('outer').useDb(client.name);
  const { repo } = await seeded(nested, numbered(1));
  await repo.update(idOf(0), { n: 1 });
  for (let beats = 0; beats < 4; beats++) await once(client.getClient(), 'serverHeartbeatSucceeded');
  expect(await repo.update(idOf(0), { n: increment(1) })).toEqual({ id: idOf(0), n: 2 });
  expect(ids(await next(closing(repo.live())))).toEqual([idOf(0)]);
});

test.for([
  { errorCode: 133 },
  { errorCode: 150 },
  { errorCode: 16500 },
  { errorCode: 8, errorLabels: ['RetryableError'] },
])('a read of a live query that meets %j is made again', async (fault) => {
  const { client, appName } = await named();
  const { top, starve } = await liveTop(client);
  await mongo.failCommand(appName, { times: 2 }, { failCommands: ['find'], ...fault });
  await starve();
  await top.until([idOf(5)], ids);
});

test("a large read is retried where the driver's own would be", async () => {
  const { client, appName } = await named();
  const { repo } = await seeded(client, numbered(30));
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], errorCode: 262 });
  expect(await repo.find()).toHaveLength(30);
});

describe("the server's work stops", () => {
  const SLOW = { $where: 'sleep(1000) || true' };
  const working = async (appName, filter = {}) => {
    const isWork = [{ op: { $in: ['query', 'update', 'remove'] } }, { op: 'command', planSummary: { $exists: true } }];
    const pipeline = [{ $currentOp: {} }, { $match: { appName, $or: isWork, ...filter } }];
    return (await mongo.otherClient.getClient().db('admin').aggregate(pipeline).toArray()).length;
  };

  async function slowView() {
    const { client, appName } = await named();
    const { model } = await seeded(client, numbered(60));
    const name = uniqueName();
    const slow = { $function: { body: 'function () { sleep(1000); return 1 }', args: ['$n'], lang: 'js' } };
    await client.db.createCollection(name, { viewOn: model.collection.name, pipeline: [{ $set: { n: slow } }] });
    const view = client.model(name, new mongoose.Schema(FIELDS, { autoCreate: false }), name);
    return { appName, repo: closing(new MongooseRepository(view)) };
  }

  async function slowHook() {
    const { client, appName } = await named();
    const schema = new mongoose.Schema(FIELDS).pre('find', function () {
      this.where(SLOW);
    });
    return { appName, ...(await seeded(client, numbered(60), schema)) };
  }

  test.for([
    ['a find', slowView, (repo, options) => repo.find({}, options)],
    ['a merged get', slowView, (repo, options) => Promise.all(range(60).map((n) => repo.get(idOf(n), options)))],
    ['a stream', slowView, (repo, options) => collect(repo.stream({}, options))],
    ['a count', slowView, (repo, options) => repo.count({ where: { n: gt(0) } }, options)],
    ['an aggregate', slowView, (repo, options) => repo.aggregate({ compute: { total: sum('n') } }, options)],
    ['the read of a live count', slowHook, (repo, options) => repo.liveCount({}, options).next()],
    ['a find with hooks', slowHook, (repo, options) => repo.find({}, options)],
    ['the scan of a bulk write', slowHook, (repo, options) => repo.deleteMany({ where: { note: null } }, options)],
    ['the read of a live query', slowHook, (repo, options) => repo.live({}, options).next()],
  ])('when %s is aborted', async ([, setUp, start]) => {
    const { repo, appName } = await setUp();
    const controller = new AbortController();
    const outcome = failure(start(repo, { signal: controller.signal, timeout: 60_000 }));
    await expect.poll(() => working(appName)).toBe(1);
    controller.abort();
    expect(await outcome).toBe(controller.signal.reason);
    await expect.poll(() => working(appName), { timeout: 8000 }).toBe(0);
  });

  const withSaveHook = () => new mongoose.Schema(FIELDS).pre('save', () => {});
  test.for([
    ['an update', undefined, (repo, options) => repo.update(idOf(0), { n: 5 }, options)],
    ['a save', withSaveHook, (repo, options) => repo.modify(idOf(0), () => ({ n: 5 }), options)],
    ['a delete', undefined, (repo, options) => repo.delete(idOf(0), options)],
    ['a take', undefined, (repo, options) => repo.take(idOf(0), options)],
  ])('when %s that waits for a transaction is aborted', async ([, schema, start]) => {
    const { client, appName } = await named();
    const { repo, model } = await seeded(client, numbered(1), schema?.());
    const session = await mongo.otherClient.startSession();
    onTestFinished(() => session.endSession());
    session.startTransaction();
    await mongo.otherClient.db.collection(model.collection.name).updateOne({}, { $set: { n: 1 } }, { session });
    const controller = new AbortController();
    const outcome = failure(start(repo, { signal: controller.signal, timeout: 60_000 }));
    await expect.poll(() => working(appName, { writeConflicts: { $gt: 0 } })).toBe(1);
    controller.abort();
    await outcome;
    await expect.poll(() => working(appName), { timeout: 8000 }).toBe(0);
    await session.abortTransaction();
    expect(await repo.find()).toEqual(numbered(1));
  });

  test('when a stream passes its deadline', async () => {
    const { repo, appName } = await slowView();
    expect(await failure(collect(repo.stream({}, { timeout: 300 })))).toMatchObject({ code: 'timeout' });
    await expect.poll(() => working(appName)).toBe(0);
  });
});

test('closing a connection whose pool is full of change streams ends them all', async () => {
  vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => vi.restoreAllMocks());
  const { client } = await named({ maxPoolSize: 2 });
  const all = await Promise.all(range(4).map(() => seeded(client, [])));
  const lives = all.map(({ repo }) => follow(repo.live({}, { timeout: 30_000 })));
  await Promise.all(lives.map((live) => live.until([])));
  await client.close();
  await Promise.all(lives.map(({ ended }) => ended));
  expect(lives.map(({ error }) => error.code)).toEqual(range(4).map(() => 'unavailable'));
});

test('live queries of many tenants warn before they fill the pool that they share', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const { client } = await named({ maxPoolSize: 5 });
  const warnings = [];
  for (const tenant of range(4)) {
    const schema = new mongoose.Schema(FIELDS, { autoCreate: false });
    const repo = closing(new MongooseRepository(client.useDb(`${client.name}${tenant}`).model('Item', schema)));
    await next(repo.live());
    warnings.push(warn.mock.calls.length);
  }
  expect(warnings).toEqual([0, 0, 0, 1]);
  expect(warn).toHaveBeenCalledWith(expect.stringContaining('maxPoolSize'), { code: 'LIVEREPO_POOL_SIZE' });
});

test("a write is in doubt when its answer is lost, and the driver's retry finds no server", async () => {
  const { proxy, client } = await mongo.viaProxy({ serverSelectionTimeoutMS: 2000 });
  const { repo, model } = await seeded(client, numbered(1));
  proxy.loseAnswerTo(withField('findAndModify'));
  client.getClient().once('connectionPoolCleared', proxy.down);
  const error = await failure(repo.update(idOf(0), { n: increment(5) }, { timeout: 30_000 }));
  proxy.restore();
  expect(await mongo.otherClient.db.collection(model.collection.name).findOne()).toMatchObject({ n: 5 });
  expect(error).toMatchObject({
    code: 'unavailable',
    outcomeUnknown: true,
    cause: { name: 'MongoServerSelectionError' },
  });
});
