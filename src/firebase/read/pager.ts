import type { DataSnapshot } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import type { Awaitable } from '../../base/values.js';
import type { Criteria, View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { fetchRange } from '../connection/fetch.js';
import { compareKeys } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { readRecords, viewOfQuery } from './by-key.js';
import { keysAmongValues, mayBeElement, refuseArray, wholeNode } from './index-node.js';
import type { Source } from './planner.js';
import { RangePager } from './range-pager.js';
import type { Dataset } from './dataset.js';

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
