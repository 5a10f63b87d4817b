// Two shards and two routers, with the servers' own default of one no-op in ten seconds.
import { count, gte, increment, sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launchCluster } from '../../emulator/mongo/cluster.js';
import { byId, follow, ids, keepWriting, next, range } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';
import { closing, mongoClient, uniqueName } from '../support/servers.js';
import { consumer, worker } from '../workers/support.js';

const { MongoClient } = mongoose.mongo;
const FIELDS = { _id: String, tenant: String, n: Number };
let cluster, writer;

beforeAll(async () => {
  cluster = await launchCluster({ shards: 2, noopSeconds: 10 });
  writer = await new MongoClient(cluster.uri).connect();
});
afterAll(async () => {
  await writer.close();
  await cluster.stop();
});

/** Tenants before `m` lie on one shard, and the others on the second. */
async function seeded(documents, hook) {
  const [name, admin] = [uniqueName(), writer.db('admin')];
  const namespace = `test.${name}`;
  await admin.command({ shardCollection: namespace, key: { tenant: 1 } });
  const { primary } = await writer.db('config').collection('databases').findOne({ _id: 'test' });
  await admin.command({ split: namespace, middle: { tenant: 'm' } });
  await admin.command({ moveChunk: namespace, find: { tenant: 'z' }, to: primary === 'shard0' ? 'shard1' : 'shard0' });
  const raw = writer.db('test').collection(name);
  await raw.insertMany(documents);
  const connection = await mongoClient(cluster.uri, { monitorCommands: true }).asPromise();
  const schema = new mongoose.Schema(FIELDS, { autoCreate: false });
  const model = connection.model(name, hook ? schema.pre('find', hook) : schema, name);
  return { raw, connection, repo: closing(new MongooseRepository(model)) };
}

const inTransaction = (work) => writer.withSession((session) => session.withTransaction(work));

test("no live query fails at its start, beside another client's writes through two routers", async () => {
  const { raw, repo } = await seeded([{ _id: 'a', tenant: 'a', n: 0 }]);
  const stop = keepWriting((n) => raw.insertOne({ _id: `w${n}`, tenant: 'az'[n % 2], n: -1 }));
  const staying = follow(repo.live({ where: { n: 0 } }));
  for (const n of range(40)) {
    const live = repo.live({ where: { n: 0 }, limit: n + 1 });
    expect(ids(await next(live))).toEqual(['a']);
    await live.return();
    if (n === 30) await staying.iterator.return();
  }
  await stop();
  expect(staying.error).toBeUndefined();
});

test('queries that start together give their first results while the stream is held up', async () => {
  const { repo } = await seeded(range(5).map((n) => ({ _id: `k${n}`, tenant: 'az'[n % 2], n })));
  const routers = writer.options.hosts.map((host) => closing(new MongoClient(`mongodb://${host}`)).db('admin'));
  const holdStream = (mode) =>
    Promise.all(
      routers.map((admin) => admin.command({ configureFailPoint: 'waitAfterPinningCursorBeforeGetMoreBatch', mode })),
    );
  await holdStream('alwaysOn');
  const results = range(5).map((n) => follow(repo.live({ where: { n: gte(n) } })).until(5 - n, ({ length }) => length));
  await Promise.all(results).finally(() => holdStream('off'));
});

test('a record is followed through a new shard key, within a shard and across shards', async () => {
  const { raw, repo } = await seeded([{ _id: 'x', tenant: 'a', n: 1 }]);
  const [all, ofZ] = [follow(repo.live()), follow(repo.live({ where: { tenant: 'z' } }))];
  const groups = follow(repo.liveAggregate({ groupBy: { tenant: 'tenant' }, compute: { size: count() } }));
  await Promise.all([all.until(['x'], ids), ofZ.until([])]);
  let from = 'a';
  for (const tenant of ['b', 'z', 'a', 'y', 'z']) {
    await raw.updateOne({ _id: 'x', tenant: from }, { $set: { tenant } });
    await all.until([{ id: 'x', tenant, n: 1 }]);
    await ofZ.until(tenant === 'z' ? ['x'] : [], ids);
    await groups.until([{ tenant, size: 1 }]);
    from = tenant;
  }
  expect(all.values.map(ids)).not.toContainEqual([]);
});

