import { AsyncResource } from 'node:async_hooks';
import { Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { RELEASED } from '../../base/fault.js';
import { chunks, ignore, sameValue, type Fields } from '../../base/values.js';
import type { Follower, Ledger, Live, Observer } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import { ID, isIn, join, namedKeys, type Criteria, type Predicate } from '../../query/criteria.js';
import type { Dialect } from '../../query/dialect.js';
import { compileMatcher, type Matcher } from '../../query/match.js';
import { isPassing } from '../connection/faults.js';
import { equalitiesOf } from '../model/model-filter.js';
import type { Store } from '../model/store.js';
import { find } from '../read/find.js';
import type { DocumentEvent } from './change-cursor.js';
import { CommittedReads, type Reading } from './committed-reads.js';
import { Feed, type FeedFollower } from './feed.js';
import { Freshness } from './freshness.js';
import { LedgerHolding, WindowHolding, type Holding } from './holdings.js';
import { Status } from './status.js';

export class MongoLive implements Live {
  constructor(private readonly store: Store) {}

  get isShareable(): boolean {
    return !this.store.hooks.onFind;
  }

  follow(window: Window, observer: Observer): Follower {
    return new MongoFollower(
      this.store,
      (feed, follower) => new WindowHolding(window, feed, follower, this.store),
      observer,
    );
  }

  followAll(ledger: Ledger, observer: Observer): Follower {
    return new MongoFollower(this.store, (feed, follower) => new LedgerHolding(ledger, feed, follower), observer);
  }
}

const KEYS_PER_READ = 10_000;

/** Keeps a window or a ledger equal to its query: one read, and then the changes that the shared feed brings. */
class MongoFollower implements Follower, FeedFollower {
  #inbox = new Map<string, DocumentEvent>();
  #needsRead = false;
  #isBusy = false;
  /** Callers of `catchUp`, who wait until the inbox as it is now has been published. */
  readonly #joiners: (() => void)[] = [];
  /** What a record must match. Find hooks may demand more, so with them each match is read through the model. */
  #sieve: Predicate | undefined;
  #dialect: Dialect | undefined;
  #passes: Matcher = () => true;
  #unroute = ignore;
  readonly #feed: Feed;
  readonly #holding: Holding;
  readonly #reads: CommittedReads;
  readonly #status: Status;
  readonly #freshness = new Freshness();
  readonly #call = new Call();
  // Middleware runs in the context of the caller, whichever change wakes it.
  readonly #context = new AsyncResource('liverepo');

  constructor(
    private readonly store: Store,
    hold: (feed: Feed, follower: FeedFollower) => Holding,
    private readonly observer: Observer,
  ) {
    this.#feed = Feed.of(store);
    this.#holding = hold(this.#feed, this);
    this.#reads = new CommittedReads(store, this.#feed, this.#call);
    this.#status = new Status(observer);
    if (!store.hooks.onFind) this.#route(this.#holding.criteria.where);
    this.#feed.join(this);
  }

  async catchUp(): Promise<void> {
    try {
      if (!(await this.#call.race(this.#feed.catchUp()))) this.read();
      if (this.#isBusy) await this.#call.wait<void>((resolve) => void this.#joiners.push(resolve));
    } catch {
      // It has been closed, and there is nothing left to wait for.
    }
  }

  close(): Promise<void> {
    this.#call.stop(RELEASED);
    this.#unroute();
    this.#holding.release();
    this.#status.close();
    return this.#feed.leave(this);
  }

  get isUnsure(): boolean {
    return !this.store.remote.collation.isSettled;
  }

  receive(change: DocumentEvent): void {
    this.#inbox.set(change.id, change);
  }

  flush(): void {
    if (!this.#isBusy && !this.#call.stopped) void this.#context.runInAsyncScope(this.#work, this);
  }

  restart(): void {
    this.store.remote.collation.forget();
    this.read();
  }

  read(): void {
    this.#needsRead = true;
    this.flush();
  }

  connected(isConnected: boolean): void {
    this.#status.setFeed(isConnected);
  }

  fail(error: unknown): void {
    if (this.#call.stopped) return;
    this.observer.fail(error);
    this.#call.stop(error);
  }

  async #work(): Promise<void> {
    this.#isBusy = true;
    try {
      while (this.#needsRead || this.#inbox.size > 0 || this.#joiners.length > 0) {
        if (this.#needsRead) await this.#load();
        const served = this.#joiners.length;
        const doubtful = this.#applyInbox();
        if (doubtful.length > 0) await this.#verify(doubtful);
        this.#needsRead ||= this.#holding.isStarved;
        if (!this.#needsRead) this.#publish(served);
      }
    } catch (error) {
      // If it was closed half-way, it may have taken hold of records since.
      this.#holding.release();
      return this.fail(error);
    }
    this.#freshness.forgetBefore(this.#feed.passed);
    if (this.#freshness.isAheadOfStream && !this.#call.stopped) this.#feed.awaitingQuiet.add(this);
    this.#feed.reading.delete(this);
    this.#isBusy = false;
  }

  async #load(): Promise<void> {
    const served = this.#joiners.length;
    if (this.#freshness.hasRead) this.observer.reread();
    this.#needsRead = false;
    this.#inbox.clear();
    const isWhole = await this.#holding.load(async (criteria) => {
      const { result, until } = await this.#fetch(criteria, true);
      this.#freshness.noteFullRead(until);
      return result;
    });
    // Shown at once, so that the consumer gets on even if changes empty the window as fast as it is read.
    if (isWhole && !this.#holding.isStarved) this.#publish(served);
  }

  /** Applies the changes that can be believed, and gives the others. */
  #applyInbox(): DocumentEvent[] {
    const [changes, holding] = [this.#inbox, this.#holding];
    this.#inbox = new Map();
    const doubtful: DocumentEvent[] = [];
    for (const change of changes.values()) {
      const { id, entry } = change;
      const match = entry && this.#passes(entry) && holding.admits(entry) ? entry : undefined;
      if (!match && !holding.holds(id)) continue;
      if (this.#freshness.mayBeOlder(change) || (match ? this.store.hooks.onFind : this.#mayHaveTwin(change))) {
        doubtful.push(change);
        continue;
      }
      holding.apply(id, match);
      this.#freshness.noteEvent(change);
    }
    this.#freshness.forgetBefore(this.#feed.passed);
    return doubtful;
  }

  /** A migration of text ids to ObjectIds inserts the new document, and then deletes the old one of the same id. */
  #mayHaveTwin({ id, key }: DocumentEvent): boolean {
    return typeof key === 'string' && typeof (this.store.identify(id)?.key ?? key) !== 'string';
  }

  async #verify(changes: readonly DocumentEvent[]): Promise<void> {
    const { criteria } = this.#holding;
    for (const chunk of chunks(changes, KEYS_PER_READ)) {
      const keys = chunk.flatMap((change) =>
        this.#mayHaveTwin(change) ? [change.key, this.store.identify(change.id)?.key] : [change.key],
      );
      const where = join('and', [isIn(ID, keys), criteria.where]);
      const { result, until } = await this.#fetch({ ...criteria, where, offset: 0, limit: Infinity }, false);
      const found = new Map(result.map((entry) => [entry.id, entry]));
      for (const { id } of chunk) {
        this.#holding.apply(id, found.get(id));
        this.#freshness.noteRead(id, until);
      }
    }
  }

  /** Reads until it succeeds, or fails in a way that no retry can mend. */
  #fetch(criteria: Criteria, isWholeQuery: boolean): Promise<Reading> {
    this.#call.check();
    this.#feed.reading.add(this);
    this.#status.startWaiting();
    return retry(this.#call, 'outage', () =>
      this.#fetchAfterStart(criteria, isWholeQuery).catch((error: unknown) => {
        if (!isPassing(error) || this.#call.stopped) throw error;
        this.#status.fallBehind();
        return AGAIN;
      }),
    );
  }

  /** A read that overlaps the opening of the stream counts only if the server accepts that start. */
  async #fetchAfterStart(criteria: Criteria, isWholeQuery: boolean): Promise<Reading> {
    const { opening } = this.#feed;
    const { dialect, remote } = this.store;
    const [reading] = await Promise.all([this.#fetchOnce(criteria, isWholeQuery), remote.collation.learn()]);
    if (this.#sieve) this.#route(this.#sieve);
    // A look-up has been filtered here, by the wrong dialect.
    if (dialect !== this.store.dialect) return this.#fetchAfterStart(criteria, isWholeQuery);
    if (opening && !(await this.#call.race(opening))) return this.#fetchAfterStart(criteria, isWholeQuery);
    this.#call.check();
    return reading;
  }

  async #fetchOnce(criteria: Criteria, isWholeQuery: boolean): Promise<Reading> {
    const { store } = this;
    const keys = store.hooks.onFind || criteria.limit < Infinity ? undefined : namedKeys(criteria.where);
    if (keys) {
      const { result, until } = await this.#reads.lookUp(keys);
      return { result: result.filter(this.#passes), until };
    }
    const learnFilter = (filter: Fields): void =>
      this.#route(join('and', [...equalitiesOf(store, filter), criteria.where]));
    return this.#reads.read((options) => find(store, criteria, options, isWholeQuery ? learnFilter : undefined));
  }

  #publish(joinersServed: number): void {
    this.#call.check();
    this.#status.stopWaiting();
    this.#holding.publish();
    if (joinersServed > 0) for (const resolve of this.#joiners.splice(0, joinersServed)) resolve();
  }

  #route(where: Predicate): void {
    const { dialect, ownVariant } = this.store;
    if (this.#call.stopped || (dialect === this.#dialect && sameValue(where, this.#sieve))) return;
    this.#unroute();
    [this.#sieve, this.#dialect] = [where, dialect];
    const sieve = join('and', [where, ownVariant]);
    this.#passes = compileMatcher(sieve, dialect);
    this.#unroute = this.#feed.route(this, sieve, dialect);
  }
}
