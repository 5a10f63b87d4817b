import { AsyncResource } from 'node:async_hooks';
import { Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { RELEASED } from '../../base/fault.js';
import { chunks, ignore, sameValue, type Fields } from '../../base/values.js';
import type { Follower, Ledger, Live, Observer } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import { ALWAYS, ID, isIn, join, namedKeys, type Criteria, type Predicate } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { isPassing } from '../connection/faults.js';
import type { Timestamp } from '../connection/sdk.js';
import { equalitiesOf } from '../model/model-filter.js';
import type { Store } from '../model/store.js';
import { find } from '../read/find.js';
import type { Change, Span } from './change.js';
import { CommittedReads, type Log, type Reading } from './committed-reads.js';
import { Feed, type FeedFollower } from './feed.js';
import { LedgerHolding, WindowHolding, type Holding } from './holdings.js';
import { Inbox } from './inbox.js';
import { MergedReads } from './merged-reads.js';
import { Sieve } from './sieve.js';
import { Status } from './status.js';
import type { Moment } from './transactions.js';

export class MongoLive implements Live {
  constructor(private readonly store: Store) {}

  get isShareable(): boolean {
    return !this.store.hooks.onFind;
  }

  follow(window: Window, observer: Observer): Follower {
    const { store } = this;
    return new MongoFollower(store, (feed, follower) => new WindowHolding(window, store, feed, follower), observer);
  }

  followAll(ledger: Ledger, observer: Observer): Follower {
    const { store } = this;
    return new MongoFollower(store, (feed, follower) => new LedgerHolding(ledger, store, feed, follower), observer);
  }
}

const KEYS_PER_READ = 10_000;

/**
 * Keeps a window or a ledger equal to its query: one read, and then the changes that the shared feed brings. It applies
 * an edit to a record that it holds, and reads a record only when a change tells too little about it.
 */
class MongoFollower implements Follower, FeedFollower {
  #needsRead = false;
  #isBusy = false;
  /** Callers of `catchUp`, who wait until the inbox as it is now has been published. */
  readonly #joiners: (() => void)[] = [];
  /** What a record must match. Find hooks may demand more, so with them each match is read through the model. */
  #sieve: Sieve;
  #unroute = ignore;
  #reads: CommittedReads | undefined;
  readonly #feed: Feed;
  readonly #holding: Holding;
  readonly #status: Status;
  readonly #inbox = new Inbox();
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
    this.#status = new Status(observer);
    this.#sieve = this.#route(join('and', [this.#holding.criteria.where, store.ownVariant]));
    this.#feed.join(this);
  }

  async catchUp(): Promise<void> {
    try {
      await this.#catchUpOnce();
      // These changes wait for the stream to pass a read, and by now that read is over.
      if (this.#inbox.hasChanges) await this.#catchUpOnce();
    } catch {
      // It has been closed, and there is nothing left to wait for.
    }
  }

  close(): Promise<void> {
    this.#call.stop(RELEASED);
    this.#unroute();
    this.#release();
    this.#status.close();
    return this.#feed.leave(this);
  }

  get isUnsure(): boolean {
    return !this.store.remote.collation.isSettled;
  }

  mayEnter(change: Change): boolean {
    const isMoved = this.#sieve.isTouchedBy(change) || this.#inbox.overlapsFullRead(change);
    return isMoved && !this.#holding.holds(change.id) && !this.#rulesOut(change);
  }

  awaits(id: string): boolean {
    return this.#inbox.has(id);
  }

  receive(change: Change): void {
    if (this.#feed.loading.has(this) || !this.#inbox.hasRead) return;
    this.#inbox.add(change);
    this.#holding.expect(change.id, true);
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

  async #catchUpOnce(): Promise<void> {
    await this.#call.race(this.#feed.catchUp());
    if (this.#isBusy) await this.#call.wait<void>((resolve) => void this.#joiners.push(resolve));
  }

  async #work(): Promise<void> {
    this.#isBusy = true;
    try {
      for (let isOver = false; !isOver;) {
        if (this.#needsRead) await this.#load();
        const served = this.#joiners.length;
        const { applied, doubtful } = this.#inbox.drain(this.#feed.passed, (change) => this.#apply(change));
        for (const { id } of applied) this.#holding.expect(id, false);
        if (doubtful.length > 0) await Promise.all(this.#feed.momentsOf(doubtful).map((each) => this.#verify(each)));
        this.#needsRead ||= this.#holding.isStarved;
        if (!this.#needsRead) this.#publish(served);
        isOver = !this.#needsRead && doubtful.length === 0 && this.#joiners.length === 0;
      }
    } catch (error) {
      // If it was closed half-way, it may have taken hold of records since.
      this.#release();
      return this.fail(error);
    }
    if (this.#inbox.awaitsStream && !this.#call.stopped) this.#feed.awaitingReply.add(this);
    this.#isBusy = false;
  }

  async #load(): Promise<void> {
    const served = this.#joiners.length;
    if (this.#inbox.hasRead) this.observer.reread();
    this.#needsRead = false;
    this.#call.check();
    this.#release();
    this.#feed.loading.add(this);
    const isLatecomer = !this.#inbox.hasRead && this.#feed.mayLagBehindReads;
    let read: { span: Span; log: Log } | undefined;
    const isWhole = await this.#holding.load(async (criteria) => {
      const { result, span, log } = await this.#fetch(criteria, undefined);
      read = read ? { span: { from: read.span.from, until: span.until }, log: read.log } : { span, log };
      return result;
    });
    if (!isWhole || isLatecomer) await this.#call.race(this.#feed.catchUp());
    const { span, log } = read as { span: Span; log: Log };
    this.#inbox.noteFullRead(span);
    this.#feed.hasLoaded(this, span.until);
    // Shown at once, so that the consumer gets on even if changes empty the window as fast as it is read.
    if (isWhole && !this.#holding.isStarved) this.#publish(served);
    for (let part: Log | undefined = log; part?.changes; part = part.rest)
      for (const change of part.changes) if (this.#concerns(change)) this.receive(change);
  }

  #concerns(change: Change): boolean {
    return this.#holding.holds(change.id) || this.awaits(change.id) || this.mayEnter(change.found?.state ?? change);
  }

  /** `false` if the record has to be read. */
  #apply(change: Change): boolean {
    if (this.#applyAsFarAsKnown(change)) return true;
    const { id, found } = change;
    if (!found || !this.#inbox.isFresh(id, found.span) || !this.#applyAsFarAsKnown(found.state)) return false;
    this.#inbox.noteRead(id, found.span);
    return true;
  }

  #applyAsFarAsKnown(change: Change): boolean {
    const [holding, sieve, { id }] = [this.#holding, this.#sieve, change];
    if (!holding.holds(id)) {
      if (!this.mayEnter(change)) return true;
    } else if (change.kind === 'edited' && !sieve.isHooked && holding.revise(change, sieve)) {
      return true;
    } else if (this.#rulesOut(change)) {
      if (this.#twinOf(change)) return false;
      holding.apply(id, undefined);
      return true;
    }
    if (sieve.isHooked || !holding.isComplete(change)) return false;
    holding.apply(id, change.entry);
    return true;
  }

  #rulesOut(change: Change): boolean {
    return this.#sieve.rulesOut(change) || !this.#holding.mayAdmit(change);
  }

  /** A migration of text ids to ObjectIds inserts the new document, and then deletes the old one of the same id. */
  #twinOf({ id, key }: Change): unknown {
    const own = typeof key === 'string' ? this.store.identify(id)?.key : undefined;
    return typeof own === 'string' ? undefined : own;
  }

  /** Not the present state, which is ahead of the other records, and could show half a transaction. */
  async #verify({ changes, time }: Moment): Promise<void> {
    const { criteria } = this.#holding;
    const { isHooked } = this.#sieve;
    for (const chunk of chunks(changes, KEYS_PER_READ)) {
      const keys = chunk.flatMap((change) => [change.key, this.#twinOf(change) ?? []].flat());
      // With no filter, the reads of all followers can travel together.
      const where = join('and', [isIn(ID, keys), isHooked ? criteria.where : ALWAYS]);
      const { result, span } = await this.#fetch({ ...criteria, where, offset: 0, limit: Infinity }, time);
      const matches = isHooked ? result : result.filter((entry) => this.#sieve.passes(entry));
      const found = new Map(matches.map((entry) => [entry.id, entry]));
      for (const { id } of chunk) {
        this.#holding.apply(id, found.get(id));
        this.#holding.expect(id, this.awaits(id));
        this.#inbox.noteRead(id, span);
      }
    }
  }

  /** Reads until it succeeds, or fails in a way that no retry can mend. With no `asOf`, it is for the whole query. */
  #fetch(criteria: Criteria, asOf: Timestamp | undefined): Promise<Reading> {
    this.#call.check();
    this.#status.startWaiting();
    return retry(this.#call, 'outage', () =>
      this.#fetchAfterStart(criteria, asOf).catch((error: unknown) => {
        if (!isPassing(error) || this.#call.stopped) throw error;
        this.#status.fallBehind();
        return AGAIN;
      }),
    );
  }

  /** A read that overlaps the opening of the stream counts only if the server accepts that start. */
  async #fetchAfterStart(criteria: Criteria, asOf: Timestamp | undefined): Promise<Reading> {
    const { opening } = this.#feed;
    const { dialect, remote } = this.store;
    const [reading] = await Promise.all([this.#fetchOnce(criteria, asOf), remote.collation.learn()]);
    // The collection's collation may have been learnt just now.
    this.#reroute(this.#sieve.where);
    // A merged read has been shared out here, by the wrong dialect.
    if (dialect !== this.store.dialect) return this.#fetchAfterStart(criteria, asOf);
    if (opening && !(await this.#call.race(opening))) return this.#fetchAfterStart(criteria, asOf);
    this.#call.check();
    return criteria.limit === Infinity && namedKeys(criteria.where) ? this.#withOwnFormsLast(reading) : reading;
  }

  async #fetchOnce(criteria: Criteria, asOf: Timestamp | undefined): Promise<Reading> {
    const { store } = this;
    const merged = !this.#sieve.isHooked && (await MergedReads.of(store, this.#feed).read(criteria, this.#call, asOf));
    if (merged) return merged;
    const learnFilter = (filter: Fields): void =>
      this.#reroute(join('and', [...equalitiesOf(store, filter), criteria.where, store.ownVariant]));
    this.#reads ??= new CommittedReads(store, this.#feed, this.#call);
    return this.#reads.read((options) => find(store, criteria, options, asOf ? undefined : learnFilter), asOf);
  }

  /** Where an id is stored in two forms, the later entry wins, and must be the one that `get` gives. */
  #withOwnFormsLast(reading: Reading): Reading {
    const rank = ({ key }: Entry): number => Number(this.store.operands.isOwnForm(ID, key));
    return { ...reading, result: reading.result.toSorted((a, b) => rank(a) - rank(b)) };
  }

  #publish(joinersServed: number): void {
    this.#call.check();
    this.#status.stopWaiting();
    this.#holding.publish();
    if (joinersServed > 0) for (const resolve of this.#joiners.splice(0, joinersServed)) resolve();
  }

  #release(): void {
    this.#inbox.clear();
    this.#holding.release();
  }

  #reroute(where: Predicate): void {
    if (this.#call.stopped || (this.store.dialect === this.#sieve.dialect && sameValue(where, this.#sieve.where)))
      return;
    this.#unroute();
    this.#sieve = this.#route(where);
  }

  #route(where: Predicate): Sieve {
    const { dialect, hooks } = this.store;
    const { sort, limit } = this.#holding.criteria;
    const sieve = new Sieve(where, limit < Infinity ? sort : [], dialect, hooks.onFind);
    this.#unroute = this.#feed.audience.add(this, sieve);
    return sieve;
  }
}
