// A live aggregate shows all of a transaction, or none of it.
import { sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { expect, test } from 'vitest';
import { follow, idOf, next, range } from '../support/consumers.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const FIELDS = { _id: String, on: Boolean, n: Number, account: { n: Number } };

async function seeded(size, client = mongo.client) {
  const name = uniqueName();
  const raw = mongo.otherClient.db.collection(name);
  await raw.insertMany(range(size).map((n) => ({ _id: idOf(n), on: n === 0, n: 1, account: { n: 1 } })));
  const transact = (...updates) =>
    mongo.otherClient.transaction(async (session) => {
      for (const [n, update] of updates) await raw.updateOne({ _id: idOf(n) }, update, { session });
    });
  return { raw, transact, repo: closing(new MongooseRepository(client.model(name, FIELDS, name))) };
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

test('also if the transaction falls between two pages of its first read', async () => {
  const { proxy, client } = await mongo.viaProxy({ monitorCommands: true });
  const { repo, transact } = await seeded(2500, client);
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
