import { startMongoEmulator } from 'liverepo/emulator';
import { MongooseRepository, native } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { idOf, range } from '../support/consumers.js';
import { closing } from '../support/servers.js';
import { checkEveryCall, FIELDS, idsByPages, NEAR, shops, TEA, withIndexes } from './shops.js';

let cluster, client;
beforeAll(async () => {
  cluster = await startMongoEmulator({ shards: 2 });
  client = await mongoose.createConnection(cluster.uri).asPromise();
});
afterAll(async () => {
  await client?.close();
  await cluster?.stop();
});

test('a search joins every call, and the nearest come first across shards', async () => {
  await client
    .getClient()
    .db('admin')
    .command({ shardCollection: 'test.shops', key: { _id: 'hashed' } });
  const model = client.model('Shop', withIndexes(new mongoose.Schema({ _id: String, ...FIELDS })), 'shops');
  await model.init();
  const repo = closing(new MongooseRepository(model));
  for (const filter of [TEA, NEAR]) {
    await model.collection.deleteMany({});
    await model.collection.insertMany(shops(6));
    expect(await idsByPages(repo, { where: native(NEAR), limit: 4 })).toEqual(range(6).map(idOf).reverse());
    await checkEveryCall(repo, filter);
  }
});
