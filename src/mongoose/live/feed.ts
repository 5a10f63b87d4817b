import type { Call } from '../../async/call.js';
import { Queue } from '../../async/queue.js';
import { pool, Slots } from '../../async/slots.js';
import { getOrCreate, ignore, type Awaitable } from '../../base/values.js';
import type { Link } from '../connection/link.js';
import type { Timestamp } from '../connection/sdk.js';
import type { Store } from '../model/store.js';
import { Audience, type Member } from './audience.js';
import { CatchUp } from './catch-up.js';
import { ChangeStream } from './change-stream.js';
import { latestOf, type Change } from './change.js';
import { Clock } from './clock.js';
import { CommittedReads, type Log } from './committed-reads.js';
import { lookUp } from './look-up.js';
import type { Moment } from './transactions.js';

export interface FeedFollower extends Member {
  /** A change that may concern it. */
  receive(change: Change): void;
  /** No more changes come in this tick. */
  flush(): void;
  /** Whether it has yet to apply a change to this record. */
  awaits(id: string): boolean;
  /** Whether it has read before there was a collection, and so could not learn its collation. */
  readonly isUnsure: boolean;
  read(): void;
  /** The stream has started again with a gap, in which the collection may have been made anew. */
  restart(): void;
  connected(isConnected: boolean): void;
  fail(error: unknown): void;
}

/** Half of the driver's default pool. */
const READS_AT_ONCE = 50;
const LOOK_UPS_AT_ONCE = 32;
/** A read under way takes more memory than the query does afterwards, so a great crowd starts in waves. */
const LOADS_AT_ONCE = 4000;
const feeds = new WeakMap<Link, Map<string, Feed>>();

/** Shares one change stream among all live queries on a collection, and gives each only the changes that can affect it. */
export class Feed {
  readonly audience = new Audience<FeedFollower>();
  /** Followers that are reading their whole result. */
  readonly loading = new Set<FeedFollower>();
  /** Followers to flush once, after the next reply. */
  readonly awaitingReply = new Set<FeedFollower>();
  /**
   * After an outage, hundreds of followers read at once. In the driver's queue they would hold up the stream and the
   * app's own calls, run out of time unsent, and add their retries to that queue. Here they wait with no clock running.
   */
  readonly readSlots = new Slots(READS_AT_ONCE);
  readonly clock: Clock;
  readonly stream: ChangeStream;
  /** The end of the log, where the next changes go. */
  log: Log = {};
  /** Every change from before this time has been given. */
  passed: Timestamp | undefined;
  /**
   * The first reads go out beside the request for the stream, which saves a round trip. Until the server has accepted
   * that, this is pending. It gives `false` if the stream had to start later, so that those reads may lack a change.
   */
  opening: Promise<boolean> | undefined;
  #onOpen: (time: Timestamp) => void = ignore;
  /** When the last follower to load had done so. */
  #loadedUntil: Timestamp | undefined;
  #lastChangeAt: Timestamp | undefined;
  #isConnected = true;
  #hasChanged = false;
  readonly #followers = new Set<FeedFollower>();
  /** Followers that have yet to read for the first time. */
  readonly #newcomers = new Queue<FeedFollower>();
  readonly #catchUp: CatchUp;
  readonly #reads: CommittedReads;

