// Hundreds of different live queries read at once when a service starts, and again after an outage.
import { countOf, gte, many, oneOf } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { follow, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';
import { FIELDS, seederOn } from './seeder.js';

const mongo = useMongo();
const seeded = seederOn(mongo);
const CROWD = 300;
const READS_AT_ONCE = 50;

const firstFrom = (n) => ({ where: { n: gte(n) }, orderBy: { n: 'asc' }, limit: 1 });
const allShown = (lives) => Promise.all(lives.map((live, n) => live.until([idOf(n)], ids)));

/** Counts the requests that hold one of the pool's sockets or wait for one. */
function demandOn(connection) {
  const demand = { now: 0, most: 0 };
  connection
    .getClient()
    .on('connectionCheckOutStarted', () => (demand.most = Math.max(demand.most, ++demand.now)))
    .on('connectionCheckOutFailed', () => demand.now--)
    .on('connectionCheckedIn', () => demand.now--);
  return demand;
}

test('a crowd of live queries with find hooks takes turns, and leaves room in the pool', async () => {
  const connection = await mongoClient(mongo.uri()).asPromise();
  const demand = demandOn(connection);
  const schema = new mongoose.Schema(FIELDS).pre('find', () => {});
  const { repo } = await seeded(connection, numbered(CROWD), schema);
  await allShown(range(CROWD).map((n) => follow(repo.live(firstFrom(n), { timeout: 60_000 }))));
  expect(demand.most).toBeGreaterThanOrEqual(READS_AT_ONCE);
  // The change stream and Mongoose's own set-up need a few more.
  expect(demand.most).toBeLessThanOrEqual(READS_AT_ONCE + 5);
});

test('queries that end, with a turn or while they wait for one, pass it on', async () => {
  const held = [];
  const schema = new mongoose.Schema(FIELDS).pre('find', () => new Promise((release) => held.push(release)));
  const { repo } = await seeded(mongo.client, numbered(CROWD), schema);
  const staying = range(READS_AT_ONCE);
  const controller = new AbortController();
  for (const n of range(CROWD)) follow(repo.live(firstFrom(n), { signal: controller.signal, timeout: 60_000 }));
  const lives = staying.map((n) => follow(repo.live(firstFrom(n), { timeout: 60_000 })));
  await expect.poll(() => held.length).toBe(READS_AT_ONCE);
  controller.abort();
  await expect.poll(() => held.length).toBe(2 * READS_AT_ONCE);
  for (const release of held) release();
  await allShown(lives);
});

test("a crowd's find hooks can wait for a live query on another collection", async () => {
  const { repo: permissions } = await seeded(mongo.client, numbered(CROWD));
  const schema = new mongoose.Schema(FIELDS).pre('find', async () => {
    await next(closing(permissions.live(firstFrom(0))));
  });
  const { repo } = await seeded(mongo.client, numbered(CROWD), schema);
  await allShown(range(2 * READS_AT_ONCE).map((n) => follow(repo.live(firstFrom(n), { timeout: 60_000 }))));
});

const inGroups = (size) => numbered(CROWD * size, (n) => ({ note: `g${n % CROWD}` }));

test.for([
  ['an equality', 2, (n) => ({ where: { note: `g${n}`, n: gte(1) } }), 1],
  ['a list', 2, (n) => ({ where: { note: oneOf([`g${n}`, `g${n + 1}`, 'none']) }, select: ['n'] }), 1],
  ['an id', 1, (n) => ({ where: { id: idOf(n) } }), 1],
  ['an equality, under a limit', 3, (n) => ({ where: { note: `g${n}` }, orderBy: { n: 'desc' }, limit: 2 }), 1],
  ['an equality, far past a limit', 15, (n) => ({ where: { note: `g${n}` }, offset: 1, limit: 1, omit: ['n'] }), 17],
  ['a bound', 1, firstFrom, 16],
])('a crowd whose queries differ in %s starts with few commands', async ([, size, queryOf, most]) => {
  const { repo, other, model } = await seeded(mongo.client, inGroups(size));
  await next(closing(repo.live({ limit: 1 })));
  const commands = mongo.commandsOn(model);
  const results = await Promise.all(range(CROWD).map((n) => next(closing(repo.live(queryOf(n))))));
  expect(commands.filter(({ name }) => name !== 'getMore').length).toBeLessThanOrEqual(most);
  expect(results).toEqual(await Promise.all(range(CROWD).map((n) => other.find(queryOf(n)))));
});

test('one crowded group among many is cut to its limit, in order', async () => {
  const records = numbered(100, (n) => ({ note: n < 30 ? `g${n}` : 'g0' }));
  const { repo, other } = await seeded(mongo.client, records);
  const queries = range(30).map((n) => ({ where: { note: `g${n}` }, orderBy: { n: 'desc' }, limit: 2 }));
  const lives = queries.map((query) => follow(repo.live(query)));
  await lives[0].until([idOf(99), idOf(98)], ids);
  await other.deleteMany({ where: { n: gte(40) } });
  for (const [n, live] of lives.entries()) await live.until(await other.find(queries[n]));
});

test('the children and the counts of many parents start with a command each', async () => {
  const { repo: children, other, model } = await seeded(mongo.client, inGroups(2));
  const { repo: parents } = await seeded(
    mongo.client,
    range(CROWD).map((n) => ({ id: `g${n}` })),
  );
  await next(closing(children.live({ limit: 1 })));
  const commands = mongo.commandsOn(model);
  const query = { include: { children: many(children, 'note'), count: countOf(children, 'note') } };
  const live = follow(parents.live(query));
  await live.until(CROWD, (records) => records.length);
  expect(commands.filter(({ name }) => name !== 'getMore')).toHaveLength(2);
  await other.update(idOf(0), { note: 'g1' });
  await live.until(await parents.find(query));
});

test('a query that the server refuses does not fail those that were sent with it', async () => {
  const appName = uniqueName();
  const connection = await mongoClient(mongo.uri(), { appName }).asPromise();
  const { repo } = await seeded(connection, numbered(CROWD));
  await next(closing(repo.live({ limit: 1 })));
  await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['aggregate'], errorCode: 2 });
  await allShown(range(CROWD).map((n) => follow(repo.live(firstFrom(n)))));
});

