import mongoose from 'mongoose';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type MongoEmulator, startMongoEmulator } from '../../../emulator/mongo/mongo-emulator.js';
import { pickPorts } from '../../../emulator/mongo/ports.js';

let port: number;
let mongo: MongoEmulator;
let client: mongoose.mongo.MongoClient;

beforeAll(async () => {
  [port] = await pickPorts(1, 0);
  mongo = await startMongoEmulator({ shards: 2, port });
  client = await new mongoose.mongo.MongoClient(mongo.uri).connect();
});

afterAll(async () => {
  await client.close();
  await mongo.stop();
});

async function spreadCollection(name: string) {
  await client.db('admin').command({ shardCollection: `test.${name}`, key: { _id: 'hashed' } });
  const collection = client.db().collection(name);
  await collection.insertMany(Array.from({ length: 20 }, (_, _id) => ({ _id })));
  return collection;
}

test('the uri names two routers, the first on the chosen port, and each reaches both shards', async () => {
  const { hosts } = client.options;
  expect(hosts.map((host) => host.port)).toEqual([port, expect.any(Number)]);
  await spreadCollection('spread');
  for (const host of hosts) {
    await using router = new mongoose.mongo.MongoClient(`mongodb://${host}/test`);
    expect(await router.db().command({ hello: 1 })).toMatchObject({ msg: 'isdbgrid' });
    const parts = await router
      .db()
      .collection('spread')
      .aggregate([{ $collStats: { count: {} } }])
      .toArray();
    expect(parts.flatMap(({ shard, count }) => (count > 0 ? shard : [])).sort()).toEqual(['shard0', 'shard1']);
  }
});

test('reset() aborts a transaction on both shards, and keeps the sharding and change streams', async () => {
  const notes = await spreadCollection('notes');
  const changes = notes.watch([{ $match: { operationType: { $ne: 'insert' } } }]);
  await changes.tryNext();
  await using session = client.startSession();
  // The other router may not have heard of the sharding yet, and would start the transaction at an earlier time.
  await notes.countDocuments({}, { session });
  session.startTransaction();
  await notes.updateMany({}, { $set: { n: 2 } }, { session });

  await mongo.reset();

  await expect(session.commitTransaction()).rejects.toMatchObject({ codeName: 'NoSuchTransaction' });
  expect(await notes.countDocuments()).toBe(0);
  expect(await client.db('config').collection('collections').countDocuments({ _id: 'test.notes' })).toBe(1);
  expect(await changes.next()).toMatchObject({ operationType: 'delete' });
  await changes.close();
});
