import { randomUUID } from 'node:crypto';
import { deleteApp, initializeApp } from 'firebase-admin/app';
import { getDatabase } from 'firebase-admin/database';
import { startFirebaseEmulator } from 'liverepo/emulator';
import mongoose from 'mongoose';
import { afterAll, beforeAll, inject, onTestFinished, vi } from 'vitest';
import { startProxy } from './proxy.js';
import { SHARD_KEY } from './sharding.js';

export const INDEXED = ['n', 'group', 'name', 'at', 'any', 'ownerId', 'author.city'];
const RULES = {
  rules: { '.read': true, '.write': true, $collection: { '.indexOn': INDEXED.map((name) => name.replace('.', '/')) } },
};
export const OWNER = { getAccessToken: async () => ({ access_token: 'owner', expires_in: 3600 }) };

// From scripts/test-secured.ts, whose user has one database, and may not drop it.
const { LIVEREPO_TEST_MONGO_URI: securedUri, LIVEREPO_TEST_MONGO_TUNNEL: tunnelUri } = process.env;

export const STRICT_API = { serverApi: { version: '1', strict: true } };
// From `npm run test:strict`.
const CLIENT_OPTIONS = process.env.LIVEREPO_TEST_STRICT_API ? STRICT_API : {};

export const uniqueName = () => `c${randomUUID().replaceAll('-', '')}`;

/** Closes a repository, an iterator or a server when the test is over. */
export function closing(resource) {
  onTestFinished(() => (resource[Symbol.asyncDispose] ?? resource.stop ?? resource.close).call(resource));
  return resource;
}

/** A client of its own for one test. The rules bind it if it has a `user`. */
export function firebaseClient(port: number, namespace = 'demo', user?: { uid: string }) {
  // The SDK prefers this variable to any URL.
  const { FIREBASE_DATABASE_EMULATOR_HOST: external } = process.env;
  delete process.env.FIREBASE_DATABASE_EMULATOR_HOST;
  const app = initializeApp(
    {
      credential: OWNER,
      databaseURL: `http://127.0.0.1:${port}?ns=${namespace}`,
      ...(user && { databaseAuthVariableOverride: user }),
    },
    uniqueName(),
  );
  const db = getDatabase(app);
  if (external) process.env.FIREBASE_DATABASE_EMULATOR_HOST = external;
  onTestFinished(() => deleteApp(app));
  return db;
}

/** An RTDB server for the tests of one file, with two clients. */
export function useFirebase(rules = RULES) {
  const server = {
    async viaProxy() {
      const proxy = closing(await startProxy(server.emulator.port));
      return { proxy, client: firebaseClient(proxy.port, server.emulator.namespace) };
    },
  };
  beforeAll(async () => {
    server.emulator = await startFirebaseEmulator({ rules });
    server.client = server.emulator.database();
    server.otherClient = server.emulator.database();
  });
  afterAll(() => server.emulator.stop());
  return server;
}

/** A connection of its own for one test. */
export function mongoClient(uri: string, options = {}) {
  const connection = mongoose.createConnection(uri, { ...CLIENT_OPTIONS, ...options });
  connection.asPromise().catch(() => {});
  onTestFinished(() => connection.destroy());
  return connection;
}

/** A database on the shared mongod for the tests of one file, with two connections. */
export function useMongo() {
  const dbName = uniqueName();
  const server = {
    uri: () => securedUri ?? inject('mongoUri').replace('/test', `/${dbName}`),
    async viaProxy(options = {}) {
      // Of two routers, the first.
      const url = new URL((tunnelUri ?? server.uri()).replace(/,[^/@]+\//, '/'));
      const proxy = closing(await startProxy(Number(url.port)));
      const client = mongoClient(
        Object.assign(url, { port: proxy.port, search: 'directConnection=true' }).href,
        options,
      );
      return { proxy, client: await client.asPromise() };
    },
    model: (definition, options = {}) => {
      const schema = definition instanceof mongoose.Schema ? definition : new mongoose.Schema(definition, options);
      const name = uniqueName();
      return server.client.model(name, schema, name);
    },
    /** The commands that `client` sends about a model's collection from now on. */
    commandsOn(model, client = server.client) {
      const commands = [];
      const listener = ({ commandName, command }) => {
        // Mongoose creates the collection of a new model at a time of its own.
        if (commandName !== 'create' && [command[commandName], command.collection].includes(model.collection.name))
          commands.push({ name: commandName, command });
      };
      client.getClient().on('commandStarted', listener);
      onTestFinished(() => void client.getClient().off('commandStarted', listener));
      return commands;
    },
    /**
     * The cursors that the server holds on a model's collection, idle or in use. The server lists the two kinds one
     * after the other, and misses a cursor that changes sides meanwhile. So poll for a number.
     */
    async cursorsOn(model) {
      const pipeline = [
        { $currentOp: { idleCursors: true } },
        { $match: { ns: `${dbName}.${model.collection.name}`, cursor: { $exists: true } } },
      ];
      const operations = await server.otherClient.getClient().db('admin').aggregate(pipeline).toArray();
      return [...new Map(operations.map(({ cursor }) => [String(cursor.cursorId), cursor.cursorId])).values()];
    },
    /** Makes the server fail commands, for the one client that has this `appName`. */
    async failCommand(appName, mode, data) {
      const admin = server.otherClient.getClient().db('admin');
      // The server has one such fail point, so tests in other files must wait their turn.
      const locks = server.otherClient.getClient().db('locks').collection('locks');
      const lock = { _id: 'failCommand', holder: dbName };
      await vi.waitFor(() => locks.replaceOne(lock, lock, { upsert: true }), { timeout: 45_000, interval: 10 });
      onTestFinished(async () => {
        if (!(await locks.findOne(lock))) return;
        await admin.command({ configureFailPoint: 'failCommand', mode: 'off' });
        await locks.deleteOne(lock);
      });
      await admin.command({ configureFailPoint: 'failCommand', mode, data: { ...data, appName } });
    },
  };
  beforeAll(async () => {
    server.client = await mongoose
      .createConnection(server.uri(), { ...CLIENT_OPTIONS, monitorCommands: true })
      .asPromise();
    server.otherClient = await mongoose.createConnection(server.uri(), { ...CLIENT_OPTIONS }).asPromise();
  });
  afterAll(async () => {
    // Dropping sharded collections takes as long as making them.
    if (!securedUri && !SHARD_KEY) await server.otherClient.dropDatabase();
    await Promise.all([server.client.close(), server.otherClient.close()]);
  });
  return server;
}
