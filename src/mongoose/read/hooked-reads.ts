import { isList, type Fields } from '../../base/values.js';
import type { Criteria, View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { withoutUnset, type ReadOptions } from '../connection/remote.js';
import { beforeSending, countTransforms, runPreHooks, type AnyQuery } from '../connection/schema-internals.js';
import { idOf, type AnyDocument } from '../connection/sdk.js';
import { nameOf, toSort } from '../model/filters.js';
import { finished, hydrate } from '../model/presenter.js';
import { entryOf } from '../model/ids.js';
import { layoutOf, placesAlong } from '../model/layout.js';
import { hidesSearch, keptConditions, modelQuery, sentFilter } from '../model/model-filter.js';
import type { Store } from '../model/store.js';
import type { DocumentCursor, FindRequest } from './document-cursor.js';
import { following } from './nearest-first.js';

interface HookedPage {
  readonly entries: Entry[];
  /** What the server sent, before a hook dropped any. */
  readonly stored: Entry[];
  /** The filter as the hooks left it. */
  readonly filter: Fields;
}

/** A query on the model, beside the filter that it began with. */
interface Prepared {
  readonly query: AnyQuery;
  readonly given: Fields;
}

/** Hooks decide which records and fields are seen. Order and extent are the caller's, and a reference stays an id. */
function withFixedForm<Built extends object>(query: Built): Built {
  const unchanged = (): Built => query;
  return Object.assign(query, { sort: unchanged, skip: unchanged, limit: unchanged, populate: unchanged });
}

/** Makes a read on the model, for its hooks to see. */
export function prepareQuery(
  store: Store,
  method: 'find' | 'findOne' | 'countDocuments',
  criteria: Criteria,
  options: ReadOptions,
): Prepared {
  const { offset, limit, sort, isUnordered } = criteria;
  let given: Fields = {};
  const query = modelQuery(store, criteria, (filter) => {
    given = filter;
    return (store.model[method] as (filter: Fields) => AnyQuery).call(store.model, { ...filter });
  });
  query.setOptions({ ...store.remote.optionsOf(options), session: options.session ?? null } as never);
  if (method === 'find' && !isUnordered) query.sort([...toSort(sort)]);
  if (offset > 0) query.skip(offset);
  if (limit < Infinity) query.limit(limit);
  if (criteria.reveals) query.select(revealing(store, criteria));
  // A hook that sends reads to a secondary must not make a write miss its records.
  if (options.isPrimary ?? options.isCommitted) Object.assign(query, { read: () => query });
  return { query: withFixedForm(query), given };
}

function revealing(store: Store, { reveals = [] }: View): string[] {
  return reveals.map((field) => `+${nameOf(store.storedField(field))}`);
}

/** One `find` through the model, in the caller's async context. */
export async function findPage(store: Store, criteria: Criteria, options: ReadOptions): Promise<HookedPage> {
  for (;;) {
    const { query, given } = prepareQuery(store, 'find', criteria, options);
    const page = await (store.hooks.afterFind ? findDocuments(store, query) : findLean(store, query, criteria));
    const filter = sentFilter(query);
    if (keptConditions(store, given, filter)) return { ...page, filter };
  }
}

async function findLean(store: Store, query: AnyQuery, criteria: Criteria): Promise<Omit<HookedPage, 'filter'>> {
  const isNarrowed = projectAfterHooks(store, query, criteria);
  const entries = ((await query.lean()) as Fields[]).map(entryOf);
  // A field that a hook has deselected must not come back as its default.
  if (!isNarrowed() && selectsFields(store, query)) {
    for (const { data } of entries) finished.set(data, hydrate(store.model, data, projectionOf(query)));
  }
  return { entries, stored: entries };
}

/** Asks only for the fields in view, unless a hook chooses fields or transforms the result. Tells later whether it did. */
function projectAfterHooks(store: Store, query: AnyQuery, criteria: Criteria): () => boolean {
  const projection = (criteria.needs ?? criteria.omits) && !criteria.reveals ? store.projectionOf(criteria) : undefined;
  if (!projection) return () => false;
  const ownTransforms = countTransforms(query);
  let isNarrowed = false;
  beforeSending(query, () => {
    if (query.selected() || countTransforms(query) !== ownTransforms) return;
    // Mongoose 8.9 would add a hidden field that lies inside an omitted one, and the server refuses to get both.
    query.select(projection as Record<string, number>).setOptions({ schemaLevelProjections: false });
    isNarrowed = true;
  });
  return () => isNarrowed;
}

/** Runs a `find` or a `findOne` whose post hooks expect documents, and may change or drop them. */
export async function findDocuments(store: Store, query: AnyQuery): Promise<Omit<HookedPage, 'filter'>> {
  const { model } = store;
  let stored: Entry[] = [];
  const idsOfDocuments = new Map<unknown, string>();
  // A transform runs before the post hooks. Hydrating there keeps hold of what the server has sent.
  const result: unknown = await query.lean().transform((found: unknown) => {
    stored = asList(found).map((data) => entryOf(data as Fields));
    const documents = stored.map(({ id, data }) => {
      const document = hydrate(model, data, projectionOf(query));
      document.$session(query.getOptions().session ?? null);
      idsOfDocuments.set(document, id);
      return document;
    });
    return isList(found) ? documents : (documents[0] ?? null);
  });
  // A document has lost an `_id` that the schema cannot cast. One that a hook has replaced is known only by its `_id`.
  const results = new Map(asList(result).map((each) => [idsOfDocuments.get(each) ?? idOf((each as Fields)._id), each]));
  const entries = stored.filter(({ id }) => results.has(id));
  for (const { id, data } of entries) finished.set(data, results.get(id) as AnyDocument | Fields);
  return { entries, stored };
}

function asList(result: unknown): unknown[] {
  return (isList(result) ? result : [result]).filter((each) => each !== null && each !== undefined);
}

function projectionOf(query: AnyQuery): Fields | undefined {
  return (query.projection() as Fields | null | undefined) ?? undefined;
}

/** Whether the hooks have chosen fields, beyond those that the schema hides. */
function selectsFields(store: Store, query: AnyQuery): boolean {
  const isHidden = (name: string): boolean =>
    placesAlong(layoutOf(store.model.schema), name.split('.'))?.some((place) => place.isHidden) ?? false;
  const selects = !Object.keys(projectionOf(query) ?? {}).every((name) => name.startsWith('+') || isHidden(name));
  store.hooksSelect ||= selects;
  return selects;
}

/** Reads page after page by keyset, until the hooks have let enough records through. */
export function openPaged(
  store: Store,
  criteria: Criteria,
  options: ReadOptions,
  size: number,
  onFilter?: (filter: Fields) => void,
): DocumentCursor {
  // The server cannot count off records that a post hook has yet to judge.
  let toSkip = store.hooks.afterFind ? criteria.offset : 0;
  const isOnePage = size === Infinity && (criteria.limit === Infinity || !store.hooks.afterFind);
  let rest: Criteria | undefined = {
    ...criteria,
    offset: criteria.offset - toSkip,
    limit: criteria.limit + toSkip,
    isUnordered: isOnePage && criteria.isUnordered,
  };
  return {
    async read() {
      if (!rest) return undefined;
      const limit = Math.min(rest.limit, size);
      const { entries, stored, filter } = await findPage(store, { ...rest, limit }, options);
      onFilter?.(filter);
      const left = rest.limit - entries.length;
      rest =
        stored.length === limit && left > 0 ? { ...following(rest, stored, store.dialect), limit: left } : undefined;
      const wanted = entries.slice(toSkip);
      toSkip = Math.max(toSkip - entries.length, 0);
      return wanted.map(({ data }) => data);
    },
    close: () => Promise.resolve(),
  };
}

/**
 * Runs the pre hooks alone, and gives the request that they make, so that a large read can take the fast path.
 * `undefined` if the model has to see the results as well.
 */
export async function hookedRequest(
  store: Store,
  criteria: Criteria,
  options: ReadOptions,
): Promise<FindRequest | undefined> {
  if (store.hooks.afterFind || store.hooksSelect || hidesSearch(store, criteria)) return undefined;
  const { query, given } = prepareQuery(store, 'find', criteria, options);
  const ownTransforms = countTransforms(query);
  const driverOptions = await runPreHooks(query.lean());
  const isReshaped = query.mongooseOptions().lean !== true || countTransforms(query) !== ownTransforms;
  if (!driverOptions || isReshaped || selectsFields(store, query) || !keptConditions(store, given, query.getFilter()))
    return undefined;
  // A hook may have kept back a field that the caller asks to reveal.
  const projection = criteria.reveals ? undefined : store.projectionOf(criteria);
  const sort = criteria.isUnordered ? undefined : toSort(criteria.sort);
  // A cursor, unlike a query, leaves what the hooks have added uncast.
  const filter = query.cast(store.model) as Fields;
  const chosen = { ...withoutUnset(driverOptions), ...withoutUnset({ projection, sort }) };
  return { filter, options: chosen, ticket: options.ticket };
}
