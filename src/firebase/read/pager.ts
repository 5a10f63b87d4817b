import type { Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { isDenial } from '../../base/fault.js';
import type { Awaitable } from '../../base/values.js';
import { ID, type Criteria, type View } from '../../query/criteria.js';
import { storedValue, type Entry } from '../../query/dialect.js';
import { isWithin } from '../../query/match.js';
import type { Answer, Child } from '../model/answer.js';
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

/** The limits of a query's requests. */
interface Limits {
  /** The largest one to send. */
  readonly most: number;
  /** The one that the rules are known to allow, if they have denied another. */
  readonly fixed: number | undefined;
}

/** Gives the function that makes the pager for each source of one query. */
export function pagersFor(dataset: Dataset, criteria: Criteria, limits: Limits): (source: Source) => Pager {
  const { store, index, indexBy } = dataset;
  const view = viewOfQuery(criteria);
  let node: Promise<Answer> | undefined;
  return (source) => {
    const { keys, direction } = source;
    if (keys) return new KeysPager(store, view, () => keys.toSorted((a, b) => compareKeys(a, b) * direction));
    if (!index) return new RangePager(store, store.ref, source, criteria, limits);
    if (indexBy !== 'values') return indexPager(dataset, new RangePager(store, index, source, criteria, limits), view);
    return new KeysPager(store, view, async (call) => {
      node ??= store.get(wholeNode(index), call);
      return keysAmongValues(store, (await node).val(), source);
    });
  };
}

/** Reads records one by one. `list` gives their keys, in order. */
class KeysPager implements Pager {
  #keys: string[] | undefined;

  constructor(
    private readonly store: Store,
    private readonly view: View,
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
function indexPager({ store, indexBy }: Dataset, children: RangePager, view: View): Pager {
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

/** Where a child sorts in a range. */
interface Place {
  readonly value: unknown;
  readonly key: string;
}

type Placed = Child & Place;

/** Reads the children of one range in its order, a page at a time. */
class RangePager {
  isDone = false;
  #mark: Mark | undefined;
  /** The last child that was handed out. */
  #last: Place | undefined;
  /** How many children from the mark on the next page will repeat. */
  #overlap = 0;
  #maxLimit: number;
  /** The largest limit that the rules have allowed so far. */
  #allowedLimit: number;
  /** What the rules have put up with: any request, those of the allowed limit, or those that have no mark. */
  #manner: 'free' | 'fixed' | 'unmarked';
  /** How many children there are up to the last one handed out. */
  #passed = 0;

  /** `ref` is that of the records, or an index node. */
  constructor(
    private readonly store: Store,
    readonly ref: Reference,
    private readonly source: Source,
    criteria: Criteria,
    { most, fixed }: Limits,
  ) {
    this.#maxLimit = fixed ?? most;
    this.#allowedLimit = fixed ?? 0;
    this.#manner = fixed ? 'fixed' : 'free';
    this.#skipToCursor(criteria);
  }

  async read(size: number, call: Call): Promise<Entry[]> {
    const entries = (await this.readChildren(size, call)).map(({ key, stored }) => this.store.entryAt(key, stored));
    this.store.recordSize.learnFrom(entries);
    return entries;
  }

  async readChildren(size: number, call: Call): Promise<Child[]> {
    const { limit, mark } = this.#nextRequest(size);
    try {
      const page = await this.#fetch(limit, mark, call);
      this.#allowedLimit = Math.max(this.#allowedLimit, limit);
      return this.#takeFresh(page, limit);
    } catch (error) {
      if (!isDenial(error)) throw error;
      if (this.#manner === 'free' && ![0, limit].includes(this.#allowedLimit)) {
        this.#manner = 'fixed';
        this.#maxLimit = this.#allowedLimit;
      } else if (mark) this.#manner = 'unmarked';
      else throw error;
      return [];
    }
  }

  #nextRequest(size: number): { limit: number; mark?: Mark | undefined } {
    if (this.#manner === 'unmarked') return { limit: Math.max(size, this.#passed) + this.#passed };
    // A request for one child that starts at the mark would give the mark for ever.
    const skipsMark = this.#maxLimit === 1 && this.#overlap === 1 && this.#mark?.key !== undefined;
    const overlap = skipsMark ? 0 : this.#overlap;
    const most = isObject(this.#last?.value) ? Infinity : Math.max(this.#maxLimit, overlap + 1);
    const least = this.#manner === 'fixed' ? this.#maxLimit : 0;
    const limit = Math.max(Math.min(Math.max(size, overlap) + overlap, most), least);
    return { limit, mark: this.#mark && { ...this.#mark, isExclusive: skipsMark } };
  }

  async #fetch(limit: number, mark: Mark | undefined, call: Call): Promise<Placed[]> {
    const { ref, store } = this;
    const { range, direction } = this.source;
    // With no bounds, the server can send the node as it is.
    const isEverything = range.axis === ID && !range.lower && !range.upper && !mark && limit === Infinity;
    const query = isEverything ? ref.orderByKey() : toQuery(ref, range, direction, limit, mark, store.layout);
    const children = (await store.get(query, call)).children();
    return children.map((child) => this.#placed(child)).sort(this.#compare);
  }

  /** The children of a page that have not been handed out before. */
  #takeFresh(page: Placed[], limit: number): Child[] {
    const firstNew = this.#last ? page.findIndex((child) => this.#isNew(child)) : 0;
    const fresh = firstNew === 0 ? page : page.slice(firstNew < 0 ? page.length : firstNew);
    // A page that goes on from a value and a key may be short though more follow, so only an empty one ends those.
    const mayBeCut = this.#last !== undefined && this.source.range.axis !== ID;
    this.isDone = page.length < limit && (!mayBeCut || fresh.length === 0);
    // A server that ignores an exclusive start has sent the mark again.
    if (limit === 1 && fresh.length === 0) this.#maxLimit = 2;
    this.#passed = this.#manner === 'unmarked' ? page.length : this.#passed + fresh.length;
    this.#advance(page);
    return fresh;
  }

  #placed({ key, stored }: Child): Placed {
    const { axis } = this.source.range;
    return { key, stored, value: axis === ID ? key : (storedValue(this.store.entryAt(key, stored), axis) ?? null) };
  }

  readonly #compare = (a: Place, b: Place): number => {
    const { range, direction } = this.source;
    return ((range.axis === ID ? 0 : compareValues(a.value, b.value)) || compareKeys(a.key, b.key)) * direction;
  };

  #isNew(child: Place): boolean {
    return !this.#last || this.#compare(child, this.#last) > 0;
  }

  /** A request cannot start at an object, so among those the mark stays behind and the pages grow. */
  #advance(page: readonly Placed[]): void {
    const last = page.at(-1);
    if (!last || !this.#isNew(last)) {
      this.#overlap = page.length;
      return;
    }
    this.#last = last;
    const markAt = page.findLastIndex(({ value }) => !isObject(value));
    if (markAt >= 0) this.#mark = page[markAt];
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
