import { batch, increment, one } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, onTestFinished, test } from 'vitest';
import { collect, failure, follow, ids, range } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const FIELDS = { _id: String, n: { type: Number, min: 0 }, friend: String };
const balances = (records) => records.map(({ n }) => n);

async function accounts(connection = mongo.client) {
  const name = mongo.model(FIELDS).modelName;
  const on = (client) =>
    closing(new MongooseRepository(client.models[name] ?? client.model(name, mongo.client.models[name].schema, name)));
  const [repo, outside] = [on(connection), on(mongo.otherClient)];
  await repo.createMany([
    { id: 'ada', n: 10 },
    { id: 'bo', n: 0 },
  ]);
  const transfer = (amount) =>
    Promise.all([repo.update('bo', { n: increment(amount) }), repo.update('ada', { n: increment(-amount) })]);
  return { repo, outside, transfer, name };
}

test('parallel calls, a nested transaction and a batch commit together, and see each other', async () => {
  const { repo, outside, transfer } = await accounts();
  const live = follow(outside.live());
  await live.until([10, 0], balances);
  const result = await transaction(mongo.client, async () => {
    await Promise.all([transfer(1), transaction(mongo.client, () => transfer(2))]);
    await batch((b) => b.set(repo, 'cy', { n: 1, friend: 'bo' }));
    expect(balances(await outside.find())).toEqual([10, 0]);
    return Promise.all([
      repo.get('cy', { include: { other: one(repo, 'friend') } }).then(({ other }) => other.n),
      collect(repo.stream()).then(balances),
      repo.count(),
    ]);
  });
  expect(result).toEqual([3, [7, 3, 1], 3]);
  await live.until([7, 3, 1], balances);
  expect(live.values).toHaveLength(2);
});

test('a failure undoes everything, and the error of the function comes back unchanged', async () => {
  const { repo, transfer } = await accounts();
  expect(await failure(transaction(mongo.client, () => transfer(11)))).toMatchObject({ code: 'invalid' });
  const own = new Error('changed my mind');
  const undone = transaction(mongo.client, async () => {
    await Promise.all([transfer(1), repo.createMany([{ id: 'cy' }]), repo.deleteMany({ where: { id: 'bo' } })]);
    throw own;
  });
  expect(await failure(undone)).toBe(own);
  expect(balances(await repo.find())).toEqual([10, 0]);
});

test('a server error that the function swallows still fails the transaction', async () => {
  const { repo, transfer } = await accounts();
  const swallowing = transaction(mongo.client, async () => {
    await transfer(1);
    await repo.create({ id: 'ada' }).catch(() => {});
  });
  expect(await failure(swallowing)).toMatchObject({ code: 'conflict' });
  expect(balances(await repo.find())).toEqual([10, 0]);
});

test('a batch that fails half-way inside a transaction is not committed, even if its error is caught', async () => {
  const { repo } = await accounts();
  const overdraw = (b) => [b.merge(repo, 'bo', { n: increment(11) }), b.merge(repo, 'ada', { n: increment(-11) })];
  const error = await failure(transaction(mongo.client, () => batch(overdraw).catch(() => {})));
  expect([error.name, error.code, balances(await repo.find())]).toEqual(['RepositoryError', 'invalid', [10, 0]]);
});

test('a connection that prefers secondaries can run transactions', async () => {
  const connection = await mongoClient(mongo.uri(), { readPreference: 'secondaryPreferred' }).asPromise();
  const { repo } = await accounts(connection);
  await batch((b) => b.set(repo, 'bo', { n: 1 }));
  expect(balances(await transaction(connection, () => repo.find()))).toEqual([10, 1]);
});

test('transactions that collide run again, and each commits once', async () => {
  const { repo, transfer } = await accounts();
  await Promise.all(range(8).map(() => transaction(mongo.client, () => transfer(1))));
  expect(balances(await repo.find())).toEqual([2, 8]);
});

