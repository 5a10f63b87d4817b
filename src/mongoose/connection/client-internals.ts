// What we use of the MongoDB client and of Mongoose's connection beyond their documentation.
// test/mongoose/client-internals.test.ts has a test for each, which fails when a release changes it.
import type { AsyncLocalStorage } from 'node:async_hooks';
import type { mongo } from 'mongoose';
import type { Fields } from '../../base/values.js';
import type { AnyModel, Connection, Session } from './sdk.js';

/** The names of errors, by what they mean for a request. Classes will not do: there may be two copies of the SDK. */
export const ERROR_NAMES = {
  noConnection: /^(MongoServerSelection|MongooseServerSelection|MongoWaitQueueTimeout|MongoPoolCleared)Error$/,
  brokenOff: /^(MongoNetwork|MongoNetworkTimeout|MongoWriteConcern|PoolClearedOnNetwork|MongoOperationTimeout)Error$/,
  closed: /^Mongo(NotConnected|ClientClosed|TopologyClosed|ServerClosed|PoolClosed|ExpiredSession)Error$/,
  uncastable: /^(Cast|StrictMode|ObjectExpected|ObjectParameter)Error$/,
};

/** Failures that only their message tells apart. */
export const ERROR_TEXTS = {
  missingId: /^document must have an _id before saving$/,
  notConnected: /buffering timed out|initial connection/,
  tooLarge: /larger than (the )?max/i,
  /** Node's words for a write past the end of the 17 MB in which BSON builds every command. */
  bufferOverrun: /<= 17825792\b/,
  deniedByAtlas: /bad auth|authenticat|authori[sz]|user is not allowed/i,
  specialCollection: /capped|time-?series/i,
  standalone: /replica set/,
  shardKey: /shard key|single shard/,
  arrayInShardKey: /array values or array descendants|an array or array descendant/,
  /** The driver puts its own advice in the place of the server's, which is the opposite. */
  changeOfKeyNotRetryable: /shard key .*retryWrites: true/,
  newCollection: /create new collections? .*distributed transaction/,
  /** What a router says if the filter has stopped matching by the time that it moves the document. */
  nothingToMove: /would move shards.*\bn: 0, updatedExisting: false/s,
  /** Captures the name of the index, and the fields with their values. */
  duplicateKey: /index: (.*?) (?:collation: .*? )?dup key: \{(.*)\}/s,
};

/** Mongoose's `ValidationError`, as opposed to one of the same name that a hook's own validator throws. */
export function isValidationError(error: Error): boolean {
  return error.name === 'ValidationError' && 'errors' in error && '_message' in error;
}

/** The driver's own collection, without the buffering that Mongoose puts in front of it. */
export function nativeCollection(model: AnyModel): mongo.Collection<Fields> {
  return (model.collection as unknown as { _getCollection(): mongo.Collection<Fields> })._getCollection();
}

/** Whether `close()` has been called, on this connection or on another that shares its client through `useDb`. */
export function wasCloseCalled(connection: Connection): boolean {
  return [connection, connection.getClient()].some((each) => (each as { _closeCalled?: boolean } | null)?._closeCalled);
}

/** Whether `readyState` says "disconnected" only because Mongoose has seen no heartbeat for two intervals. */
export function isHeartbeatLate(connection: Connection): boolean {
  const { readyState, _readyState: reported } = connection as { readyState: number; _readyState?: number };
  return reported === 1 && readyState !== reported;
}

/** The session of the `connection.transaction()` around the caller, if `transactionAsyncLocalStorage` is on. */
export function ambientSession(connection: Connection): Session | undefined {
  const { base } = connection as { base?: { transactionAsyncLocalStorage?: AsyncLocalStorage<{ session?: Session }> } };
  const session = base?.transactionAsyncLocalStorage?.getStore()?.session;
  return session?.inTransaction() ? session : undefined;
}

/** An object that is new for each run of a transaction's function, where the session stays the same. */
export function runOf(session: Session): object {
  return (session as { transaction?: object }).transaction ?? session;
}

export function clientOf(session: Session): unknown {
  return (session as { client?: unknown }).client;
}

/** Keeps the driver from lending a session's id to a later operation, which a late `killSessions` would then hit. */
export function neverReuse(session: Session): void {
  session.serverSession.isDirty = true;
}

/** The servers that the client knows of, by address, also those that it cannot reach now. None once it is closed. */
export function serversOf(client: mongo.MongoClient): ReadonlyMap<string, mongo.ServerDescription> {
  return (
    (client as { topology?: { description: mongo.TopologyDescription } }).topology?.description.servers ?? new Map()
  );
}

/**
 * A read preference for one server. The public ones pass over a secondary that is 15 ms slower than another. But the
 * driver also chooses by a function, and takes for a read preference whatever inherits from one. A router
 * chooses among the members of each shard by `mode`.
 */
export function onlyServer(
  client: mongo.MongoClient,
  address: string,
  mode: 'nearest' | 'primary' = 'nearest',
): mongo.ReadPreference {
  const ReadPreference = client.readPreference.constructor as typeof mongo.ReadPreference;
  const choose = (_topology: unknown, servers: mongo.ServerDescription[]): mongo.ServerDescription[] =>
    servers.filter((server) => server.address === address && server.isDataBearing);
  return Object.setPrototypeOf(choose, ReadPreference[mode]) as mongo.ReadPreference;
}

/** The driver has no option for the time of a snapshot, but sends a read concern of its own class as it is. */
export function snapshotAt(model: AnyModel, time: mongo.Timestamp | 'latest'): mongo.ReadConcern {
  return Object.assign(new model.base.mongo.ReadConcern('snapshot'), time !== 'latest' && { atClusterTime: time });
}

export interface ResumeToken {
  readonly _data: string;
}

export interface StreamCursor<Event> extends Pick<mongo.AbstractCursor<Event>, 'tryNext' | 'readBufferedDocuments'> {
  readonly id: unknown;
  readonly closed: boolean;
  /** How far the server had read the oplog when it sent the last reply. */
  readonly postBatchResumeToken?: ResumeToken;
}

/** The cursor under a change stream. Unlike the stream, it gives a whole reply at once, and never resumes by itself. */
export function cursorOf<Event>(stream: mongo.ChangeStream): StreamCursor<Event> {
  return (stream as unknown as { cursor: StreamCursor<Event> }).cursor;
}

/** The cluster time that a resume token starts with, or `undefined` if it has a format that we do not know. */
export function timeOfToken(token: ResumeToken | undefined): { t: number; i: number } | undefined {
  const [, seconds, ordinal] = /^82([\dA-F]{8})([\dA-F]{8})/.exec(String(token?._data)) ?? [];
  return seconds && ordinal ? { t: parseInt(seconds, 16), i: parseInt(ordinal, 16) } : undefined;
}