  private constructor(
    private readonly store: Store,
    private readonly forget: () => void,
  ) {
    this.clock = new Clock(store.remote.link);
    this.stream = new ChangeStream(store, this.clock, {
      starting: (time) => this.#onStarting(time),
      started: (time) => this.#onStarted(time),
      complete: (changes, call) => this.#complete(changes, call),
      answered: (changes, passed) => this.#onReply(changes, passed),
      connected: (isConnected) => this.#onConnected(isConnected),
      failed: (error) => {
        this.forget();
        for (const follower of [...this.#followers]) follower.fail(error);
      },
    });
    this.#catchUp = new CatchUp(store, this.clock, this.stream, this);
    this.#reads = new CommittedReads(store, this, this.stream.call);
  }

  static of(store: Store): Feed {
    const { name } = store.model.collection;
    const open = getOrCreate(feeds, store.remote.link, () => new Map<string, Feed>());
    return getOrCreate(open, name, () => {
      const feed: Feed = new Feed(store, () => open.get(name) === feed && open.delete(name));
      return feed;
    });
  }

  join(follower: FeedFollower): void {
    this.#followers.add(follower);
    if (!this.#isConnected) follower.connected(false);
    this.#newcomers.push(follower);
    this.#admit();
  }

  async leave(follower: FeedFollower): Promise<void> {
    for (const group of [this.loading, this.audience.asked, this.awaitingReply]) group.delete(follower);
    if (!this.#followers.delete(follower)) return;
    if (this.#followers.size > 0) return this.#admit();
    this.forget();
    await this.stream.close();
  }

  /** A router brings changes late. A newcomer must not show a write that the queries before it have yet to hear of. */
  get mayLagBehindReads(): boolean {
    return this.clock.isSharded && this.#loadedUntil !== undefined;
  }

  hasLoaded(follower: FeedFollower, until: Timestamp): void {
    this.loading.delete(follower);
    if (!this.#loadedUntil?.greaterThan(until)) this.#loadedUntil = until;
    this.#admit();
  }

  /** Waits until followers have received every write acknowledged so far. */
  catchUp(): Promise<void> {
    return this.#catchUp.request();
  }

  /** When to read the records of changes that it has given, to find them as its other changes have left the rest. */
  momentsOf(changes: readonly Change[]): Moment[] {
    return this.stream.transactions.momentsOf(changes, this.#lastChangeAt as Timestamp);
  }

  skipTo(time: Timestamp): void {
    this.#onReply([], time);
  }

  /** Nobody reads before the stream is starting, which gives the clock its first time. */
  #admit(): void {
    while (this.clock.seen && this.loading.size < LOADS_AT_ONCE && this.#newcomers.size > 0)
      this.#newcomers.shift()?.read();
  }

  #onStarting(first: Timestamp): void {
    if (this.clock.seen) return;
    this.clock.advance(first);
    this.opening = new Promise((resolve) => (this.#onOpen = (time) => resolve(time.equals(first))));
    this.#admit();
  }

  #onStarted(time: Timestamp): void {
    this.clock.advance(time);
    if (this.opening) this.#onOpen(time);
    else for (const follower of [...this.#followers]) follower.restart();
    this.#hasChanged = false;
    this.opening = undefined;
  }

  #onConnected(isConnected: boolean): void {
    if (isConnected === this.#isConnected) return;
    this.#isConnected = isConnected;
    for (const follower of [...this.#followers]) follower.connected(isConnected);
  }

  /** Reads the documents that may have entered some result, once for all followers. */
  #complete(changes: readonly Change[], call: Call): Awaitable<void> {
    const unclear = changes.filter((change) => {
      this.clock.advance(change.time);
      const overlapsLoad = this.loading.size > 0 || (this.#loadedUntil?.greaterThanOrEqual(change.since) ?? false);
      return this.audience.needsLookUp(change, overlapsLoad);
    });
    if (unclear.length === 0) return;
    const moments = this.stream.transactions.momentsOf(unclear, latestOf(changes));
    return pool(moments, LOOK_UPS_AT_ONCE, call, (moment) => this.#lookUp(moment, call)).then(ignore);
  }

  /** The server keeps a few minutes of history. Past that, it gives the present state. */
  async #lookUp({ changes, time }: Moment, call: Call): Promise<void> {
    const kept = this.audience.decisiveFields;
    const { result, span } = await this.#reads.readNow((how) => lookUp(this.store, changes, kept, how), call, time);
    for (const [index, change] of changes.entries()) change.found = { state: result[index] as Change, span };
  }

  #onReply(changes: readonly Change[], passed: Timestamp | undefined): void {
    if (passed && !this.passed?.greaterThan(passed)) this.passed = passed;
    const concerned = new Set(this.awaitingReply);
    this.awaitingReply.clear();
    for (const change of changes) {
      this.audience.visit(change, (follower) => {
        concerned.add(follower);
        follower.receive(change);
      });
    }
    if (changes.length > 0) {
      this.#lastChangeAt = latestOf(changes, this.#lastChangeAt);
      this.log.changes = changes;
      this.log = this.log.rest = {};
      if (!this.#hasChanged) for (const follower of this.#followers) if (follower.isUnsure) follower.read();
      this.#hasChanged = true;
    }
    for (const follower of concerned) follower.flush();
    this.#catchUp.answered();
  }
}
