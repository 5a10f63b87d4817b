import type { Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { ignore, startsWithPath, type Fields } from '../../base/values.js';
import type { Grouping, Reads, Scan, ViewById } from '../../driver/driver.js';
import { conjuncts, ID, isIn, narrow, type Criteria, type Predicate } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { isNearestFirst } from '../../query/native.js';
import type { Explanation } from '../../query/types.js';
import { Ticket } from '../connection/cancel.js';
import { hasCode } from '../connection/error-codes.js';
import { isPassing } from '../connection/faults.js';
import type { ReadOptions } from '../connection/remote.js';
import type { Bson } from '../connection/sdk.js';
import { isInTransaction } from '../connection/transaction.js';
import { allOf, toSort, valueOf } from '../model/filters.js';
import { entryOf } from '../model/ids.js';
import { keptConditions, sentFilter } from '../model/model-filter.js';
import type { Store } from '../model/store.js';
import { openFast, type BatchSizer } from './command-cursor.js';
import { directOptions, WHOLE_REPLY, type DocumentCursor } from './document-cursor.js';
import { explain } from './explain.js';
import { effectiveFilter, find, findByIdentities, findByKeys, findOne, openOrdinary, requestFor } from './find.js';
import { hookedRequest, openPaged, prepareQuery } from './hooked-reads.js';
import { MergedGets } from './merged-gets.js';
import { findByRank, following, isByRank } from './nearest-first.js';
import { lookByIds } from './one-shard.js';

export class MongoReads implements Reads {
  readonly #gets: MergedGets;

  constructor(private readonly store: Store) {
    this.#gets = new MergedGets(store);
  }

  get(
    identities: readonly Identity[],
    call: Call,
    view: ViewById | undefined,
    where: Predicate,
  ): Promise<ReadonlyMap<string, Entry>> {
    const { store } = this;
    const { onFind, onFindOneAlone } = store.hooks;
    // What middleware and transactions give depends on who is calling, and a hidden field is for one caller alone.
    const isPrivate = onFind || onFindOneAlone || view?.reveals !== undefined || isInTransaction(store.model.db);
    const isMergeable = !isPrivate && !view?.isForWrite && conjuncts(where).every(({ kind }) => kind === 'in');
    if (isMergeable) return this.#gets.add(identities, call, view, where);
    const [only] = onFindOneAlone && identities.length === 1 ? identities : [];
    return store.remote.read(call, (given) => {
      const options = { ...given, isPrimary: view?.isForWrite };
      const reading = only
        ? lookByIds(store, [only], where, options, ([one], also, how) =>
            findOne(store, one as Identity, how, view, also),
          )
        : findByIdentities(store, identities, options, view, where);
      return onFind || onFindOneAlone ? call.userCode.run(reading) : reading;
    });
  }

  find(criteria: Criteria, call: Call): Promise<Entry[]> {
    const { store } = this;
    return store.remote.read(call, (options) =>
      findInOrder(store, criteria, { ...options, isPrimary: criteria.isForWrite }),
    );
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
    return this.store.remote.read(call, (options) => count(this.store, criteria, options));
  }
}

/** A page, or a read that may have to make up for records that are left out, needs an order to go on in. */
function findInOrder(store: Store, criteria: Criteria, options: ReadOptions): Promise<Entry[]> {
  if (isByRank(criteria)) return findByRank(criteria, (range) => find(store, range, options));
  const { isUnordered, pageSize, after, leaveOut, limit } = criteria;
  const mayGoOn = isUnordered && limit < Infinity && (pageSize ?? after ?? leaveOut) !== undefined;
  return find(store, mayGoOn ? { ...criteria, isUnordered: false } : criteria, options);
}

/** Counts what `find` would give, so the hooks of `find` apply as well as those of `countDocuments`. */
async function count(store: Store, criteria: Criteria, options: ReadOptions): Promise<number> {
  const filters: Fields[] = [];
  if (store.hooks.onCount) {
    const { query, given } = prepareQuery(store, 'countDocuments', { ...criteria, reveals: undefined }, options);
    const counted = (await query) as number;
    if (keptConditions(store, given, query.getFilter()) && store.hooks.countIsNarrowed) return counted;
    filters.push(sentFilter(query));
  }
  filters.push(await effectiveFilter(store, criteria, options));
  const { offset, limit } = criteria;
  const bounds = { ...(offset > 0 && { skip: offset }), ...(limit < Infinity && { limit }) };
  return store.remote.collection.countDocuments(allOf(filters), { ...directOptions(store.remote, options), ...bounds });
}

/** The first matches for each value of a field, in one request that sends no others. */
async function findPerGroup(store: Store, criteria: Criteria, group: Grouping, options: ReadOptions): Promise<Entry[]> {
  // A pipeline takes no `$near`.
  if (criteria.limit === Infinity || isNearestFirst(criteria.where))
    return findInOrder(store, allOfGroups(store, criteria, group), options);
  // A transaction would not outlast a first try that fails.
  const byIds = store.hooks.onFind || options.session !== undefined;
  try {
    return await findFirstOfGroups(store, criteria, group, options, byIds);
  } catch (error) {
    if (byIds || !hasCode(error, 'groupTooLarge')) throw error;
    options.ticket?.proceed();
    return findFirstOfGroups(store, criteria, group, options, true);
  }
}

/** With `byIds` the server holds only the ids of each group, and a second request fetches the records. */
async function findFirstOfGroups(
  store: Store,
  criteria: Criteria,
  group: Grouping,
  options: ReadOptions,
  byIds: boolean,
): Promise<Entry[]> {
  const all = allOfGroups(store, criteria, group);
  const projection = byIds ? undefined : store.projectionOf(all);
  const top = {
    n: criteria.offset + criteria.limit,
    sortBy: toSort(criteria.sort),
    output: byIds ? { _id: '$_id' } : '$$ROOT',
  };
  const pipeline = [
    { $match: await effectiveFilter(store, all, options) },
    ...(projection ? [{ $project: projection }] : []),
    { $group: { _id: group.field === ID ? '$_id' : valueOf(group.field.path), top: { $topN: top } } },
    { $unwind: '$top' },
    { $replaceWith: '$top' },
  ];
  const cursor = store.remote.collection.aggregate<Fields>(pipeline, {
    ...directOptions(store.remote, options),
    batchSize: Math.min(group.values.length * top.n + 1, WHOLE_REPLY),
    allowDiskUse: true,
  });
  const entries = (await cursor.toArray()).map(entryOf);
  if (!byIds) return entries;
  const keys = entries.map(({ key }) => key);
  // The core sorts the entries, so they need their sort fields.
  const needs = all.needs && [...all.needs, ...all.sort.map(({ field }) => field)];
  const shown = await findByKeys(store, keys, options, { needs, reveals: all.reveals });
  // Where a post hook has dropped some, others must take their place.
  return shown.size < keys.length && store.hooks.afterFind ? find(store, all, options) : [...shown.values()];
}

/** Every match in any of the groups, with the field that tells which. */
function allOfGroups({ alias, operands }: Store, criteria: Criteria, { field, values }: Grouping): Criteria {
  // Records are shown as the caller's own query says, so a hidden field that is fetched here stays hidden.
  const isHidden = field !== ID && operands.placesOf(field).some((place) => place.isHidden);
  return {
    ...narrow(criteria, isIn(field, values)),
    needs: criteria.needs && [...criteria.needs, field],
    omits: criteria.omits?.filter(({ path }) => !startsWithPath(field.path, alias.storedPath(path))),
    reveals: isHidden ? [...(criteria.reveals ?? []), field] : criteria.reveals,
    offset: 0,
    limit: Infinity,
    isUnordered: true,
  };
}

const BATCH_SIZE = 1000;
const LARGEST_BATCH = 4000;
const BATCH_BYTES = 2 ** 20;

/** A stream of a query. If its cursor is lost, a new one goes on after the last record that was given. */
class MongoScan implements Scan {
  #cursor: Promise<DocumentCursor> | undefined;
  #ticket = new Ticket();
  #rest: Criteria;
  #isClosed = false;

  constructor(
    private readonly store: Store,
    criteria: Criteria,
  ) {
    // Only in an order is there a place from which to go on.
    this.#rest = { ...criteria, isUnordered: false };
  }

  next(call: Call): Promise<Entry[] | undefined> {
    return retry(call, 'lostCursor', async (failures) => {
      if (this.#rest.limit <= 0 || this.#isClosed) return undefined;
      try {
        return await this.#readBatch(call, failures === 0);
      } catch (error) {
        if (!isPassing(error) || isInTransaction(this.store.model.db)) throw error;
        void this.#closeCursor();
        return AGAIN;
      }
    });
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#closeCursor();
  }

  async #readBatch(call: Call, mayBeFast: boolean): Promise<Entry[] | undefined> {
    const read = async (options: ReadOptions): Promise<Fields[] | undefined> =>
      (await (this.#cursor ??= this.#open(options, mayBeFast))).read();
    const documents = await this.store.remote.read(call, read, this.#ticket);
    const entries = documents?.map(entryOf);
    if (entries?.length)
      this.#rest = { ...following(this.#rest, entries, this.store.dialect), limit: this.#rest.limit - entries.length };
    return entries;
  }

  /** It sets no `maxTimeMS`, which would add up over all batches, while each has a deadline of its own. */
  async #open({ session, ticket }: ReadOptions, mayBeFast: boolean): Promise<DocumentCursor> {
    const { store } = this;
    const query = [store, this.#rest, { session, ticket, isPrimary: this.#rest.isForWrite }] as const;
    const request = store.hooks.onFind ? await hookedRequest(...query) : requestFor(...query);
    if (!request) return openPaged(...query, BATCH_SIZE);
    const fast = mayBeFast ? openFast(store.remote, request, growing(store.model.base.mongo.BSON)) : undefined;
    return fast ?? openOrdinary(store.remote, request, BATCH_SIZE);
  }

  async #closeCursor(): Promise<void> {
    const cursor = this.#cursor;
    this.#cursor = undefined;
    // Closing may cancel the ticket, which must not stop the next cursor.
    this.#ticket = new Ticket();
    await cursor?.then((open) => open.close()).catch(ignore);
  }
}

/** A long stream of small documents gets larger batches, which saves round trips and holds little more memory. */
function growing(bson: Bson): BatchSizer {
  let received = 0;
  return (last) => {
    received += last.length;
    const samples = [last[0], last[last.length >> 1], last.at(-1)];
    const largest = Math.max(...samples.map((document = {}) => bson.calculateObjectSize(document)));
    return Math.max(Math.min(received, LARGEST_BATCH, Math.floor(BATCH_BYTES / largest)), BATCH_SIZE);
  };
}