test('a record that is made and moved in one transaction enters a query with no filter', async () => {
  const { raw, repo } = await seeded([{ _id: 'x', tenant: 'a' }]);
  const [all, size] = [follow(repo.live()), follow(repo.liveCount())];
  await Promise.all([all.until(['x'], ids), size.until(1)]);
  for (const [_id, [from, to]] of Object.entries({ m: 'az', n: 'za' })) {
    await inTransaction(async (session) => {
      await raw.insertOne({ _id, tenant: from }, { session });
      await raw.updateOne({ _id, tenant: from }, { $set: { tenant: to } }, { session });
    });
  }
  await Promise.all([all.until(['m', 'n', 'x'], ids), size.until(3)]);
});

test('consumers share a live aggregate, and never see half a transaction', async () => {
  const accounts = range(4).map((n) => ({ _id: `k${n}`, tenant: 'az'[n % 2], n: 100 }));
  const { raw, repo, connection } = await seeded(accounts);
  const query = { groupBy: { tenant: 'tenant' }, compute: { n: sum('n') } };
  const transfer = (n) =>
    inTransaction(async (session) => {
      await raw.updateOne({ _id: `k${(n % 2) * 2}`, tenant: 'a' }, { $inc: { n: -1 } }, { session });
      await raw.updateOne({ _id: `k${(n % 2) * 2 + 1}`, tenant: 'z' }, { $inc: { n: 1 } }, { session });
    });
  const stop = keepWriting(transfer);
  const first = follow(repo.liveAggregate(query));
  await expect.poll(() => first.error ?? first.values.length).toBeGreaterThan(2);
  const reads = [];
  connection.getClient().on('commandStarted', ({ commandName }) => commandName === 'find' && reads.push(commandName));
  const consumers = [first, ...range(10).map(() => follow(repo.liveAggregate(query)))];
  await expect.poll(() => Math.min(...consumers.map(({ values }) => values.length))).toBeGreaterThan(2);
  await stop();
  await transfer(0);

  const expected = await repo.aggregate(query);
  expect(await next(closing(repo.liveAggregate(query)))).toEqual(expected);
  for (const consumer of consumers) await consumer.until(expected);
  expect(new Set(consumers.flatMap(({ values }) => values.map(([a, z]) => a.n + z.n)))).toEqual(new Set([400]));
  expect(reads).toEqual([]);
});

test.for([['no hooks'], ['a find hook', () => {}]])(
  'a model with %s shows no half of transactions that let records into a filter',
  async ([, hook]) => {
    const accounts = range(8).map((n) => ({ _id: `k${n}`, tenant: 'az'[n % 2], n: n % 2 }));
    const { raw, repo } = await seeded(accounts, hook);
    const live = follow(repo.liveAggregate({ where: { n: 1 }, compute: { size: count() } }));
    const list = follow(repo.live({ where: { n: 1 } }));
    const sizeOf = ({ length }) => length;
    await Promise.all([live.until({ size: 4 }), list.until(4, sizeOf)]);
    const swapPair = async (pair) => {
      for (const turn of range(20)) {
        await inTransaction(async (session) => {
          await raw.updateOne({ _id: `k${pair * 2}`, tenant: 'a' }, { $set: { n: 1 - (turn % 2) } }, { session });
          await raw.updateOne({ _id: `k${pair * 2 + 1}`, tenant: 'z' }, { $set: { n: turn % 2 } }, { session });
        });
      }
    };
    await Promise.all(range(4).map(swapPair));
    const last = range(3).map((n) => ({ _id: `last${n}`, tenant: 'a', n: 1 }));
    await inTransaction((session) => raw.insertMany(last, { session }));
    await Promise.all([live.until({ size: 7 }), list.until(7, sizeOf)]);
    expect(live.values).toEqual([{ size: 4 }, { size: 7 }]);
    expect(new Set(list.values.map(sizeOf))).toEqual(new Set([4, 7]));
  },
);

