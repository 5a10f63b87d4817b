import type { mongo } from 'mongoose';
import { chunks, mapFlat, type Fields } from '../../base/values.js';
import { ALWAYS, ID, isIn, matching, namedKeys, narrow } from '../../query/criteria.js';
import type { Criteria, Predicate, View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { ReadOptions, Remote } from '../connection/remote.js';
import { idOf } from '../connection/sdk.js';
import { toSort } from '../model/filters.js';
import { entryOf, keysOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { checkWorthRetrying, openFast } from './command-cursor.js';
import { hangUp, Pending, readAll, WHOLE_REPLY, type DocumentCursor, type FindRequest } from './document-cursor.js';
import { findDocuments, findPage, hookedRequest, openPaged, prepareQuery } from './hooked-reads.js';
import { lookByIds } from './one-shard.js';

const KEYS_PER_QUERY = 40_000;

/** The documents with exactly these stored ids. */
export function withKeys(keys: readonly unknown[]): Criteria {
  return { ...matching(isIn(ID, keys)), isUnordered: true };
}

/** The documents with these ids, in whichever form they are stored. */
export function withIdentities(identities: readonly Identity[]): Criteria {
  return withKeys(mapFlat(identities, keysOf));
}

/** `onFilter` is told what the model's middleware has made of the filter. */
export async function find(
  store: Store,
  criteria: Criteria,
  options: ReadOptions,
  onFilter?: (filter: Fields) => void,
): Promise<Entry[]> {
  const isLarge = Math.min(criteria.limit, namedKeys(criteria.where)?.length ?? Infinity) > FEW;
  const request = store.hooks.onFind
    ? isLarge && (await hookedRequest(store, criteria, options))
    : requestFor(store, criteria, options);
  if (!request) {
    const pages = openPaged(store, criteria, options, Infinity, onFilter);
    return (await readAll(pages, options.ticket)).map(entryOf);
  }
  if (store.hooks.onFind) onFilter?.(request.filter);
  return (await readWhole(store, request, isLarge)).map(entryOf);
}

export async function findByKeys(
  store: Store,
  keys: readonly unknown[],
  options: ReadOptions,
  view?: View,
  where = ALWAYS,
): Promise<Map<string, Entry>> {
  const found = new Map<string, Entry>();
  for (const chunk of chunks(keys, KEYS_PER_QUERY)) {
    const isSimple = chunk.length <= FEW && where === ALWAYS && !store.hooks.onFind && store.ownVariant === ALWAYS;
    const reading = isSimple
      ? findFew(store, chunk, options, view)
      : find(store, within(withKeys(chunk), view, where), options);
    for (const entry of await reading) {
      // Where an id is stored in two forms, the record is the one that the model's own `findById` gives.
      if (!found.has(entry.id) || store.operands.isOwnForm(ID, entry.key)) found.set(entry.id, entry);
    }
  }
  return found;
}

/** A `get` is the most frequent read of all, so where it can it spares itself the general way of making a request. */
async function findFew(store: Store, keys: unknown[], options: ReadOptions, view: View = {}): Promise<Entry[]> {
  const settings = Object.assign(optionsForGet(store, options, view), hangUp(options.ticket));
  return (await store.remote.collection.find<Fields>({ _id: { $in: keys as never[] } }, settings).toArray()).map(
    entryOf,
  );
}

/** The driver's options for a read by id. */
export function optionsForGet(store: Store, options: ReadOptions, { needs, omits, reveals }: View): mongo.FindOptions {
  const settings: mongo.FindOptions = store.remote.optionsOf(options);
  const projection = store.projectionOf({ needs, omits, reveals });
  if (projection) settings.projection = projection;
  return settings;
}

export function findByIdentities(
  store: Store,
  identities: readonly Identity[],
  options: ReadOptions,
  view?: View,
  where = ALWAYS,
): Promise<Map<string, Entry>> {
  return lookByIds(store, identities, where, options, (some, also, how) => findInAnyForm(store, some, how, view, also));
}

async function findInAnyForm(
  store: Store,
  identities: readonly Identity[],
  options: ReadOptions,
  view: View | undefined,
  where: Predicate,
): Promise<Map<string, Entry>> {
  const found = await findByKeys(store, mapFlat(identities, keysOf), options, view, where);
  for (const identity of identities) {
    if (found.has(identity.id)) continue;
    // A stored id may differ from the one that the schema makes of it, as hex digits in upper case do.
    const entry = keysOf(identity)
      .map((key) => found.get(idOf(key)))
      .find(Boolean);
    if (entry) found.set(identity.id, entry);
  }
  return found;
}

/** For a model whose `findOne` has hooks of its own. A record must then pass those too. */
export async function findOne(
  store: Store,
  identity: Identity,
  options: ReadOptions,
  view: View | undefined,
  where: Predicate,
): Promise<Map<string, Entry>> {
  const { query } = prepareQuery(store, 'findOne', within(withIdentities([identity]), view, where), options);
  const ids = keysOf(identity).map(idOf);
  const entry = (await findDocuments(store, query)).entries.find(({ id }) => ids.includes(id));
  if (!entry || (store.hooks.onFind && (await findByKeys(store, [entry.key], options, undefined, where)).size === 0))
    return new Map();
  return new Map([[identity.id, entry]]);
}

/** The filter that a `find` would send, for the commands that the `find` hooks do not cover. */
export async function effectiveFilter(store: Store, criteria: Criteria, options: ReadOptions): Promise<Fields> {
  if (!store.hooks.onFind) return store.filterOf(criteria);
  const probe = { ...criteria, offset: 0, limit: 1, isUnordered: true };
  return ((await hookedRequest(store, probe, options)) ?? (await findPage(store, probe, options))).filter;
}

/** A view may be the criteria of another query, of which only the fields count here. */
function within(byId: Criteria, view: View | undefined, where: Predicate): Criteria {
  const criteria = narrow(byId, where);
  return view ? { ...criteria, needs: view.needs, omits: view.omits, reveals: view.reveals } : criteria;
}

/** Up to this many documents, the fast path gains nothing. */
const FEW = 16;

/** The request of a model that has no query middleware. */
export function requestFor(store: Store, criteria: Criteria, options: ReadOptions): FindRequest {
  const { offset, limit, sort, isUnordered } = criteria;
  const projection = store.projectionOf(criteria);
  return {
    filter: store.filterOf(criteria),
    options: {
      ...(!isUnordered && { sort: toSort(sort) }),
      ...(projection && { projection }),
      ...(offset > 0 && { skip: offset }),
      ...(limit < Infinity && { limit }),
      ...store.remote.optionsOf(options),
    },
    ticket: options.ticket,
  };
}

async function readWhole({ remote }: Store, request: FindRequest, isLarge: boolean): Promise<Fields[]> {
  const { options, ticket } = request;
  const batchSize = Math.min(options.limit ?? Infinity, WHOLE_REPLY) + 1;
  const fast = isLarge ? openFast(remote, request, () => batchSize) : undefined;
  if (fast) {
    try {
      return await readAll(fast, ticket);
    } catch (error) {
      checkWorthRetrying(remote, error, ticket);
    }
  }
  return readAll(openOrdinary(remote, request, batchSize), ticket);
}

export function openOrdinary(
  remote: Remote,
  { filter, options, ticket }: FindRequest,
  batchSize: number,
): DocumentCursor {
  const cursor = remote.collection.find<Fields>(filter, { ...options, ...hangUp(ticket), batchSize });
  const pending = new Pending(remote, ticket);
  return {
    read: async () => ((await pending.track(cursor.hasNext())) ? cursor.readBufferedDocuments() : undefined),
    // The driver has closed a cursor that was read to its end.
    close: async () => (cursor.closed ? undefined : pending.end(() => cursor.close())),
  };
}
