// Each test names one thing that src/mongoose/connection/client-internals.ts relies on, and that no SDK promises.
import { createRequire } from 'node:module';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test } from 'vitest';
import * as internals from '../../src/mongoose/connection/client-internals.js';
import { hasCode } from '../../src/mongoose/connection/error-codes.js';
import { failure, range } from '../support/consumers.js';
import { mongoClient, uniqueName, useMongo } from '../support/servers.js';

const { ERROR_NAMES, ERROR_TEXTS } = internals;
const mongo = useMongo();
const fromDriver = (path) => createRequire(createRequire(import.meta.url).resolve('mongoose'))(`mongodb/lib/${path}`);

describe('a change stream', () => {
  async function watching(client = mongo.client) {
    const collection = await client.db.createCollection(uniqueName());
    const stream = collection.watch([], { maxAwaitTimeMS: 20 });
    onTestFinished(() => stream.close());
    const cursor = internals.cursorOf(stream);
    const order = [];
    stream.once('resumeTokenChanged', () => order.push('opened'));
    cursor.once('more', () => order.push('second reply'));
    expect(await cursor.tryNext()).toBe(null);
    return { collection, stream, cursor, order };
  }

  test('announces its first token before its second reply', async () => {
    expect((await watching()).order).toEqual(['opened', 'second reply']);
  });

  test('has a cursor that gives the rest of a reply at once', async () => {
    const { collection, cursor } = await watching();
    await collection.insertMany([{ _id: 1 }, { _id: 2 }, { _id: 3 }], { writeConcern: { w: 'majority' } });
    const events = [await cursor.tryNext(), ...cursor.readBufferedDocuments()];
    expect(events.map(({ documentKey }) => documentKey._id)).toEqual([1, 2, 3]);
  });

  test('has tokens that start with a cluster time, which moves on while it is idle', async () => {
    const { collection, cursor } = await watching();
    await collection.insertOne({}, { writeConcern: { w: 'majority' } });
    const { _id, clusterTime } = await cursor.tryNext();
    expect(internals.timeOfToken(_id)).toEqual({ t: clusterTime.t, i: clusterTime.i });
    await mongo.client.db.collection('elsewhere').insertOne({}, { writeConcern: { w: 'majority' } });
    await cursor.tryNext();
    const later = new mongoose.mongo.Timestamp(internals.timeOfToken(cursor.postBatchResumeToken));
    expect(later.greaterThan(clusterTime)).toBe(true);
  });

  test('has a cursor that does not resume by itself, and then says that it is closed', async () => {
    const appName = uniqueName();
    const { cursor } = await watching(await mongoClient(mongo.uri(), { appName }).asPromise());
    await mongo.failCommand(appName, { times: 1 }, { failCommands: ['getMore'], errorCode: 43 });
    expect([(await failure(cursor.tryNext())).code, cursor.closed]).toEqual([43, true]);
  });
});

describe('Mongoose', () => {
  test("gives the driver's collection through _getCollection", () => {
    expect(internals.nativeCollection(mongo.model({}))).toBeInstanceOf(mongoose.mongo.Collection);
  });

  test('sets _closeCalled from close() until the next open, also for useDb', async () => {
    const connection = await mongoClient(mongo.uri()).asPromise();
    const both = [connection, connection.useDb('tenant')];
    expect(both.map(internals.wasCloseCalled)).toEqual([false, false]);
    await connection.close();
    expect(both.map(internals.wasCloseCalled)).toEqual([true, true]);
    await connection.openUri(mongo.uri());
    expect(internals.wasCloseCalled(connection)).toBe(false);
  });

  test('keeps in _readyState what it knew before heartbeats were late', async () => {
    const connection = await mongoClient(mongo.uri()).asPromise();
    expect(internals.isHeartbeatLate(connection)).toBe(false);
    connection._lastHeartbeatAt = 0;
    // Older releases do not look at heartbeats.
    expect(internals.isHeartbeatLate(connection)).toBe(connection.readyState !== 1);
    await connection.close();
    expect(internals.isHeartbeatLate(connection)).toBe(false);
  });

  test('keeps the session of a transaction in transactionAsyncLocalStorage', async () => {
    const own = new mongoose.Mongoose().set('transactionAsyncLocalStorage', true);
    onTestFinished(() => own.disconnect());
    const connection = await own.createConnection(mongo.uri()).asPromise();
    await connection.transaction(async (session) => expect(internals.ambientSession(connection)).toBe(session));
    expect(internals.ambientSession(connection)).toBeUndefined();
  });

  test('marks its ValidationError with _message, and names its cast errors as we expect', async () => {
    const Model = mongo.model({ n: Number, nested: { a: String } }, { strict: 'throw' });
    expect(internals.isValidationError(await failure(new Model({ n: 'x' }).validate()))).toBe(true);
    const attempts = [() => Model.find({ n: 'x' }), () => new Model({ unknown: 1 }), () => new Model(5)];
    for (const attempt of attempts) {
      expect((await failure(Promise.resolve().then(attempt))).name).toMatch(ERROR_NAMES.uncastable);
    }
  });

  test('words a missing _id and a missing connection as we expect', async () => {
    expect((await failure(mongo.model({ _id: String }).create({}))).message).toMatch(ERROR_TEXTS.missingId);
    for (const options of [{ bufferTimeoutMS: 1 }, { bufferCommands: false }]) {
      const schema = new mongoose.Schema({}, { ...options, autoCreate: false, autoIndex: false });
      const unopened = new mongoose.Mongoose().model('Item', schema);
      expect((await failure(unopened.findOne())).message).toMatch(ERROR_TEXTS.notConnected);
    }
  });
});