test('queries that start beside writes keep none of the changes that do not concern them', async () => {
  const held = [];
  const schema = new mongoose.Schema(FIELDS).post('find', () => new Promise((release) => held.push(release)));
  const { repo, other, model } = await seeded(mongo.client, numbered(1), schema);
  const plain = closing(new MongooseRepository(mongo.client.model(uniqueName(), FIELDS, model.collection.name)));
  const last = follow(plain.live({ where: { id: 'last' } }));
  await last.until([]);
  for (const n of range(1000)) follow(repo.live({ where: { n: -1 - n } }, { timeout: 60_000 }));
  await expect.poll(() => held.length).toBe(READS_AT_ONCE);
  const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
  const before = heap();
  await other.createMany([...range(2000).map((n) => ({ id: `new${n}`, n })), { id: 'last' }]);
  await last.until(['last'], ids);
  // A place for each change in each query would take 40 MB and more.
  expect(heap() - before).toBeLessThan(10e6);
  for (const release of held) release();
});

test('a merged read gives each query what it would get alone, also by odd values', async () => {
  const model = mongo.model({ _id: String, price: mongoose.Schema.Types.Decimal128, tag: String });
  const prices = ['1.000000000000000001', '1.000000000000000002'];
  await model.collection.insertMany([
    { _id: 'a', price: new mongoose.Types.Decimal128(prices[0]), tag: ['x', 'q'] },
    { _id: 'b', price: new mongoose.Types.Decimal128(prices[1]), tag: 'y' },
  ]);
  const repo = closing(new MongooseRepository(model));
  const filters = [...prices.map((price) => ({ price })), { tag: 'x' }, { tag: 'y' }];
  const results = await Promise.all(filters.map((where) => next(closing(repo.live({ where, select: ['price'] })))));
  expect(results.map(ids)).toEqual([['a'], ['b'], ['a'], ['b']]);
});
