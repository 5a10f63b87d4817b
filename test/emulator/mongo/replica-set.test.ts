import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import mongoose, { type Connection } from 'mongoose';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startMongoEmulator } from '../../../emulator/mongo/mongo-emulator.js';
import { launchReplicaSet } from '../../../emulator/mongo/replica-set.js';

async function connect(uri: string): Promise<Connection> {
  const connection = await mongoose.createConnection(uri).asPromise();
  onTestFinished(() => connection.destroy(true));
  return connection;
}

const admin = (connection: Connection, command: object) => connection.getClient().db('admin').command(command);

describe('startMongoEmulator', () => {
  it('gives a loopback wiredTiger primary with change streams, transactions and fail points', async () => {
    await using mongo = await startMongoEmulator();
    await using connection = await new mongoose.mongo.MongoClient(mongo.uri).connect();
    const admin = connection.db('admin');
    const notes = await connection.db().createCollection('notes');
    expect(notes.namespace).toBe('test.notes');

    const { parsed } = await admin.command({ getCmdLineOpts: 1 });
    expect(parsed).toMatchObject({ net: { bindIp: '127.0.0.1' }, storage: { engine: 'wiredTiger' } });

    const { operationTime } = await admin.command({ ping: 1 });
    await connection.withSession((session) => session.withTransaction(() => notes.insertOne({ n: 1 }, { session })));
    const changes = notes.watch([], { startAtOperationTime: operationTime });
    expect(await changes.next()).toMatchObject({ operationType: 'insert', fullDocument: { n: 1 } });
    await changes.close();

    const data = { failCommands: ['find'], errorCode: 2 };
    await admin.command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
    await expect(notes.findOne()).rejects.toMatchObject({ code: 2 });
  });

  it('serves a migration while this process is blocked, however much it logs', async () => {
    await using mongo = await startMongoEmulator();
    const migration = `
      const client = new (require('mongoose').mongo.MongoClient)(process.argv[1]);
      (async () => {
        await Promise.all(Array.from({ length: 100 }, (_, n) => client.db().collection('c' + (n % 10)).createIndex({ ['f' + n]: 1 })))
          .then((names) => console.log(names.length));
        await client.close();
      })();`;
    const printed = execFileSync(process.execPath, ['--eval', migration, mongo.uri], {
      encoding: 'utf8',
      timeout: 50_000,
    });
    expect(printed).toContain('100');
  });

  it('has a primary among three members when it resolves', async () => {
    await using mongo = await startMongoEmulator({ members: 3 });
    const connection = await connect(mongo.uri);
    const hello = await admin(connection, { hello: 1 });
    expect(hello.isWritablePrimary).toBe(true);
    expect(hello.hosts).toHaveLength(3);
    await connection.close();
  });

  it('names a port that is in use, and takes it once it is free, twice running', async () => {
    const squatter = createServer().listen(0, '127.0.0.1');
    await once(squatter, 'listening');
    const { port } = squatter.address() as AddressInfo;
    await expect(startMongoEmulator({ port })).rejects.toThrow(`port ${port} is in use`);
    await once(squatter.close(), 'close');

    for (let round = 0; round < 2; round++) {
      const mongo = await startMongoEmulator({ port });
      expect(mongo.uri).toBe(`mongodb://127.0.0.1:${port}/test?replicaSet=liverepo`);
      await Promise.all([mongo.stop(), mongo.stop()]);
    }
  });

  it.each([
    [{ members: 0 }, 'members must be an integer from 1 to 7, not 0'],
    [{ members: 1.5 }, 'not 1.5'],
    [{ port: '27017' }, "port must be an integer from 0 to 65535, not '27017'"],
    [{ shards: 0 }, 'shards must be an integer from 1 to 8, not 0'],
    [{ shards: true }, 'not true'],
    [{ count: 3 }, 'no option "count"'],
    [null, 'takes { members, shards, port }'],
  ])('refuses the options %j', async (options, message) => {
    await expect(startMongoEmulator(options as never)).rejects.toThrow(message);
  });
});

describe('launchReplicaSet', () => {
  it('restarts as a new process on the same port and data', async () => {
    const set = await launchReplicaSet();
    onTestFinished(() => set.stop());
    const connection = await connect(set.uri);
    await connection.collection('notes').insertOne({ n: 1 });
    const before = await admin(connection, { serverStatus: 1 });

    await set.restart();

    expect(await connection.collection('notes').findOne()).toMatchObject({ n: 1 });
    const after = await admin(connection, { serverStatus: 1 });
    expect(Number(after.pid)).not.toBe(Number(before.pid));
    await connection.close();
    await set.stop();
    await expect(set.restart()).rejects.toThrow('was stopped');
  });
});
