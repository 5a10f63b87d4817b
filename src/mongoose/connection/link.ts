import { randomUUID } from 'node:crypto';
import type { mongo } from 'mongoose';
import type { Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { SharedRequest } from '../../async/shared-request.js';
import { Fault } from '../../base/fault.js';
import { now } from '../../base/timers.js';
import { getOrCreate, ignore, isList, type Fields } from '../../base/values.js';
import { AbandonedSessions } from './abandoned-sessions.js';
import { warnIfKillRefused } from './cancel.js';
import { bounded, SILENCE } from './silence.js';
import { isHeartbeatLate, neverReuse, serversOf, wasCloseCalled } from './client-internals.js';
import { connectionClosed, toFault, warnIfRefused } from './faults.js';
import { hostsOf, type Connection, type Session, type Timestamp } from './sdk.js';

interface Deployment {
  readonly isReplicated: boolean;
  /** Behind several routers, two commands of one client may reach different servers. */
  readonly isSharded: boolean;
  readonly wireVersion: number;
  /** The cluster's time when it answered. */
  readonly time: Timestamp | undefined;
}

const CONNECTED = 1;
const SHARE_HELLO_FOR = 20;
const TRUST_HELLO_FOR = 10_000;
const links = new WeakMap<Connection, Link>();
const routerless = new WeakSet<mongo.MongoClient>();
const clientNames = new WeakMap<object, string>();

/** One Mongoose connection: whether it can be used, what is behind it, and what to call it in an error. */
export class Link {
  // Kept by client, since a connection can be opened again on another server.
  readonly #deployments = new WeakMap<mongo.MongoClient, Deployment>();
  readonly #firstHello = new SharedRequest(SHARE_HELLO_FOR, () => this.hello());
  #name: string | undefined;
  #answeredAt = -Infinity;
  #isCheckingPulse = false;
  readonly #abandoned = new AbandonedSessions(this);
  readonly #listeners = new Set<() => void>();
  readonly #notify = (): void => [...this.#listeners].forEach((listener) => listener());

  readonly #warnIfKillRefused = (error: unknown): undefined => warnIfKillRefused(this.client, error);
  readonly warnIfHelloRefused = (error: unknown): undefined =>
    warnIfRefused(error, this.address, 'hello', 'calls may be slower, or wait until their timeout. Allow that command');

  private constructor(readonly connection: Connection) {}

  static of(connection: Connection): Link {
    return getOrCreate(links, connection, () => new Link(connection));
  }

  /** Stays the same from before the connection is opened. Those that `useDb` has made for one database share it. */
  get name(): string {
    const { client, connection } = this;
    return (this.#name ??= this.isConnected
      ? `${getOrCreate(clientNames, client, randomUUID)}/${connection.name}`
      : randomUUID());
  }

  get isConnected(): boolean {
    if (Number(this.connection.readyState) === CONNECTED) return true;
    return isHeartbeatLate(this.connection) && now() - this.#answeredAt < TRUST_HELLO_FOR;
  }

  /** Whether its owner has closed it, as opposed to an outage. */
  get isClosed(): boolean {
    return !this.isConnected && wasCloseCalled(this.connection);
  }

  /** Hosts and database, and never the credentials. */
  get address(): string {
    const client = this.client as mongo.MongoClient | undefined;
    const hosts = client && hostsOf(client);
    return hosts ? `MongoDB at ${hosts}/${this.connection.name ?? client.options.dbName}` : 'MongoDB';
  }

  get client(): mongo.MongoClient {
    return this.connection.getClient();
  }

  get db(): mongo.Db {
    return this.connection.db as mongo.Db;
  }

  expired(timeout: number): Fault {
    if (this.isConnected) {
      return new Fault('timeout', `${this.address} did not answer within ${timeout} ms. Try again, or raise "timeout"`);
    }
    const problem = this.connection.getClient()
      ? `there was no connection to ${this.address} within ${timeout} ms. Check the URI, and that the server is up`
      : `the model's connection (number ${this.connection.id}) was not opened within ${timeout} ms. Call connect() or openUri()`;
    return new Fault('unavailable', problem);
  }

  /** Nothing is handed to Mongoose while it is offline, since it would send that after the call had given up. */
  async whenConnected(call: Call): Promise<void> {
    if (this.isConnected) return;
    // It polls, because `readyState` can also change with no event, when heartbeats are late.
    await retry(call, 'notConnected', () => {
      if (this.isConnected) return undefined;
      if (this.isClosed) throw connectionClosed(this.address);
      if (isHeartbeatLate(this.connection)) void this.#checkPulse();
      return AGAIN;
    });
  }

  /**
   * Mongoose also finds heartbeats late on a healthy connection: when a test has moved a fake `Date` forward, and for
   * good on a `useDb` of a `useDb`, which it never tells about them. So we ask the server ourselves.
   */
  async #checkPulse(): Promise<void> {
    if (this.#isCheckingPulse) return;
    this.#isCheckingPulse = true;
    await this.hello().catch(this.warnIfHelloRefused);
    this.#isCheckingPulse = false;
  }

  /** Whether it is known, with no request, that the client talks to `mongod` itself. */
  get hasNoRouter(): boolean {
    const { client } = this;
    if (routerless.has(client)) return true;
    const isDirect = [...serversOf(client).values()].some(({ type }) => type === 'Standalone' || type.startsWith('RS'));
    if (isDirect) routerless.add(client);
    return isDirect;
  }

  /** Asks until there is an answer, and then remembers it. */
  deployment(): Promise<Deployment> {
    const known = this.#deployments.get(this.client);
    return known ? Promise.resolve(known) : this.#firstHello.answer();
  }

  async hello(): Promise<Deployment> {
    const { client } = this;
    const reply = await this.command({ hello: 1 });
    const isSharded = reply.msg === 'isdbgrid';
    const time = reply.operationTime as Timestamp | undefined;
    const wireVersion = Number(reply.maxWireVersion);
    const deployment = { isSharded, isReplicated: isSharded || 'setName' in reply, wireVersion, time };
    this.#deployments.set(client, deployment);
    this.#answeredAt = now();
    return deployment;
  }

  /** A small command of our own, which fails if its socket stays silent. It goes to the primary unless told otherwise. */
  async command(command: Fields, options: mongo.RunCommandOptions = {}, db = this.db): Promise<Fields> {
    const send = (signal: AbortSignal): Promise<Fields> =>
      db.command(command, { readPreference: 'primary', ...options, signal });
    try {
      return await bounded(SILENCE.giveUp, send, () => this.expired(SILENCE.giveUp));
    } catch (error) {
      throw toFault(error, this.address, false);
    }
  }

  async killSessions(ids: Session['id'][], readPreference: mongo.ReadPreferenceLike): Promise<Fields> {
    return this.command({ killSessions: ids }, { readPreference }, this.client.db('admin'));
  }

  /** Tells whether the cursor is known to be gone. After a failover it is not: the new primary has never heard of it. */
  async killCursor(
    collection: string,
    id: unknown,
    session: Session,
    readPreference: mongo.ReadPreferenceLike = 'primary',
  ): Promise<boolean> {
    const command = { killCursors: collection, cursors: [id] };
    const reply = await this.command(command, { session, readPreference }).catch(this.#warnIfKillRefused);
    return isList(reply?.cursorsKilled) && reply.cursorsKilled.length > 0;
  }

  /** Ends a session's operations, cursors and transaction: now on the primary, and soon on every server. Never fails. */
  async killSession(session: Session): Promise<void> {
    this.abandon(session);
    const kill = async (): Promise<unknown> => this.isClosed || this.killSessions([session.id], 'primary');
    try {
      // The first try may be what finds a pooled connection broken.
      await kill().catch(kill);
    } catch (error) {
      this.#warnIfKillRefused(error);
      if (!session.inTransaction()) return;
      // The Stable API has this command. The session's own method would let a late operation land outside the transaction.
      await this.command({ abortTransaction: 1 }, { session }, this.client.db('admin')).catch(ignore);
    }
  }

  /** For a session whose request has failed, and may have left a cursor on any server. Call it before the session ends. */
  abandon(session: Session): void {
    neverReuse(session);
    this.#abandoned.add(session);
  }

  /** With one listener on the connection, however many collections are watched. */
  onDisconnected(listener: () => void): () => void {
    if (this.#listeners.size === 0) this.connection.on('disconnected', this.#notify);
    this.#listeners.add(listener);
    return () => {
      if (this.#listeners.delete(listener) && this.#listeners.size === 0)
        this.connection.off('disconnected', this.#notify);
    };
  }
}
