import { batch, increment } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import { MongoMemoryServer } from 'mongodb-memory-server';
import mongoose from 'mongoose';
import { expect, onTestFinished, test } from 'vitest';
import { findMongod } from '../../emulator/mongo/find-mongod.js';
import { launchReplicaSet } from '../../emulator/mongo/replica-set.js';
import { byId, collect, failure, fold, follow, idOf, ids, next, numbered } from '../support/consumers.js';
import { closing, mongoClient } from '../support/servers.js';

async function repoAt(uri) {
  const connection = await mongoClient(uri, { heartbeatFrequencyMS: 500 }).asPromise();
  const model = connection.model('Item', new mongoose.Schema({ _id: String, n: Number }));
  return { connection, repo: closing(new MongooseRepository(model)) };
}

test('a standalone mongod serves one-shot calls, and says what the others need', async () => {
  const { path, version } = await findMongod();
  const server = await MongoMemoryServer.create({
    binary: { systemBinary: path, version },
    instance: { ip: '127.0.0.1', storageEngine: 'wiredTiger', launchTimeout: 60_000 },
  });
  onTestFinished(() => server.stop());
  const { repo, connection } = await repoAt(server.getUri('test'));
  await repo.createMany(numbered(30));
  expect(await repo.modify(idOf(1), ({ n }) => ({ n: n + 1 }))).toEqual({ id: idOf(1), n: 2 });
  expect(await collect(repo.stream())).toHaveLength(30);

  const calls = [repo.watch().next(), repo.waitFor({}), transaction(connection, () => {})];
  for (const error of await Promise.all([...calls, batch((b) => b.delete(repo, idOf(0)))].map(failure))) {
    expect(error).toMatchObject({ code: 'unsupported', message: expect.stringContaining('need a replica set') });
  }
  expect(await repo.count()).toBe(30);
});

const stepDown = (_set, { connection }) =>
  connection.getClient().db('admin').command({ replSetStepDown: 30, secondaryCatchUpPeriodSecs: 10 });

test.for([
  ['a restart', 1, (set) => set.restart()],
  ['a step-down', 3, stepDown],
])(
  'live queries converge, and no acknowledged write is lost, across %s',
  { timeout: 120_000 },
  async ([, members, disturb]) => {
    const set = closing(await launchReplicaSet({ members }));
    const [reader, writer] = await Promise.all([repoAt(set.uri), repoAt(set.uri)]);
    await writer.repo.createMany(numbered(5));
    const query = { orderBy: { n: 'desc' }, limit: 2 };
    const [watch, top] = [follow(reader.repo.watch()), follow(reader.repo.live(query))];
    await Promise.all([watch.until({ type: 'ready' }), top.until([idOf(4), idOf(3)], ids)]);

    let [acknowledged, doubtful, isOver] = [0, 0, false];
    const disturbed = disturb(set, writer).finally(() => (isOver = true));
    for (let since = 0; since < 10; since += Number(isOver)) {
      await writer.repo.update(idOf(0), { n: increment(1) }).then(
        () => acknowledged++,
        (error) => (doubtful += Number(error.outcomeUnknown)),
      );
    }
    await disturbed;
    await writer.repo.delete(idOf(4));

    const records = await writer.repo.find();
    expect(records[0].n).toBeGreaterThanOrEqual(acknowledged);
    expect(records[0].n).toBeLessThanOrEqual(acknowledged + doubtful);
    await top.until(await writer.repo.find(query));
    await expect.poll(() => watch.error ?? fold(watch.values)).toEqual(byId(records));
    const counts = watch.values.flatMap(({ id, record }) => (id === idOf(0) ? [record.n] : []));
    expect(counts).toEqual(counts.toSorted((a, b) => a - b));
  },
);

test(
  'a cursor on a former primary is killed, however far away or unwell that server is',
  { timeout: 180_000 },
  async () => {
    const set = closing(await launchReplicaSet({ members: 3 }));
    const { repo, connection } = await repoAt(set.uri);
    await repo.createMany(numbered(5000));
    const primary = async () => (await connection.db.command({ hello: 1 })).me;
    const former = await primary();
    const direct = await mongoClient(`mongodb://${former}/admin`, { directConnection: true }).asPromise();
    const failCommand = (mode, data = {}) => direct.db.command({ configureFailPoint: 'failCommand', mode, data });
    const idle = [{ $currentOp: { idleCursors: true } }, { $match: { ns: 'test.items', type: 'idleCursor' } }];
    const scans = () => direct.db.aggregate(idle).toArray();
    const streams = [repo.stream(), repo.stream()];
    await Promise.all(streams.map(next));
    await expect.poll(scans).toHaveLength(2);
    await stepDown(set, { connection });
    await expect.poll(primary, { timeout: 60_000 }).not.toBe(former);

    // The driver gives no work to a secondary that is 15 ms slower than another.
    const roundTrip = () => connection.getClient().topology.description.servers.get(former).roundTripTime;
    await failCommand('alwaysOn', { failCommands: ['hello'], blockConnection: true, blockTimeMS: 300 });
    await expect.poll(roundTrip).toBeGreaterThan(150);
    await streams[0].return();
    await expect.poll(scans).toHaveLength(1);

    const { count } = await failCommand('alwaysOn', { failCommands: ['killSessions'], errorCode: 262 });
    await streams[1].return();
    await direct.db.command({ waitForFailPoint: 'failCommand', timesEntered: count + 2, maxTimeMS: 50_000 });
    await failCommand('off');
    await expect.poll(scans).toEqual([]);
  },
);
