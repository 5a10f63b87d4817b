// A live result shows all of a transaction, or none of it.
import { sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Schema } from 'mongoose';
import { expect, test } from 'vitest';
import { follow, idOf, keepWriting, next, range } from '../support/consumers.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const FIELDS = { _id: String, on: Boolean, n: Number, account: { n: Number, note: String } };
const LARGE = 'x'.repeat(3000);

async function seeded(size, { client = mongo.client, hook } = {}) {
  const schema = hook ? new Schema(FIELDS).pre('find', hook) : FIELDS;
  const name = uniqueName();
  const raw = mongo.otherClient.db.collection(name);
  await raw.insertMany(range(size).map((n) => ({ _id: idOf(n), on: n === 0, n: 1, account: { n: 1 } })));
  const transact = (...updates) =>
    mongo.otherClient.transaction(async (session) => {
      for (const [n, update] of updates) await raw.updateOne({ _id: idOf(n) }, update, { session });
    });
  return { raw, transact, repo: closing(new MongooseRepository(client.model(name, schema, name))) };
}

test.for([
  ['enter its filter', { where: { on: true }, compute: { n: sum('n') } }, 1, (is) => ({ $set: { on: is } })],
  ['change a nested field', { compute: { n: sum('account.n') } }, 3, (is) => ({ $inc: { 'account.n': is ? 1 : -1 } })],
])('while records %s', async ([, query, total, update]) => {
  const { raw, repo, transact } = await seeded(3);
  const live = follow(repo.liveAggregate(query));
  await live.until({ n: total });
  for (const n of range(150)) await transact([n % 3, update(false)], [(n + 1) % 3, update(true)]);
  await raw.insertOne({ _id: 'last', on: true, n: 100, account: { n: 100 } });
  await live.until({ n: total + 100 });
  expect(live.values).toEqual([{ n: total }, { n: total + 100 }]);
});

test.for([
  ['a find hook', { hook: () => {} }, ''],
  ['a large value', {}, LARGE],
])('also if %s makes it read each record that changes', async ([, options, note]) => {
  const { raw, repo, transact } = await seeded(8, options);
  const live = follow(repo.liveAggregate({ compute: { n: sum('account.n') } }));
  const list = follow(repo.live());
  const totalOf = (records) => records.reduce((total, { account }) => total + account.n, 0);
  await Promise.all([live.until({ n: 8 }), list.until(8, totalOf)]);
  const set = (n) => ({ $set: { account: { n, note } } });
  // One unit goes round, so that each transfer shares an account with the next.
  await transact([7, set(0)], [0, set(2)]);
  for (const n of range(150)) await transact([n % 7, set(1)], [(n + 1) % 7, set(2)]);
  await raw.insertOne({ _id: 'last', account: { n: 100 } });
  await Promise.all([live.until({ n: 108 }), list.until(108, totalOf)]);
  expect(live.values).toEqual([{ n: 8 }, { n: 108 }]);
  expect(new Set(list.values.map(totalOf))).toEqual(new Set([8, 108]));
});

test.for([
  ['more events', 10_500, {}],
  ['more bytes', 900, Object.fromEntries(range(100).map((n) => [`field${n}`, 'x'.repeat(200)]))],
])('also if the transaction has %s than fit in a reply', async ([, size, fields]) => {
  const { raw, repo } = await seeded(size);
  const live = follow(repo.liveAggregate({ compute: { n: sum('n') } }));
  await live.until({ n: size });
  await mongo.otherClient.transaction((session) => raw.updateMany({}, { $set: { n: 2, ...fields } }, { session }));
  await live.until({ n: size * 2 });
  expect(live.values).toEqual([{ n: size }, { n: size * 2 }]);
});

test('also if the transaction falls into the scan of its first read', async () => {
  const { raw, repo, transact } = await seeded(20_000);
  await raw.updateOne({ _id: idOf(19_999) }, { $set: { on: true } });
  const stop = keepWriting(() => transact([0, { $inc: { n: -1 } }], [19_999, { $inc: { n: 1 } }]));
  for (let start = 0; start < 15; start++) {
    await using live = repo.liveAggregate({ where: { on: true }, compute: { n: sum('n') } });
    expect(await next(live)).toEqual({ n: 2 });
  }
  await stop();
});

test('a capped collection, of which there is no snapshot, is read as it is', async () => {
  const name = uniqueName();
  const raw = await mongo.otherClient.db.createCollection(name, { capped: true, size: 4096 });
  await raw.insertOne({ _id: 'a', n: 1 });
  const schema = new Schema(FIELDS).pre('find', () => {});
  const repo = closing(new MongooseRepository(mongo.client.model(name, schema, name)));
  const live = follow(repo.liveAggregate({ compute: { n: sum('n') } }));
  await live.until({ n: 1 });
  await raw.insertOne({ _id: 'b', n: 2 });
  await live.until({ n: 3 });
});

test('also if the transaction falls between two pages of its first read', async () => {
  const { proxy, client } = await mongo.viaProxy({ monitorCommands: true });
  const { repo, transact } = await seeded(2500, { client });
  await next(closing(repo.live({ limit: 1 })));
  let transfer;
  client.getClient().on('commandSucceeded', ({ commandName }) => {
    if (commandName !== 'find' || transfer) return;
    proxy.stall();
    transfer = transact([0, { $inc: { n: -7 } }], [2499, { $inc: { n: 7 } }])
      .then(() => mongo.otherClient.db.collection(uniqueName()).insertOne({}))
      .then(() => proxy.restore());
  });
  expect(await next(closing(repo.liveAggregate({ compute: { n: sum('n') } })))).toEqual({ n: 2500 });
  await transfer;
});
