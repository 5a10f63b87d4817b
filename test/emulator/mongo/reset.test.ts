import mongoose from 'mongoose';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type MongoEmulator, startMongoEmulator } from '../../../emulator/mongo/mongo-emulator.js';

let mongo: MongoEmulator;
let client: mongoose.mongo.MongoClient;

beforeAll(async () => {
  mongo = await startMongoEmulator();
  client = await new mongoose.mongo.MongoClient(mongo.uri).connect();
});

afterAll(async () => {
  await client.close();
  await mongo.stop();
  await expect(mongo.reset()).rejects.toThrow('has been stopped');
});

test('reset() empties every kind of collection in every database', async () => {
  const db = client.db('kinds');
  const collections = await Promise.all([
    client.db().createCollection('plain'),
    db.createCollection('plain'),
    db.createCollection('capped', { capped: true, size: 4096 }),
    db.createCollection('series', { timeseries: { timeField: 'at' } }),
  ]);
  await db.createCollection('view', { viewOn: 'plain', pipeline: [] });
  await Promise.all(collections.map((collection) => collection.insertOne({ at: new Date() })));
  await mongo.reset();
  expect(await Promise.all(collections.map((collection) => collection.countDocuments()))).toEqual([0, 0, 0, 0]);
});

test('reset() keeps indexes, validators and change streams', async () => {
  const users = await client.db().createCollection('users', { validator: { email: { $type: 'string' } } });
  await users.createIndex({ email: 1 }, { unique: true });
  await users.insertOne({ email: 'a' });
  const changes = users.watch();
  await changes.tryNext();

  await mongo.reset();

  await users.insertOne({ email: 'a' });
  await expect(users.insertOne({ email: 'a' })).rejects.toMatchObject({ code: 11000 });
  await expect(users.insertOne({ email: 1 })).rejects.toMatchObject({ code: 121 });
  expect([await changes.next(), await changes.next()].map((event) => event.operationType)).toEqual([
    'delete',
    'insert',
  ]);
  await changes.close();
});

test('reset() aborts a transaction that was left open', async () => {
  const notes = client.db().collection('notes');
  await notes.insertOne({ n: 1 });
  const session = client.startSession();
  session.startTransaction();
  await notes.updateOne({}, { $set: { n: 2 } }, { session });
  await mongo.reset();
  await expect(session.commitTransaction()).rejects.toMatchObject({ codeName: 'NoSuchTransaction' });
  await session.endSession();
  expect(await notes.countDocuments()).toBe(0);
});
