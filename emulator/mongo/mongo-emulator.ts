import { inspect } from 'node:util';
import type { mongo } from 'mongoose';
import { launchCluster } from './cluster.js';
import { emptyDatabases } from './empty-databases.js';
import { createClient } from './launcher.js';
import { launchReplicaSet } from './replica-set.js';

/** Options of {@link startMongoEmulator}. */
export interface MongoEmulatorOptions {
  /** How many `mongod` processes form the replica set, or each shard, from 1 to 7. Use 3 to test a failover. Defaults to 1. */
  readonly members?: number | undefined;
  /** Starts a sharded cluster with this many shards, from 1 to 8, and two routers. Needs a `mongos`. */
  readonly shards?: number | undefined;
  /** The loopback port of the first member, or the first router. Defaults to a free one, as the others always do. */
  readonly port?: number | undefined;
}

/** A running MongoDB replica set or sharded cluster. */
export interface MongoEmulator extends AsyncDisposable {
  /** The connection string, which names the database `test`. Pass it to `mongoose.createConnection` as it is. */
  readonly uri: string;
  /**
   * Deletes every document of every database, for use between tests. Collections, indexes, validators and connections
   * stay, and change streams see the deletes. A transaction that was left open is aborted.
   *
   * @example
   * ```ts
   * const mongo = await startMongoEmulator();
   * await mongo.reset();
   * ```
   */
  reset(): Promise<void>;
  /** Ends the processes and deletes their data. Calling it again does nothing. */
  stop(): Promise<void>;
}

/** MongoDB's limit on voting members. */
const MAX_MEMBERS = 7;
export const MAX_SHARDS = 8;

/**
 * Starts a real `mongod` replica set on loopback, with change streams, transactions and fail points, and resolves once it
 * has a primary. With `shards`, starts a sharded cluster. Neither the processes nor their data outlive this process.
 *
 * Needs the package `mongodb-memory-server`. If the machine has no `mongod`, the first call downloads one.
 *
 * @example
 * ```ts
 * await using mongo = await startMongoEmulator();
 * const connection = await mongoose.createConnection(mongo.uri).asPromise();
 * ```
 */
export async function startMongoEmulator(options: MongoEmulatorOptions = {}): Promise<MongoEmulator> {
  checkOptions(options);
  const { shards } = options;
  const servers = await (shards === undefined ? launchReplicaSet(options) : launchCluster({ ...options, shards }));
  let client: mongo.MongoClient | undefined;
  let stopped: Promise<void> | undefined;

  async function reset(): Promise<void> {
    if (stopped) throw new Error('reset() was called on a Mongo emulator that has been stopped.');
    client ??= createClient(servers.uri);
    await emptyDatabases(client);
  }

  async function release(): Promise<void> {
    try {
      await client?.close();
    } finally {
      await servers.stop();
    }
  }

  const stop = (): Promise<void> => (stopped ??= release());
  return { uri: servers.uri, reset, stop, [Symbol.asyncDispose]: stop };
}

function checkOptions(options: MongoEmulatorOptions): void {
  if (typeof options !== 'object' || options === null) {
    throw new TypeError(`startMongoEmulator takes { members, shards, port }, but got ${inspect(options)}.`);
  }
  const { members, shards, port, ...others } = options;
  const [unknown] = Object.keys(others);
  if (unknown !== undefined) {
    throw new TypeError(`startMongoEmulator has no option "${unknown}". Its options are members, shards and port.`);
  }
  checkRange('members', members, 1, MAX_MEMBERS);
  checkRange('shards', shards, 1, MAX_SHARDS);
  checkRange('port', port, 0, 65_535);
}

function checkRange(name: string, value: number | undefined, min: number, max: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= min && value <= max)) return;
  throw new RangeError(`startMongoEmulator: ${name} must be an integer from ${min} to ${max}, not ${inspect(value)}.`);
}
