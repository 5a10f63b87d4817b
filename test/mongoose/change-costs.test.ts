// A live query pays only for what concerns it.
import { gt, sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, onTestFinished, test } from 'vitest';
import { follow, ids, range } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';

const mongo = useMongo();
const BODY = 'x'.repeat(50_000);
const FIELDS = { _id: String, tenant: String, n: Number, seen: Number, body: String, tags: [String] };

async function seeded(schema = new mongoose.Schema(FIELDS)) {
  const model = mongo.model(schema);
  const raw = mongo.otherClient.db.collection(model.collection.name);
  await raw.insertMany([
    { _id: 'mine', tenant: 'a', n: 1, body: BODY, tags: ['a'] },
    ...range(20).map((n) => ({ _id: `other${n}`, tenant: 'b', n, body: BODY })),
  ]);
  return { raw, model, repo: closing(new MongooseRepository(model)) };
}

/** The reads that the client makes from now on, and the bytes of the documents and events that it gets. */
function costs(model) {
  const commands = mongo.commandsOn(model);
  const cost = { bytes: 0, reads: () => commands.filter(({ name }) => name !== 'getMore').length };
  const listener = ({ reply: { cursor } }) => {
    for (const each of cursor?.nextBatch ?? cursor?.firstBatch ?? [])
      cost.bytes += mongoose.mongo.BSON.calculateObjectSize(each);
  };
  mongo.client.getClient().on('commandSucceeded', listener);
  onTestFinished(() => void mongo.client.getClient().off('commandSucceeded', listener));
  return cost;
}

test.for([
  ['a small field', { $set: { seen: 1 } }],
  ['the large field', { $set: { body: `${BODY}y` } }],
  ['a field of the filter, to a value that fails it', { $set: { n: -1 } }],
])('an update of %s in a record of no query costs a few bytes, and no read', async ([, update]) => {
  const { raw, model, repo } = await seeded();
  const live = follow(repo.live({ where: { tenant: 'a', n: gt(0) } }));
  await live.until(['mine'], ids);
  const cost = costs(model);
  await raw.updateMany({ tenant: 'b' }, update);
  await raw.deleteOne({ _id: 'mine' });
  await live.until([]);
  expect(cost.reads()).toBe(0);
  expect(cost.bytes).toBeLessThan(21 * 600);
});

test.for([
  ['an insert', (raw) => raw.insertOne({ _id: 'new', tenant: 'b', n: 1, body: BODY })],
  ['a replacement', (raw) => raw.replaceOne({ _id: 'other1' }, { tenant: 'b', n: 1, body: BODY })],
  ['an update that might let it in', (raw) => raw.updateOne({ _id: 'other0' }, { $set: { n: 5 } })],
])("%s of another tenant's large record does not download it", async ([, write]) => {
  const { raw, model, repo } = await seeded();
  const live = follow(repo.live({ where: { tenant: 'a', n: gt(0) } }));
  await live.until(['mine'], ids);
  const cost = costs(model);
  await write(raw);
  await raw.deleteOne({ _id: 'mine' });
  await live.until([]);
  expect(cost.bytes).toBeLessThan(1500);
});

test("a tenant that a find hook sets keeps other tenants' records away too", async () => {
  const schema = new mongoose.Schema(FIELDS).pre('find', function () {
    this.where({ tenant: 'a' });
  });
  const { raw, model, repo } = await seeded(schema);
  const live = follow(repo.live());
  await live.until(['mine'], ids);
  const cost = costs(model);
  await raw.updateMany({ tenant: 'b' }, { $set: { seen: 1 } });
  await raw.deleteOne({ _id: 'mine' });
  await live.until([]);
  expect(cost.bytes).toBeLessThan(21 * 1000);
});

test('small changes to a held record need no read, in a result or in an aggregate', async () => {
  const { raw, model, repo } = await seeded();
  const live = follow(repo.live({ where: { tenant: 'a' } }));
  const totals = follow(repo.liveAggregate({ groupBy: { tenant: 'tenant' }, compute: { n: sum('n') } }));
  await Promise.all([live.until(['mine'], ids), totals.until(2, (rows) => rows.length)]);
  const cost = costs(model);
  await raw.updateOne({ _id: 'mine' }, { $inc: { n: 1 }, $push: { tags: 'b' } });
  await live.until([{ id: 'mine', tenant: 'a', n: 2, body: BODY, tags: ['a', 'b'] }]);
  await raw.updateOne({ _id: 'mine' }, { $set: { tenant: 'b' } });
  await Promise.all([live.until([]), totals.until([{ tenant: 'b', n: 192 }])]);
  // MongoDB 6.0 does not tell the element `tags.1` from a key of that name.
  const { version } = await mongo.otherClient.db.admin().serverInfo();
  expect(cost.reads()).toBe(version.startsWith('6.0.') ? 1 : 0);
});

test('a large value is read only by the queries that show it', async () => {
  const { raw, model, repo } = await seeded();
  const narrow = follow(repo.live({ where: { tenant: 'a' }, omit: ['body', 'tags'] }));
  await narrow.until(['mine'], ids);
  const cost = costs(model);
  await raw.updateOne({ _id: 'mine' }, { $set: { n: 2, body: `${BODY}y` } });
  await narrow.until([{ id: 'mine', tenant: 'a', n: 2 }]);
  expect(cost.reads()).toBe(0);

  const whole = follow(repo.live({ where: { tenant: 'a' } }));
  await whole.until(['mine'], ids);
  await raw.updateOne({ _id: 'mine' }, { $set: { body: `${BODY}z` } });
  await whole.until(`${BODY}z`, ([{ body }]) => body);
});

test('a record that may have entered any of a crowd of queries is read once', async () => {
  const { raw, model, repo } = await seeded();
  await raw.insertOne({ _id: 'small', tenant: 't7', n: 0 });
  const lives = range(200).map((n) => follow(repo.live({ where: { tenant: `t${n}`, n: gt(0) } })));
  await Promise.all(lives.map((live) => live.until([])));
  const cost = costs(model);
  await raw.updateOne({ _id: 'small' }, { $set: { n: 1 } });
  await lives[7].until(['small'], ids);
  expect(cost.reads()).toBe(1);
});
