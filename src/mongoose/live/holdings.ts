import { now } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import type { Ledger } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import { BY_ID, type Criteria, type Position } from '../../query/criteria.js';
import type { Dialect, Entry } from '../../query/dialect.js';
import type { Feed, FeedFollower } from './feed.js';

type Fetch = (criteria: Criteria) => Promise<Entry[]>;

/** What a follower keeps up to date. It sees to it that the feed sends the changes of the records that it holds. */
export interface Holding {
  readonly criteria: Criteria;
  /** Too many records have left it, and it must be loaded again. */
  readonly isStarved: boolean;
  /** Replaces all that it holds. Tells whether that came from one read, and so may be shown as it is. */
  load(fetch: Fetch): Promise<boolean>;
  holds(id: string): boolean;
  /** Whether it has a place for a record that matches. */
  admits(entry: Entry): boolean;
  apply(id: string, entry: Entry | undefined): void;
  publish(): void;
  release(): void;
}

export class WindowHolding implements Holding {
  readonly criteria: Criteria;
  readonly #held = new Set<string>();

  constructor(
    private readonly window: Window,
    private readonly feed: Feed,
    private readonly follower: FeedFollower,
    private readonly model: { readonly dialect: Dialect },
  ) {
    this.criteria = window.criteria;
  }

  get isStarved(): boolean {
    return this.window.starved;
  }

  async load(fetch: Fetch): Promise<boolean> {
    const { capacity } = this.window;
    const entries = await fetch({ ...this.criteria, offset: 0, limit: capacity });
    this.window.reset(entries, entries.length < capacity, this.model.dialect);
    this.release();
    for (const { id } of entries) this.#setHolding(id, true);
    return true;
  }

  holds(id: string): boolean {
    return this.window.holds(id);
  }

  admits(entry: Entry): boolean {
    return this.window.admits(entry);
  }

  apply(id: string, entry: Entry | undefined): void {
    this.window.apply(id, entry);
    this.#setHolding(id, this.window.holds(id));
  }

  publish(): void {
    for (const id of this.window.trim()) this.#setHolding(id, false);
    this.window.publish();
  }

  release(): void {
    for (const id of this.#held) this.#setHolding(id, false);
  }

  #setHolding(id: string, isHolding: boolean): void {
    if (isHolding) this.#held.add(id);
    else this.#held.delete(id);
    this.feed.setHolding(this.follower, id, isHolding);
  }
}

const PAGE_SIZES = { least: 100, first: 2000, most: 32_000 };
// Pages grow while they take less than this, and shrink when they take more, so that large records come in small ones.
const PAGE_TIME = 400;

/** Keeps nothing for each record: the feed asks the ledger whether it holds one. */
export class LedgerHolding implements Holding {
  readonly criteria: Criteria;
  readonly isStarved = false;
  readonly admits = (): boolean => true;
  readonly release = ignore;
  #hasChanged = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly feed: Feed,
    follower: FeedFollower,
  ) {
    this.criteria = ledger.criteria;
    feed.asked.set(follower, ledger);
  }

  /** It reads by id, a page at a time, so that after an outage it goes on where it was. */
  async load(fetch: Fetch): Promise<boolean> {
    this.ledger.clear();
    this.#hasChanged = true;
    let after: Position | undefined;
    for (let size = PAGE_SIZES.first, room = this.ledger.maxRecords + 1; ;) {
      const [limit, startedAt] = [Math.min(size, Math.max(room, 1)), now()];
      const page = await fetch({ ...this.criteria, sort: BY_ID, isUnordered: false, limit, ...(after && { after }) });
      for (const entry of page) this.ledger.apply(entry.id, entry);
      if (page.length < limit) break;
      after = [page.at(-1)?.key];
      room -= limit;
      size = now() - startedAt < PAGE_TIME ? size * 2 : Math.ceil(size / 2);
      size = Math.min(Math.max(size, PAGE_SIZES.least), PAGE_SIZES.most);
    }
    // A transfer between two records may have fallen between two pages. Its events must be in before a sum is shown.
    if (after) await this.feed.catchUp();
    return after === undefined;
  }

  holds(id: string): boolean {
    return this.ledger.holds(id);
  }

  apply(id: string, entry: Entry | undefined): void {
    this.#hasChanged = true;
    this.ledger.apply(id, entry);
  }

  publish(): void {
    if (!this.#hasChanged) return;
    this.#hasChanged = false;
    this.ledger.publish();
  }
}
