import { Fault } from '../../base/fault.js';
import { afterIo } from '../../base/timers.js';
import { mapDefined } from '../../base/values.js';
import type { Follower, Live, Observer } from '../../driver/driver.js';
import type { Entry } from '../../query/dialect.js';
import { branchesOf, namingParents, scansTooMuch } from '../read/branches.js';
import type { NestedReads } from '../read/nested-reads.js';
import { wasteOf } from '../read/planner.js';
import { BranchListener, followParent, type BranchObserver } from './branch-followers.js';
import { LedgerGoal, WindowGoal, type Goal } from './goals.js';

export function nestedLive(reads: NestedReads): Live {
  return {
    isShareable: true,
    follow: (window, observer) => new NestedFollower(reads, new WindowGoal(window), undefined, observer),
    followAll: (ledger, observer) => new NestedFollower(reads, new LedgerGoal(ledger), ledger.maxRecords, observer),
  };
}

/** Keeps a goal equal to a query across parents, from the matches of each branch. Only a ledger has `maxRecords`. */
class NestedFollower implements Follower {
  readonly #followers: Follower[];
  readonly #listeners: BranchListener[];
  /** Branches, by their index. */
  readonly #loading = new Set<number>();
  readonly #disconnected = new Set<number>();
  /** What the goal has not been given yet, by id. */
  readonly #changes = new Map<string, Entry | undefined>();
  readonly #awaitingPublish: (() => void)[] = [];
  #isScheduled = false;
  #hasPublished = false;
  #hasEnded = false;

  constructor(
    private readonly reads: NestedReads,
    private readonly goal: Goal,
    private readonly maxRecords: number | undefined,
    private readonly observer: Observer,
  ) {
    const { store } = reads;
    const isMatch = store.matcher(goal.criteria.where, goal.criteria.sort);
    this.#followers = branchesOf(store, goal.criteria).map(({ keys, own }, index) => {
      this.#loading.add(index);
      const told = this.#observerOf(index);
      return own ? followParent(reads, keys, own, maxRecords, told) : new BranchListener(store, keys, isMatch, told);
    });
    this.#listeners = this.#followers.filter((follower) => follower instanceof BranchListener);
    // A query with no branches would never hear from one.
    this.#schedule();
  }

  async catchUp(): Promise<void> {
    await Promise.all(this.#followers.map(async (follower) => follower.catchUp?.()));
    if (this.#hasEnded || (this.#hasPublished && !this.#isScheduled)) return;
    await new Promise<void>((resolve) => this.#awaitingPublish.push(resolve));
  }

  async close(): Promise<void> {
    this.#hasEnded = true;
    this.#releaseWaiting();
    await Promise.all(this.#followers.map(async (follower) => follower.close()));
  }

  #observerOf(index: number): BranchObserver {
    return {
      maxScan: this.observer.maxScan,
      connected: (isConnected) => {
        this.#disconnected[isConnected ? 'delete' : 'add'](index);
        this.observer.connected(this.#disconnected.size === 0);
      },
      reread: () => this.observer.reread(),
      fail: this.#fail,
      record: (id, entry) => this.#changes.set(id, entry),
      settled: () => {
        this.#loading.delete(index);
        this.#schedule();
      },
    };
  }

  readonly #fail = (error: unknown): void => {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.observer.fail(error);
  };

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    // One write reaches each of several listeners in a message of its own.
    (this.#followers.length > 1 ? afterIo() : Promise.resolve()).then(() => this.#publish()).catch(this.#fail);
  }

  #publish(): void {
    this.#isScheduled = false;
    if (this.#hasEnded || this.#loading.size > 0) return;
    this.#checkWaste();
    if (this.#hasPublished) this.goal.apply(this.#changes);
    else this.goal.reset(mapDefined([...this.#changes.values()], (entry) => entry));
    this.#changes.clear();
    this.#hasPublished = true;
    this.goal.publish();
    this.#releaseWaiting();
  }

  /** The follower of a parent checks its own, and a ledger counts its matches itself. */
  #checkWaste(): void {
    const { store } = this.reads;
    const maxScan = this.observer.maxScan ?? this.reads.maxScan;
    const records = this.#listeners.reduce((sum, listener) => sum + listener.records, 0);
    const matches = this.#listeners.reduce((sum, listener) => sum + listener.matches.size, 0);
    const most = Math.max(maxScan, this.maxRecords ?? 0);
    if (wasteOf(this.goal.criteria, records, matches) <= most) return;
    if (this.maxRecords === undefined) throw scansTooMuch(store, maxScan);
    const problem = `the query holds more than ${most} records that do not match, and RTDB has no index across parents`;
    throw new Fault('overflow', `${problem}. ${namingParents(store)}, or raise "maxRecords"`);
  }

  #releaseWaiting(): void {
    for (const resolve of this.#awaitingPublish.splice(0)) resolve();
  }
}