test.for(['findAndModify', 'commitTransaction'])('a retry that is forced at %s commits once', async (command) => {
  const appName = uniqueName();
  const connection = await mongoClient(mongo.uri(), { appName }).asPromise();
  const { repo, transfer } = await accounts(connection);
  const data = { failCommands: [command], errorCode: 112, errorLabels: ['TransientTransactionError'] };
  await mongo.failCommand(appName, { times: 1 }, data);
  let runs = 0;
  await transaction(connection, () => Promise.all([runs++, transfer(1), repo.create({ id: 'cy', n: 5 })]));
  expect([runs, balances(await repo.find())]).toEqual([2, [9, 1, 5]]);
});

test('gets inside and outside a transaction are not merged', async () => {
  const { repo, transfer } = await accounts();
  let release;
  const together = new Promise((resolve) => (release = resolve));
  const outer = together.then(() => repo.get('ada'));
  const inner = transaction(mongo.client, async () => {
    await transfer(1);
    release();
    return (await Promise.all([together.then(() => repo.get('ada')), outer]))[0];
  });
  expect(balances(await Promise.all([inner, outer]))).toEqual([9, 10]);
});

test('a deadline or an abort ends the transaction, and later writes of its function do not land', async () => {
  const { repo, transfer } = await accounts();
  const controller = new AbortController();
  let resume, late;
  const aborted = transaction(
    mongo.client,
    async () => {
      await transfer(1);
      late = new Promise((resolve) => (resume = resolve)).then(() => repo.create({ id: 'late' }));
      controller.abort(new Error('enough'));
      await late;
    },
    { signal: controller.signal },
  );
  expect(await failure(aborted)).toBe(controller.signal.reason);
  resume();
  expect(await failure(late)).toMatchObject({ code: 'closed' });
  const stuck = transaction(mongo.client, () => transfer(1).then(() => new Promise(() => {})), { timeout: 300 });
  expect(await failure(stuck)).toMatchObject({ code: 'timeout', outcomeUnknown: false });
  await transfer(2);
  expect(balances(await repo.find())).toEqual([8, 2]);
});

test('a write to another connection is refused, since it would not be undone', async () => {
  const { outside } = await accounts();
  const stray = transaction(mongo.client, () => outside.delete('ada'));
  expect(await failure(stray)).toMatchObject({ code: 'invalid', message: expect.stringMatching(/another connection/) });
  expect(ids(await outside.find())).toEqual(['ada', 'bo']);
});

test('a live query that starts in a transaction shows committed state and outlives it', async () => {
  const { repo, transfer } = await accounts();
  let live;
  await transaction(mongo.client, async () => {
    await transfer(1);
    live = follow(repo.live());
    await live.until([10, 0], balances);
  });
  await live.until([9, 1], balances);
});

test('a batch whose hook waits for one of its own locks lets go of them at the deadline', async () => {
  const { repo: parents, outside, name } = await accounts();
  const schema = new mongoose.Schema({ _id: String }).pre('save', () =>
    mongo.otherClient.db.collection(name).updateOne({ _id: 'ada' }, { $inc: { n: 1 } }),
  );
  const children = closing(new MongooseRepository(mongo.model(schema)));
  const stuck = batch((b) => [b.merge(parents, 'ada', { n: 100 }), b.set(children, 'kid', {})], { timeout: 1000 });
  expect(await failure(stuck)).toMatchObject({ code: 'timeout', outcomeUnknown: false });
  await expect.poll(() => outside.get('ada')).toMatchObject({ n: 11 });
  await parents.update('ada', { n: 12 });
  expect(await children.count()).toBe(0);
});

test("a conflict inside Mongoose's own transaction makes it run again", async () => {
  const own = new mongoose.Mongoose().set('transactionAsyncLocalStorage', true);
  onTestFinished(() => own.disconnect());
  const connection = own.createConnection(mongo.uri());
  const { repo, outside } = await accounts(await connection.asPromise());
  let runs = 0;
  await connection.transaction(async () => {
    await repo.get('ada');
    if (runs++ === 0) await outside.update('ada', { n: 20 });
    await repo.update('ada', { n: increment(-1) });
  });
  expect([runs, balances(await repo.find())]).toEqual([2, [19, 0]]);
});
