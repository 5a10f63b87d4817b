// Hundreds of different live queries read at once when a service starts, and again after an outage.
import { gte } from 'liverepo';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { follow, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { closing, mongoClient, useMongo } from '../support/servers.js';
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

test('a crowd of live queries takes turns, and leaves room in the pool', async () => {
  const connection = await mongoClient(mongo.uri()).asPromise();
  const demand = demandOn(connection);
  const { repo } = await seeded(connection, numbered(CROWD));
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