describe('the driver', () => {
  test('does not lend the id of a dirty session again', async () => {
    const client = mongo.client.getClient();
    const session = client.startSession();
    const { id } = session;
    internals.neverReuse(session);
    await session.endSession();
    const later = client.startSession();
    onTestFinished(() => later.endSession());
    expect(later.id).not.toEqual(id);
  });

  test('lists its servers in topology.description, until it is closed', async () => {
    const connection = await mongoClient(mongo.uri()).asPromise();
    const servers = () => [...internals.serversOf(connection.getClient())];
    expect(servers()).toMatchObject([[new URL(mongo.uri()).host, { isDataBearing: true }]]);
    await connection.close();
    expect(servers()).toEqual([]);
  });

  test('lets a function that inherits from a read preference choose the server', async () => {
    const client = (await mongoClient(mongo.uri(), { serverSelectionTimeoutMS: 2000 }).asPromise()).getClient();
    const ping = (address) =>
      client.db().command({ ping: 1 }, { readPreference: internals.onlyServer(client, address) });
    expect(await ping(new URL(mongo.uri()).host)).toMatchObject({ ok: 1 });
    expect((await failure(ping('no such member'))).name).toBe('MongoServerSelectionError');
  });

  test.for([
    ['noConnection', ['MongoServerSelectionError', 'WaitQueueTimeoutError', 'PoolClearedError']],
    ['brokenOff', ['MongoNetworkError', 'MongoNetworkTimeoutError', 'MongoWriteConcernError']],
    ['brokenOff', ['PoolClearedOnNetworkError', 'MongoOperationTimeoutError']],
    ['closed', ['MongoNotConnectedError', 'MongoTopologyClosedError', 'MongoServerClosedError']],
    ['closed', ['PoolClosedError', 'MongoExpiredSessionError']],
  ])('has the names that we take for %s: %j', ([meaning, classes]) => {
    const errors = { ...fromDriver('error.js'), ...fromDriver('cmap/errors.js') };
    for (const name of classes) expect(errors[name].prototype.name).toMatch(ERROR_NAMES[meaning]);
  });

  test('overruns a buffer of the size that we expect with a document that is too large', () => {
    const serialize = () => mongoose.mongo.BSON.serialize({ text: 'x'.repeat(18 * 2 ** 20), n: 1 });
    expect(serialize).toThrow(ERROR_TEXTS.bufferOverrun);
  });

  test('retries or resumes for no code that we take as final', () => {
    const { isRetryableReadError, GET_MORE_RESUMABLE_CODES, MongoServerError } = fromDriver('error.js');
    const retried = range(20_000).filter((code) => isRetryableReadError({ code, message: '' }));
    expect(retried).toContain(new MongoServerError({ code: 91 }).code);
    expect([...retried, ...GET_MORE_RESUMABLE_CODES].filter((code) => !hasCode({ code }, 'passing'))).toEqual([]);
  });

  test('words a duplicate key, a document that is too large and a time series as we expect', async () => {
    const collection = await mongo.client.db.createCollection(uniqueName());
    const duplicate = await failure(collection.insertMany([{ _id: 1 }, { _id: 1 }]));
    expect(ERROR_TEXTS.duplicateKey.exec(duplicate.message)?.slice(1)).toEqual(['_id_', ' _id: 1 ']);
    const large = await failure(collection.insertMany([{ text: 'x'.repeat(16 * 2 ** 20) }]));
    expect(large.message).toMatch(ERROR_TEXTS.tooLarge);
    const series = await mongo.client.db.createCollection(uniqueName(), { timeseries: { timeField: 'at' } });
    const refused = await failure(series.replaceOne({ _id: 1 }, {}));
    expect(refused.message).toMatch(ERROR_TEXTS.specialCollection);
  });
});

test('each run of a transaction has an object of its own', async () => {
  const session = await mongo.client.startSession();
  const runs = [];
  for (let run = 0; run < 2; run++)
    await session.withTransaction(async () => void runs.push(internals.runOf(session), internals.runOf(session)));
  await session.endSession();
  expect(runs.map((run) => runs.indexOf(run))).toEqual([0, 0, 2, 2]);
});

test('a session knows its client', async () => {
  const client = mongo.client.getClient();
  expect(await client.withSession(async (session) => internals.clientOf(session) === client)).toBe(true);
});

test('a snapshot is read as of the time that its read concern names', async () => {
  const model = mongo.model({ n: Number });
  const collection = internals.nativeCollection(model);
  await collection.insertOne({ n: 1 });
  const { operationTime } = await mongo.client.db.command({ hello: 1 });
  await collection.updateOne({}, { $set: { n: 2 } });
  const readConcern = internals.snapshotAt(model, operationTime);
  expect(await collection.aggregate([], { readConcern }).toArray()).toMatchObject([{ n: 1 }]);
});
