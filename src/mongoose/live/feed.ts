import { Slots } from '../../async/slots.js';
import { getOrCreate, ignore } from '../../base/values.js';
import { Router } from '../../driver/router.js';
import type { Predicate } from '../../query/criteria.js';
import type { Dialect } from '../../query/dialect.js';
import type { Link } from '../connection/link.js';
import type { Timestamp } from '../connection/sdk.js';
import type { Store } from '../model/store.js';
import { CatchUp } from './catch-up.js';
import { latestOfEach, toTimestamp, type DocumentEvent, type Reply } from './change-cursor.js';
import { ChangeStream } from './change-stream.js';

export interface FeedFollower {
  /** A change that may concern it. */
  receive(change: DocumentEvent): void;
  /** No more changes come in this tick. */
  flush(): void;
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
const feeds = new WeakMap<Link, Map<string, Feed>>();

/** Shares one change stream among all live queries on a collection, and gives each only the changes that can affect it. */
export class Feed {
  /** While a follower reads, it cannot know which records it is about to hold, so it gets every change. */
  readonly reading = new Set<FeedFollower>();
  /** Followers that hold too many records to list them here. They are asked about each change instead. */
  readonly asked = new Map<FeedFollower, { holds(id: string): boolean }>();
  /** Followers to flush once, when the stream next has nothing to give. */
  readonly awaitingQuiet = new Set<FeedFollower>();
  /**
   * After an outage, hundreds of followers read at once. In the driver's queue they would hold up the stream and the
   * app's own calls, run out of time unsent, and add their retries to that queue. Here they wait with no clock running.
   */
  readonly readSlots = new Slots(READS_AT_ONCE);
  readonly stream: ChangeStream;
  /** The latest time that any follower has seen. `undefined` until the stream is starting. */
  time: Timestamp | undefined;
  /** No event that is yet to come shows a state from before this time. */
  passed: Timestamp | undefined;
  /**
   * The first reads go out beside the request for the stream, which saves a round trip. Until the server has accepted
   * that, this is pending. It gives `false` if the stream had to start later, so that those reads may lack a change.
   */
  opening: Promise<boolean> | undefined;
  #onOpen: (time: Timestamp) => void = ignore;
  #isConnected = true;
  #hasChanged = false;
  readonly #followers = new Set<FeedFollower>();
  readonly #routers = new Map<Dialect, Router<FeedFollower>>();
  readonly #holders = new Map<string, Set<FeedFollower>>();
  readonly #catchUp: CatchUp;

  private constructor(
    private readonly store: Store,
    private readonly forget: () => void,
  ) {
    this.stream = new ChangeStream(store, {
      starting: (time) => this.#onStarting(time),
      started: (time) => this.#onStarted(time),
      answered: (reply) => this.#onReply(reply),
      connected: (isConnected) => this.#onConnected(isConnected),
      failed: (error) => {
        this.forget();
        for (const follower of [...this.#followers]) follower.fail(error);
      },
    });
    this.#catchUp = new CatchUp(store, this.stream);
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
    if (this.time) follower.read();
  }

  async leave(follower: FeedFollower): Promise<void> {
    for (const group of [this.reading, this.asked, this.awaitingQuiet]) group.delete(follower);
    if (!this.#followers.delete(follower) || this.#followers.size > 0) return;
    this.forget();
    await this.stream.close();
  }

  /** Sends a follower the changes after which a record may match `where`. Returns the way to stop. */
  route(follower: FeedFollower, where: Predicate, dialect: Dialect): () => void {
    return getOrCreate(this.#routers, dialect, () => new Router<FeedFollower>(dialect)).add(where, follower);
  }

  /** Sends a follower every change to a record, or stops doing so. */
  setHolding(follower: FeedFollower, id: string, isHolding: boolean): void {
    if (isHolding) return void getOrCreate(this.#holders, id, () => new Set()).add(follower);
    const holders = this.#holders.get(id);
    if (holders?.delete(follower) && holders.size === 0) this.#holders.delete(id);
  }

  /** Waits until followers have received every write acknowledged so far. `false` if they must read to be sure of that. */
  async catchUp(): Promise<boolean> {
    const readAsOf = await this.#catchUp.request();
    if (readAsOf) this.advance(readAsOf);
    return readAsOf === undefined;
  }

  advance(time: Timestamp): void {
    if (!this.time || time.greaterThan(this.time)) this.time = time;
  }

  #onStarting(first: Timestamp): void {
    if (this.time) return;
    this.time = first;
    this.opening = new Promise((resolve) => (this.#onOpen = (time) => resolve(time.equals(first))));
    for (const follower of [...this.#followers]) follower.read();
  }

  #onStarted(time: Timestamp): void {
    this.advance(time);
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

  #onReply({ events, answeredAt, passed }: Reply): void {
    const isQuiet = events.length === 0;
    // More events of one transaction, all with the same time, may follow a full reply, but not an empty one.
    this.passed = isQuiet && passed ? toTimestamp(this.store, passed, 1) : passed;
    const concerned = new Set<FeedFollower>(isQuiet ? this.awaitingQuiet : undefined);
    if (isQuiet) this.awaitingQuiet.clear();
    for (const change of latestOfEach(events, answeredAt).values()) this.#dispatch(change, concerned);
    if (!isQuiet && !this.#hasChanged) for (const follower of this.#followers) if (follower.isUnsure) follower.read();
    this.#hasChanged ||= !isQuiet;
    for (const follower of concerned) follower.flush();
    this.#catchUp.answered(passed);
  }

  #dispatch(change: DocumentEvent, concerned: Set<FeedFollower>): void {
    const deliver = (follower: FeedFollower): void => {
      concerned.add(follower);
      follower.receive(change);
    };
    this.advance(change.until);
    this.reading.forEach(deliver);
    this.#holders.get(change.id)?.forEach(deliver);
    for (const [follower, holder] of this.asked) if (holder.holds(change.id)) deliver(follower);
    if (change.entry) for (const router of this.#routers.values()) router.route(change.entry, deliver);
  }
}
