import { now } from '../../base/timers.js';
import { startsWithPath, type Fields, type Path } from '../../base/values.js';
import type { Ledger } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import { BY_ID, testsOf, type Criteria, type Field, type Position } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Store } from '../model/store.js';
import { topOf, type Change } from './change.js';
import { withEdits } from './edits.js';
import type { Feed, FeedFollower } from './feed.js';
import type { Sieve } from './sieve.js';

type Fetch = (criteria: Criteria) => Promise<Entry[]>;

/** What a follower keeps up to date. It sees to it that the feed sends the changes of the records that it holds. */
export abstract class Holding {
  /** Where no hook has a say, it keeps the fields of the filter too, to test a record again after an edit. */
  readonly criteria: Criteria;
  /** The records whose changes the feed has been told to send. */
  readonly #followed = new Set<string>();
  #isRead: ((path: Path) => boolean) | undefined;

  constructor(
    criteria: Criteria,
    protected readonly store: Store,
    protected readonly feed: Feed,
    protected readonly follower: FeedFollower,
  ) {
    const keeps = store.hooks.onFind ? undefined : testsOf(criteria.where).map(({ field }) => field);
    this.criteria = { ...criteria, keeps };
  }

  /** Too many records have left it, and it must be loaded again. */
  abstract readonly isStarved: boolean;
  /** Replaces all that it holds. Tells whether that may be shown as it is, before any change has been applied. */
  abstract load(fetch: Fetch): Promise<boolean>;
  abstract holds(id: string): boolean;
  /** Whether it may have a place for a record that matches, by the fields that the change tells. */
  abstract mayAdmit(change: Change): boolean;
  abstract apply(id: string, entry: Entry | undefined): void;
  /** Applies the edits to a record that it holds. `false` if they tell too little for that. */
  abstract revise(change: Change, sieve: Sieve): boolean;
  abstract publish(): void;

  /** Has the feed send the changes of a record that it may come to hold, or stops that. */
  expect(id: string, isExpected: boolean): void {
    if (isExpected === this.#followed.has(id)) return;
    if (isExpected) this.#followed.add(id);
    else this.#followed.delete(id);
    this.feed.audience.setHolding(this.follower, id, isExpected);
  }

  release(): void {
    for (const id of this.#followed) this.feed.audience.setHolding(this.follower, id, false);
    this.#followed.clear();
  }

  /** Whether a document that has been written anew has come with all that a read would give. */
  isComplete({ kind, fields }: Change): boolean {
    return kind === 'written' && [...fields].every(([field, isKnown]) => isKnown || !this.isRead([field]));
  }

  protected isRead(path: Path): boolean {
    return (this.#isRead ??= readBy(this.store.projectionOf(this.criteria)))(path);
  }
}

function readBy(projection: Fields = {}): (path: Path) => boolean {
  if (projection._id) return ([top = '']) => Object.hasOwn(projection, top);
  const excluded = Object.keys(projection).map((name) => name.split('.'));
  return (path) => !excluded.some((prefix) => startsWithPath(path, prefix));
}

export class WindowHolding extends Holding {
  constructor(
    private readonly window: Window,
    store: Store,
    feed: Feed,
    follower: FeedFollower,
  ) {
    super(window.criteria, store, feed, follower);
  }

  get isStarved(): boolean {
    return this.window.starved;
  }

  async load(fetch: Fetch): Promise<boolean> {
    const { capacity } = this.window;
    const entries = await fetch({ ...this.criteria, offset: 0, limit: capacity });
    this.window.reset(entries, entries.length < capacity, this.store.dialect);
    for (const { id } of entries) this.expect(id, true);
    return true;
  }

  holds(id: string): boolean {
    return this.window.holds(id);
  }

  mayAdmit(change: Change): boolean {
    const unknown = this.criteria.sort.findIndex(({ field }) => !change.knows(topOf(field)));
    return this.window.admits(change, unknown < 0 ? undefined : unknown);
  }

  apply(id: string, entry: Entry | undefined): void {
    this.window.apply(id, entry);
  }

  revise(change: Change, sieve: Sieve): boolean {
    const { id, key, data } = this.window.held(change.id) as Entry;
    // The edits may be those of another document, which has the same id in another form.
    if (typeof key !== typeof change.key) return false;
    const edits = change.edits.filter(({ path }) => this.isRead(path));
    if (edits.length === 0) return true;
    const edited = withEdits(data, edits);
    const entry = edited && { id, key, data: edited };
    if (entry) this.apply(id, sieve.passes(entry) ? entry : undefined);
    return entry !== undefined;
  }

  override expect(id: string, isExpected: boolean): void {
    super.expect(id, isExpected || this.holds(id));
  }

  publish(): void {
    for (const id of this.window.trim()) this.expect(id, this.follower.awaits(id));
    this.window.publish();
  }
}

const PAGE_SIZES = { least: 100, first: 2000, most: 32_000 };
// Pages grow while they take less than this, and shrink when they take more, so that large records come in small ones.
const PAGE_TIME = 400;

/** Keeps nothing for each record: the feed asks the ledger whether it holds one. */
export class LedgerHolding extends Holding {
  readonly isStarved = false;
  readonly mayAdmit = (): boolean => true;
  #hasChanged = false;

  constructor(
    private readonly ledger: Ledger,
    store: Store,
    feed: Feed,
    follower: FeedFollower,
  ) {
    super(ledger.criteria, store, feed, follower);
    feed.audience.asked.set(follower, ledger);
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
    // A transfer may have fallen between two pages, or two shards. Its events must be in before a sum is shown.
    return !after && !this.feed.clock.isSharded;
  }

  holds(id: string): boolean {
    return this.ledger.holds(id);
  }

  apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void {
    this.#hasChanged = true;
    this.ledger.apply(id, entry, isGiven);
  }

  revise(change: Change, sieve: Sieve): boolean {
    const topField = (field: Field): string => topOf(this.store.storedField(field));
    const touched = this.criteria.needs?.map(topField).filter((field) => change.touches(field)) ?? [];
    if (!sieve.keeps(change) || !touched.every((field) => change.knows(field))) return false;
    if (touched.length > 0) this.apply(change.id, change, (field) => change.touches(topField(field)));
    return true;
  }

  publish(): void {
    if (!this.#hasChanged) return;
    this.#hasChanged = false;
    this.ledger.publish();
  }
}