test('a shard that commits long after another is warned of, and a bulk write across shards is not', async () => {
  const warnings = collectWarnings();
  const { raw, repo } = await seeded(['a', 'z'].map((tenant) => ({ _id: tenant, tenant, n: 0 })));
  const live = follow(repo.liveAggregate({ compute: { n: sum('n'), size: count() } }));
  await live.until({ n: 0, size: 2 });
  await raw.insertMany(range(2000).map((n) => ({ _id: `k${n}`, tenant: 'az'[n % 2], n: 0 })));
  await live.until({ n: 0, size: 2002 });
  expect(warnings).toEqual([]);

  const { host } = await writer.db('config').collection('shards').findOne({ _id: 'shard1' });
  await using shard = new MongoClient(`mongodb://${host.split('/')[1]}`, { directConnection: true });
  const holdCommits = (mode) => shard.db('admin').command({ configureFailPoint: 'hangBeforeCommitingTxn', mode });
  await holdCommits('alwaysOn');
  const transfer = inTransaction(async (session) => {
    for (const tenant of ['a', 'z']) await raw.updateOne({ _id: tenant, tenant }, { $inc: { n: 1 } }, { session });
  });
  await live.until({ n: 1, size: 2002 }).finally(() => holdCommits('off'));
  await transfer;
  await live.until({ n: 2, size: 2002 });
  await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_PARTIAL_TRANSACTION' }]);
});

test('writes that a router runs as transactions of its own keep their order', async () => {
  const { raw, repo } = await seeded([{ _id: 'x', tenant: 'a', n: 0 }]);
  const live = follow(repo.live());
  await live.until(['x'], ids);
  await writer.withSession(async (session) => {
    await raw.findOneAndUpdate({ _id: 'x' }, { $set: { n: 1 } }, { session });
    await raw.updateOne({ _id: 'x', tenant: 'a' }, { $set: { n: 2 } }, { session });
    await raw.findOneAndUpdate({ _id: 'x' }, { $set: { n: 3 } }, { session });
  });
  await raw.insertOne({ _id: 'y', tenant: 'z', n: 4 });
  await live.until([3, 4], (records) => records.map(({ n }) => n));
});

test('an idle shard holds back no change, and the status stays live', async () => {
  const { raw, repo } = await seeded([{ _id: 'a', tenant: 'a', n: 0 }]);
  const statuses = [];
  const live = follow(repo.live({}, { onStatus: (status) => statuses.push(status) }));
  await live.until([0], (records) => records.map(({ n }) => n));
  // If each waited for the idle shard's own no-op, these would take longer than a test may.
  for (const n of range(8)) {
    await raw.updateOne({ _id: 'a', tenant: 'a' }, { $inc: { n: 1 } });
    await live.until([{ id: 'a', tenant: 'a', n: n + 1 }]);
  }
  expect(statuses).toEqual(['live']);
});

test('workers take the jobs of every shard, and a consumer follows a record to another', async () => {
  const { raw, repo } = await seeded(range(8).map((n) => ({ _id: `k${n}`, tenant: 'az'[n % 2], n: 0 })));
  const target = {};
  const search = consumer(repo, {}, {}, ({ id, record }) => void (target[id] = record));
  const workers = range(2).map(() => worker(repo, { where: { n: 0 } }, () => ({ n: increment(1) })));
  await expect.poll(() => repo.count({ where: { n: 1 } })).toBe(8);
  await raw.updateOne({ _id: 'k0', tenant: 'a' }, { $set: { tenant: 'z', n: 0 } });
  await expect.poll(() => target.k0).toEqual({ id: 'k0', tenant: 'z', n: 1 });
  await expect.poll(() => target).toEqual(byId(await repo.find()));
  expect([workers.flatMap(({ runs }) => runs).length, search.errors]).toEqual([9, []]);
});
