import type { DataSnapshot, Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import type { Awaitable } from '../../base/values.js';
import { ID, type Criteria, type View } from '../../query/criteria.js';
import { storedValue, type Entry } from '../../query/dialect.js';
import { isWithin } from '../../query/match.js';
import { fetchRange } from '../connection/fetch.js';
import { compareValues, isObject } from '../model/dialect.js';
import { compareKeys, isValidKey } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { readRecords, viewOfQuery } from './by-key.js';
import { keysAmongValues, mayBeElement, refuseArray, wholeNode, type Dataset } from './dataset.js';
import type { Source } from './planner.js';
import { comparerOf, isPoint, toQuery, type Mark } from './ranges.js';

/** Reads the records of one source in its order, a page at a time. */
export interface Pager {
  readonly isDone: boolean;
  read(size: number, call: Call): Promise<Entry[]>;
}

/**
 * Gives the function that makes the pager for each source of one query. With `isCapped`, no request asks for more than
 * `pageSize`. A query that is filtered here would crawl at that pace, so it keeps to it only once the rules insist.
 */
export function pagersFor(dataset: Dataset, criteria: Criteria, isCapped: boolean): (source: Source) => Pager {
  const { store, index, indexBy } = dataset;
  const view = viewOfQuery(criteria);
  let node: Promise<DataSnapshot> | undefined;
  return (source) => {
    const { keys, direction } = source;
    if (keys) return new KeysPager(store, view, () => keys.toSorted((a, b) => compareKeys(a, b) * direction));
    if (!index) return new RangePager(store, store.ref, source, criteria, isCapped);
    if (indexBy !== 'values')
      return indexPager(dataset, new RangePager(store, index, source, criteria, isCapped), view);
    return new KeysPager(store, view, async (call) => {
      node ??= fetchRange(store.link, () => wholeNode(index), Infinity, call);
      return keysAmongValues(store, await node, source);
    });
  };
}

/** Reads records one by one. `list` gives their keys, in order. */
class KeysPager implements Pager {
  #keys: string[] | undefined;

  constructor(
    private readonly store: Store,
    private readonly view: View | undefined,
    private readonly list: (call: Call) => Awaitable<string[]>,
  ) {}

  get isDone(): boolean {
    return this.#keys?.length === 0;
  }

  async read(size: number, call: Call): Promise<Entry[]> {
    this.#keys ??= await this.list(call);
    return readRecords(this.store, this.#keys.splice(0, size), call, this.view);
  }
}

/** Reads a page of an index node, and then the records that its keys name. */
function indexPager({ store, indexBy }: Dataset, children: RangePager, view: View | undefined): Pager {
  let isShapeKnown = indexBy !== undefined;
  return {
    get isDone() {
      return children.isDone;
    },
    async read(size, call) {
      const page = await children.readChildren(size, call);
      const keys = page.filter(({ stored }) => stored !== false).map(({ key }) => key);
      const isInDoubt = !isShapeKnown && page.some(({ key, stored }) => mayBeElement(key, stored));
      isShapeKnown ||= isInDoubt;
      const checking = isInDoubt ? refuseArray(store, children.ref, call) : undefined;
      const [entries] = await Promise.all([readRecords(store, keys, call, view), checking]);
      return entries;
    },
  };
}

/** A snapshot weighs several times as much, and a page that held thousands would keep the garbage collector busy. */
interface Child {
  readonly key: string;
  readonly stored: unknown;
}

/** Where a child sorts in a range. */
interface Place {
  readonly value: unknown;
  readonly key: string;
}

/** Reads the children of one range in its order, a page at a time. */
class RangePager {
  isDone = false;
  #mark: Mark | undefined;
  /** The last child that was handed out. */
  #last: Place | undefined;
  /** How many children from the mark on the next page will repeat. */
  #overlap = 0;
  /** The largest limit to send. The rules may refuse a larger one than that of the user's page. */
  #maxLimit = Infinity;
  /** The limit that the user asked for, which is the one that the rules are likely to allow. */
  readonly #pageSize: number;

  /** `ref` is that of the records, or an index node. */
  constructor(
    private readonly store: Store,
    readonly ref: Reference,
    private readonly source: Source,
    criteria: Criteria,
    isCapped: boolean,
  ) {
    this.#pageSize = criteria.pageSize ?? criteria.limit;
    if (isCapped) this.#maxLimit = criteria.pageSize ?? Infinity;
    this.#skipToCursor(criteria);
  }

  async read(size: number, call: Call): Promise<Entry[]> {
    const entries = (await this.readChildren(size, call)).map(({ key, stored }) => this.store.entryAt(key, stored));
    this.store.recordSize.learnFrom(entries);
    return entries;
  }

  async readChildren(size: number, call: Call): Promise<Child[]> {
    // A request for one child that starts at the mark would give the mark for ever.
    const skipsMark = this.#maxLimit === 1 && this.#overlap === 1 && this.#mark?.key !== undefined;
    const overlap = skipsMark ? 0 : this.#overlap;
    const most = isObject(this.#last?.value) ? Infinity : Math.max(this.#maxLimit, overlap + 1);
    const limit = Math.min(Math.max(size, overlap) + overlap, most);
    try {
      const page = await this.#fetch(limit, this.#mark && { ...this.#mark, isExclusive: skipsMark }, call);
      return this.#takeFresh(page, limit);
    } catch (error) {
      const isDenied = error instanceof Fault && error.code === 'permission-denied';
      if (!isDenied || limit <= this.#pageSize || this.#maxLimit === this.#pageSize) throw error;
      this.#maxLimit = this.#pageSize;
      return [];
    }
  }

  async #fetch(limit: number, mark: Mark | undefined, call: Call): Promise<Child[]> {
    const { ref, store } = this;
    const { range, direction } = this.source;
    // The SDK takes in a query with no bounds much faster.
    const isEverything = range.axis === ID && !range.lower && !range.upper && !mark && limit === Infinity;
    const queryFor = (count: number): Query =>
      isEverything ? ref.orderByKey() : toQuery(ref, range, direction, count, mark, store.layout);
    const page: Child[] = [];
    const snapshot = await fetchRange(store.link, queryFor, limit, call);
    snapshot.forEach((child) => void page.push({ key: child.key, stored: child.val() }));
    if (direction === -1) page.reverse();
    return page.length > limit ? page.slice(0, limit) : page;
  }

  /** The children of a page that have not been handed out before. */
  #takeFresh(page: Child[], limit: number): Child[] {
    const firstNew = this.#last ? page.findIndex((child) => this.#isNew(child)) : 0;
    const fresh = firstNew === 0 ? page : page.slice(firstNew < 0 ? page.length : firstNew);
    // A page that goes on from a value and a key may be short though more follow, so only an empty one ends those.
    const mayBeCut = this.#last !== undefined && this.source.range.axis !== ID;
    this.isDone = page.length < limit && (!mayBeCut || fresh.length === 0);
    // A server that ignores an exclusive start has sent the mark again.
    if (limit === 1 && fresh.length === 0) this.#maxLimit = 2;
    this.#advance(page);
    return fresh;
  }

  #placeOf({ key, stored }: Child): Place {
    const { axis } = this.source.range;
    return { value: axis === ID ? key : (storedValue(this.store.entryAt(key, stored), axis) ?? null), key };
  }

  #isNew(child: Child): boolean {
    const { value, key } = this.#placeOf(child);
    const byValue = this.source.range.axis === ID ? 0 : compareValues(value, this.#last?.value);
    return (byValue || compareKeys(key, this.#last?.key ?? '')) * this.source.direction > 0;
  }

  /** A request cannot start at an object, so among those the mark stays behind and the pages grow. */
  #advance(page: readonly Child[]): void {
    const last = page.at(-1);
    if (!last || (this.#last && !this.#isNew(last))) {
      this.#overlap = page.length;
      return;
    }
    this.#last = this.#placeOf(last);
    const markAt = page.findLastIndex((child) => !isObject(this.#placeOf(child).value));
    if (markAt >= 0) this.#mark = this.#placeOf(page[markAt] as Child);
    this.#overlap = page.length - Math.max(markAt, 0);
  }

  #skipToCursor({ sort, after }: Criteria): void {
    const { range, depth } = this.source;
    const axisAt = sort.slice(0, depth).findIndex(({ field }) => field.name === range.axis.name);
    if (!after || (axisAt < 0 && !isPoint(range))) return;
    const value = axisAt < 0 ? range.lower?.value : after[axisAt];
    const compare = comparerOf(range);
    if (!isWithin(value, range, compare)) {
      const isAbove = !isWithin(value, { upper: range.upper }, compare);
      this.isDone = isAbove === (sort[axisAt]?.direction === 1);
      return;
    }
    const key = depth === sort.length ? (after.at(-1) as string) : undefined;
    if (isObject(value) || (key !== undefined && !isValidKey(key))) return;
    this.#mark = { value, key };
    this.#overlap = 1;
  }
}
