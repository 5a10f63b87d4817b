import { AsyncLocalStorage } from 'node:async_hooks';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { Window } from '../../src/driver/window.js';
import { MongoLive } from '../../src/mongoose/live/follower.js';
import { Store } from '../../src/mongoose/model/store.js';
import { ALWAYS, matching } from '../../src/query/criteria.js';
import { range } from '../support/consumers.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const FIELDS = { _id: Number, n: Number, tenant: String, note: String };
const N = { name: 'n', path: ['n'] };
const POSITIVE = { kind: 'range', field: N, lower: { value: 0, inclusive: false } };

async function seeded(length, { client = mongo.client, schema = new mongoose.Schema(FIELDS) } = {}) {
  const name = uniqueName();
  const raw = mongo.otherClient.db.collection(name);
  await raw.insertMany(range(length).map((_id) => ({ _id, n: 1, tenant: 'ab'[_id % 2], note: 'unneeded' })));
  const model = client.model(name, schema, name);
  return { raw, model, store: new Store(model) };
}

function observer(seen) {
  return { connected: (is) => (seen.isConnected = is), reread: () => seen.rereads++, fail: (e) => (seen.error = e) };
}

/** Follows the sum of `n`. */
function followSum(store, { where = ALWAYS, maxRecords = Infinity } = {}) {
  const values = new Map();
  const seen = { sums: [], fields: new Set(), rereads: 0 };
  const ledger = {
    criteria: { ...matching(where), needs: [N] },
    maxRecords,
    holds: (id) => values.has(id),
    apply(id, entry) {
      for (const field in entry?.data) seen.fields.add(field);
      if (entry) values.set(id, entry.data.n);
      else values.delete(id);
      if (values.size > maxRecords) throw new RangeError('too many');
    },
    clear: () => values.clear(),
    publish: () => seen.sums.push([...values.values()].reduce((sum, n) => sum + n, 0)),
  };
  seen.follower = closing(new MongoLive(store).followAll(ledger, observer(seen)));
  seen.until = (sum) => expect.poll(() => seen.error ?? seen.sums.at(-1)).toBe(sum);
  return seen;
}

test('a ledger is read in pages with only the fields that it needs, and then follows changes without reading', async () => {
  const { raw, model, store } = await seeded(2500);
  const commands = mongo.commandsOn(model);
  const sum = followSum(store, { where: POSITIVE });
  await sum.until(2500);
  expect([sum.sums, [...sum.fields]]).toEqual([[2500], ['_id', 'n']]);
  await raw.insertOne({ _id: -1, n: 10 });
  await raw.updateOne({ _id: 1 }, { $set: { n: 0 } });
  await raw.updateOne({ _id: 2 }, { $set: { n: 101 } });
  await raw.deleteOne({ _id: 3 });
  await sum.until(2608);
  expect(commands.filter(({ name }) => name === 'find')).toHaveLength(2);
});

test('a sum that is read while its records only grow never steps back', async () => {
  const { raw, store } = await seeded(2500);
  const sum = followSum(store);
  let writes = 0;
  for (; sum.sums.length < 20; writes++) {
    const _id = [0, 2499][writes % 2];
    const n = 2 + Math.floor(writes / 2);
    await (writes % 3 ? raw.replaceOne({ _id }, { n }) : raw.updateOne({ _id }, { $set: { n } }));
  }
  await sum.until(2500 + writes);
  expect(sum.sums).toEqual(sum.sums.toSorted((a, b) => a - b));
});

test('a ledger that is full ends the reading', async () => {
  const { model, store } = await seeded(50);
  const commands = mongo.commandsOn(model);
  const sum = followSum(store, { maxRecords: 20 });
  await expect.poll(() => sum.error).toBeInstanceOf(RangeError);
  expect(commands.filter(({ name }) => name === 'find').map(({ command }) => command.limit)).toEqual([21]);
});

test("find hooks confine a ledger, in the caller's context", async () => {
  const tenants = new AsyncLocalStorage();
  const schema = new mongoose.Schema(FIELDS).pre('find', function () {
    this.where({ tenant: tenants.getStore(), n: { $lt: 1000 } });
  });
  const { raw, store } = await seeded(10, { schema });
  const [a, b] = ['a', 'b'].map((tenant) => tenants.run(tenant, () => followSum(store)));
  await Promise.all([a.until(5), b.until(5)]);
  await raw.updateOne({ _id: 0 }, { $set: { tenant: 'b', n: 20 } });
  await raw.updateOne({ _id: 2 }, { $set: { n: 5000 } });
  await Promise.all([a.until(3), b.until(25)]);
});

test('a ledger outlasts an outage without reading again, and a dropped collection by reading again', async () => {
  const { proxy, client } = await mongo.viaProxy({ heartbeatFrequencyMS: 500 });
  const { raw, store } = await seeded(10, { client });
  const sum = followSum(store);
  await sum.until(10);
  proxy.down();
  await expect.poll(() => sum.isConnected).toBe(false);
  await raw.deleteOne({ _id: 0 });
  const caughtUp = sum.follower.catchUp();
  proxy.restore();
  await caughtUp;
  expect(sum).toMatchObject({ sums: [10, 9], rereads: 0 });
  await raw.drop();
  await sum.follower.catchUp();
  expect(sum.sums.at(-1)).toBe(0);
});

test('catching up shows every acknowledged write, to a ledger and a window, with no read', async () => {
  const { raw, model, store } = await seeded(3);
  const sum = followSum(store);
  const window = new Window(matching(ALWAYS), store.dialect, () => {});
  const follower = closing(new MongoLive(store).follow(window, observer({})));
  await Promise.all([sum.follower.catchUp(), follower.catchUp()]);
  expect([sum.sums, window.list().length]).toEqual([[3], 3]);

  const commands = mongo.commandsOn(model);
  for (const round of range(20)) {
    await raw.insertOne({ _id: 10 + round, n: 1 }, { writeConcern: { w: 1 } });
    await Promise.all([sum.follower.catchUp(), follower.catchUp()]);
    expect([sum.sums.at(-1), window.list().length]).toEqual([4 + round, 4 + round]);
  }
  expect(commands.filter(({ name }) => name === 'find')).toEqual([]);
});

test('catching up on a quiet collection does not wait for the next reply of its stream', async () => {
  const { model, store } = await seeded(3);
  const sum = followSum(store);
  await sum.until(3);
  const commands = mongo.commandsOn(model);
  for (const _id of range(20)) {
    await mongo.otherClient.db.collection('elsewhere').insertOne({ _id });
    await sum.follower.catchUp();
  }
  expect(commands.filter(({ name }) => name === 'getMore').length).toBeLessThan(15);
  await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(1);
});

test('catching up ends when the follower is closed', async () => {
  const { proxy, client } = await mongo.viaProxy();
  const sum = followSum((await seeded(1, { client })).store);
  await sum.until(1);
  proxy.stall();
  const caughtUp = sum.follower.catchUp();
  const closed = sum.follower.close();
  await expect(caughtUp).resolves.toBeUndefined();
  proxy.restore();
  await closed;
});
