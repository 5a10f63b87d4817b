import type { mongo } from 'mongoose';
import { isPassing, needsReplicaSet, warnIfRefused } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import type { Session, Timestamp } from '../connection/sdk.js';

const ASKING_SHARDS = [
  'listDatabases',
  'changes may wait for an idle shard. Allow that command, or set periodicNoopIntervalSecs to 1 on every server',
] as const;

/** What one feed knows of the time on the servers. */
export class Clock {
  /** The latest time that a change or a read has shown. No later read may be older. */
  seen: Timestamp | undefined;
  isSharded = false;
  /** A router believes a time that it has not heard of only with the signature of the server that has told it. */
  #signed: mongo.ClusterTime | undefined;

  constructor(private readonly link: Link) {}

  /** The latest time that any server has told. */
  get latest(): Timestamp | undefined {
    return this.#signed?.clusterTime;
  }

  advance(time: Timestamp): void {
    if (!this.seen || time.greaterThan(this.seen)) this.seen = time;
  }

  learnFrom({ clusterTime }: Session): void {
    if (clusterTime && !this.latest?.greaterThan(clusterTime.clusterTime)) this.#signed = clusterTime;
  }

  /** A session whose reads are no older than `time`. */
  startSession(time: Timestamp | undefined): Session {
    const session = this.link.client.startSession({ causalConsistency: true });
    // A server without authentication may sign nothing, and then asks for nothing.
    if (this.#signed?.signature) session.advanceClusterTime(this.#signed);
    if (time) session.advanceOperationTime(time);
    return session;
  }

  /** A time after which no write has been acknowledged yet. */
  async now(): Promise<Timestamp> {
    const { isReplicated, isSharded, time } = await this.link.hello();
    if (!isReplicated || !time) throw needsReplicaSet('live queries');
    this.isSharded = isSharded;
    // A router does not know of the writes that have gone through another.
    return (isSharded ? await this.askShards() : undefined) ?? time;
  }

  /**
   * Gives the time of the shard that is furthest on, and has each one that is behind `latest` write a no-op. Any user may
   * send this command, and it reaches every shard and the config server. `undefined` if it is refused all the same.
   */
  async askShards(): Promise<Timestamp | undefined> {
    const { link, latest } = this;
    const session = this.startSession(latest);
    const command = {
      ...{ listDatabases: 1, nameOnly: true, authorizedDatabases: true, filter: { name: link.db.databaseName } },
      ...(latest && { readConcern: { level: 'local', afterClusterTime: latest } }),
    };
    try {
      await link.command(command, { session }, link.client.db('admin'));
      this.learnFrom(session);
      return this.latest;
    } catch (error) {
      if (isPassing(error) || link.isClosed) throw error;
      return warnIfRefused(error, link.address, ...ASKING_SHARDS);
    } finally {
      await session.endSession();
    }
  }
}
