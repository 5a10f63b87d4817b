import type { Call } from '../../async/call.js';
import type { Fields } from '../../base/values.js';
import type { Grouping, Reads, Scan } from '../../driver/driver.js';
import type { Criteria, Predicate, View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import type { ReadOptions } from '../connection/remote.js';
import { isInTransaction } from '../connection/transaction.js';
import { allOf } from '../model/filters.js';
import { keptConditions, sentFilter } from '../model/model-filter.js';
import type { Store } from '../model/store.js';
import { directOptions } from './document-cursor.js';
import { explain } from './explain.js';
import { effectiveFilter, find, findByIdentities, findOne } from './find.js';
import { prepareQuery } from './hooked-reads.js';
import { MergedGets } from './merged-gets.js';
import { findPerGroup } from './per-group.js';
import { MongoScan } from './scan.js';

export class MongoReads implements Reads {
  readonly #gets: MergedGets;

  constructor(private readonly store: Store) {
    this.#gets = new MergedGets(store);
  }

  get(
    identities: readonly Identity[],
    call: Call,
    view?: View,
    where?: Predicate,
  ): Promise<ReadonlyMap<string, Entry>> {
    const { store } = this;
    const { onFind, onFindOneAlone } = store.hooks;
    // What middleware and transactions give depends on who is calling, and a hidden field is for one caller alone.
    const isPrivate = onFind || onFindOneAlone || view?.reveals !== undefined || isInTransaction(store.model.db);
    if (!isPrivate && !where) return this.#gets.add(identities, call, view);
    const [only] = onFindOneAlone && identities.length === 1 ? identities : [];
    return store.remote.read(call, (options) =>
      only ? findOne(store, only, options, view, where) : findByIdentities(store, identities, options, view, where),
    );
  }

  find(criteria: Criteria, call: Call): Promise<Entry[]> {
    const { store } = this;
    return store.remote.read(call, (options) => find(store, criteria, { ...options, isPrimary: criteria.isForWrite }));
  }

  findPerGroup(criteria: Criteria, group: Grouping, call: Call): Promise<Entry[]> {
    return this.store.remote.read(call, (options) => findPerGroup(this.store, criteria, group, options));
  }

  scan(criteria: Criteria): Scan {
    return new MongoScan(this.store, criteria);
  }

  explain(criteria: Criteria, call: Call): Promise<Explanation> {
    return explain(this.store, criteria, call);
  }

  count(criteria: Criteria, call: Call): Promise<number> {
    const { store } = this;
    return store.remote.read(call, (options) => count(store, criteria, { ...options, isPrimary: criteria.isForWrite }));
  }
}

/** Counts what `find` would give, so the hooks of `find` apply as well as those of `countDocuments`. */
async function count(store: Store, criteria: Criteria, options: ReadOptions): Promise<number> {
  const filters: Fields[] = [];
  if (store.hooks.onCount) {
    const { query, given } = prepareQuery(store, 'countDocuments', { ...criteria, reveals: undefined }, options);
    const counted = (await query) as number;
    if (keptConditions(store, given, query.getFilter()) && store.hooks.countIsScoped) return counted;
    filters.push(sentFilter(query));
  }
  filters.push(await effectiveFilter(store, criteria, options));
  const { offset, limit } = criteria;
  const bounds = { ...(offset > 0 && { skip: offset }), ...(limit < Infinity && { limit }) };
  return store.remote.collection.countDocuments(allOf(filters), { ...directOptions(store.remote, options), ...bounds });
}
