import type { Call } from '../async/call.js';
import type { ClosableIterator } from '../async/pull-iterator.js';
import { notFound, publish } from '../base/fault.js';
import type {
  AggregateOptions,
  BulkOptions,
  ForEachOptions,
  LiveAggregateOptions,
  LiveOptions,
  QueryOptions,
  WriteOptions,
} from '../base/options.js';
import { idText, type Awaitable } from '../base/values.js';
import { aggregate, explainAggregate } from '../core/aggregates/one-shot.js';
import type { Collection } from '../core/collection.js';
import { liveAggregate, liveCount } from '../core/live/aggregates.js';
import { snapshots, waitFor } from '../core/live/live-result.js';
import { pacedStart } from '../core/live/paced-start.js';
import { page } from '../core/read/page.js';
import * as reads from '../core/read/reads.js';
import { forEach } from '../core/read/stream.js';
import { parseTree, type QueryTree } from '../core/relations/query-tree.js';
import { Bulk } from '../core/write/bulk.js';
import { Single } from '../core/write/single.js';
import type { UpsertCounts, WriteKind } from '../driver/writes.js';
import type { AggregateQuery, AggregateResult, Compute, GroupBy } from '../query/aggregate-types.js';
import { isAggregateQuery } from '../query/aggregation.js';
import type { Where } from '../query/conditions.js';
import type {
  Boxed,
  FieldPath,
  Id,
  Noted,
  OmitPath,
  Scalar,
  SelectPath,
  Shown,
  WhileGeneric,
  Without,
} from '../query/paths.js';
import type {
  Conditional,
  Explanation,
  Found,
  Includes,
  NoIncludes,
  Page,
  PageQuery,
  Projected,
  Query,
  Result,
  RevealPath,
  Shape,
  Uninferred,
  WithId,
} from '../query/types.js';
import type { Draft, PatchArgument } from '../records/patch.js';
import type { Scoped, ScopeValues, UpsertKey } from '../records/scope-types.js';
import { Reader } from './reader.js';

declare const written: unique symbol;

/** The options of a write that shape the record which it gives. */
type Shaping<Selected, Omitted, Included> =
  | (Projected<Selected, Omitted> & { readonly include?: Included | undefined })
  | { readonly include: Included; readonly select?: undefined; readonly omit?: undefined };

type Shaped<T, Selected, Omitted, Included> =
  | Without<Result<T, Selected, Included>, Omitted>
  // Lets a subclass override the method with a signature that knows nothing of `include`.
  | WhileGeneric<Included, Boxed<unknown>>;

interface OnCreate<Input> {
  /** Fields that only a new record gets. */
  readonly onCreate?: Partial<Draft<Input>> | undefined;
}

// Long jobs have no deadline as a whole, unless the caller sets one. Each of their steps has the default.
const OPEN_ENDED = { timeout: Infinity };

/**
 * The records of one collection, on either database. `T` is a record as it is read, and `Input` as it is written.
 * Make one with `FirebaseRepository` or `MongooseRepository`, and use this type for code that takes both.
 */
export abstract class Repository<T extends object, Input = T> extends Reader<T> implements AsyncDisposable {
  // Lets the compiler infer `Input` from a subclass.
  declare readonly [written]: (data: Input) => void;
  readonly #collection: Collection;

  /** @internal */
  constructor(collection: Collection) {
    super(collection);
    this.#collection = collection;
    collection.backsRepository(this);
  }

  /**
   * A view of the records that have these values. No call on it reads, counts or changes any other. New records get the
   * values, and no write changes them. It costs no round trip, so make one for each request.
   *
   * @example
   * const mine = posts.scope({ authorId: userId });
   */
  scope<
    // With the class's own parameters, the compiler would follow the scopes of scopes for ever to compare two repositories.
    Own extends object,
    Given,
    Key extends Exclude<FieldPath<Own>, 'id'> | keyof Own,
  >(
    this: Repository<Own, Given>,
    values:
      | ({ readonly [Name in Key]: Scalar } & NoInfer<ScopeValues<Own>>)
      | (() => { readonly [Name in Key]: Scalar | undefined } & NoInfer<ScopeValues<Own, undefined>>),
  ): Repository<Own, Scoped<Given, Key>> {
    try {
      return new ScopedView(this.#collection.narrowedTo(values)) as never;
    } catch (error) {
      throw publish(this.#collection.label('scope'), error);
    }
  }

  /**
   * The record, or `null` if there is none or it does not match `where`. A string that cannot be an id is simply not found.
   *
   * @example
   * const flight = await flights.get(id, { include: { from: one(airports, 'origin') } });
   */
  get<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    id: Id,
    options?: Shape<T, Selected, Included, Omitted, Revealed> & Conditional<T> & QueryOptions,
  ): Promise<Found<T, Selected, Included, Omitted, Revealed> | null> {
    return this.#collection.run('get', options, (call) => reads.get(this.#collection, id, options, call)) as never;
  }

  /** The record. Rejects with `not-found` if there is none, or if it does not match `where`. */
  getOrThrow<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    id: Id,
    options?: Shape<T, Selected, Included, Omitted, Revealed> & Conditional<T> & QueryOptions,
  ): Promise<Found<T, Selected, Included, Omitted, Revealed>> {
    return this.#collection.run('getOrThrow', options, async (call) => {
      const record = await reads.get(this.#collection, id, options, call);
      if (!record) throw notFound(idText(id) as string, options?.where !== undefined);
      return record;
    }) as never;
  }

  /** A record or `null` for each id, in the order given. */
  getMany<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    ids: readonly Id[],
    options?: Shape<T, Selected, Included, Omitted, Revealed> & Conditional<T> & QueryOptions,
  ): Promise<(Found<T, Selected, Included, Omitted, Revealed> | null)[]> {
    return this.#collection.run('getMany', options, (call) => {
      return reads.getMany(reads.parseShape(this.#collection, options), ids, call);
    }) as never;
  }

  /** The first record that matches, or `null`. */
  findOne<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    query?: Query<T, Selected, Included, Omitted, Revealed>,
    options?: QueryOptions,
  ): Promise<Found<T, Selected, Included, Omitted, Revealed> | null> {
    return this.#query('findOne', query, options, reads.findOne) as never;
  }

  /** How many records `find` would give. */
  count(
    query?: Query<T, SelectPath<T> | undefined, Includes<T>, OmitPath<T>>,
    options?: QueryOptions,
  ): Promise<number> {
    return this.#query('count', query, options, reads.count);
  }

  /** One page, the cursor for the page before it, and the count of all matches. */
  page<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Lenient = unknown,
    Revealed extends RevealPath<T> = never,
  >(
    query: PageQuery<T, Selected, Included, Omitted, Revealed> & {
      readonly previous: true;
      readonly total: true;
    } & Uninferred<Lenient>,
    options?: QueryOptions,
  ): Promise<
    Page<Found<T, Selected, Included, Omitted, Revealed>> & {
      previous: string | null;
      total: number;
    } & Uninferred<Lenient>
  >;
  /** One page, and the cursor for the page before it. */
  page<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Lenient = unknown,
    Revealed extends RevealPath<T> = never,
  >(
    query: PageQuery<T, Selected, Included, Omitted, Revealed> & { readonly previous: true } & Uninferred<Lenient>,
    options?: QueryOptions,
  ): Promise<Page<Found<T, Selected, Included, Omitted, Revealed>> & { previous: string | null } & Uninferred<Lenient>>;
  /** One page, and the count of all matches. */
  page<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    // The compiler erases this when it checks an override, so one that knows nothing of `total` still fits.
    Lenient = unknown,
    Revealed extends RevealPath<T> = never,
  >(
    query: PageQuery<T, Selected, Included, Omitted, Revealed> & { readonly total: true } & Uninferred<Lenient>,
    options?: QueryOptions,
  ): Promise<Page<Found<T, Selected, Included, Omitted, Revealed>> & { total: number } & Uninferred<Lenient>>;
  /**
   * One page, by keyset: no record is skipped or repeated when others come and go between pages.
   *
   * @example
   * const { items, next } = await flights.page({ orderBy: { date: 'desc' }, limit: 20, after: cursor });
   */
  page<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    query: PageQuery<T, Selected, Included, Omitted, Revealed>,
    options?: QueryOptions,
  ): Promise<Page<Found<T, Selected, Included, Omitted, Revealed>>>;
  page(query: unknown, options?: QueryOptions): Promise<Page<unknown>> {
    const count = ({ items }: Page<unknown>): number => items.length;
    return this.#collection.run('page', options, (call) => page(this.#collection, query, call), { count });
  }

  /**
   * Runs `fn` on each match, in flat memory, and gives the count. The first failure aborts the signal that `fn` gets.
   *
   * @example
   * await users.forEach({ where: { plan: 'trial' } }, (user, signal) => remind(user, signal), { concurrency: 8 });
   */
  forEach<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    query: Query<T, Selected, Included, Omitted, Revealed> | undefined,
    fn: (record: Found<T, Selected, Included, Omitted, Revealed>, signal: AbortSignal) => unknown,
    options?: ForEachOptions,
  ): Promise<number> {
    const work = (call: Call): Promise<number> =>
      forEach(parseTree(this.#collection, query), fn as never, options, call);
    return this.#collection.run('forEach', options, work, OPEN_ENDED);
  }

  /**
   * Counts, sums and extremes of the matches: one object, or with `groupBy` a row for each group.
   *
   * @example
   * const busiest = await flights.aggregate({
   *   groupBy: { origin: 'origin' },
   *   compute: { flights: count(), mean: average('delay') },
   *   orderBy: { flights: 'desc' },
   *   limit: 10,
   * });
   */
  aggregate<
    const Groups extends GroupBy<T> | undefined = undefined,
    Computed extends Compute<T, Noted<Input, '~decimal'>> = Record<never, never>,
  >(
    query: AggregateQuery<T, Groups, Computed>,
    options?: AggregateOptions,
  ): Promise<AggregateResult<T, Groups, Computed>> {
    return this.#collection.run('aggregate', options, (call) =>
      aggregate(this.#collection, query, options, call),
    ) as never;
  }

  /** What the server would do for a query or an aggregate, what would be done locally, and the index that would help. */
  explain(
    query?:
      | Query<T, SelectPath<T> | undefined, Includes<T>, OmitPath<T>>
      | AggregateQuery<T, GroupBy<T> | undefined, Compute<T, Noted<Input, '~decimal'>>>,
    options?: QueryOptions,
  ): Promise<Explanation> {
    if (!isAggregateQuery(query)) return this.#query('explain', query, options, reads.explain);
    return this.#collection.run('explain', options, (call) => explainAggregate(this.#collection, query, call));
  }

  /** Stores a new record, and gives some of its fields, or related records too. */
  create<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    Included extends Includes<T> = NoIncludes,
  >(
    data: Draft<Input>,
    options: Shaping<Selected, Omitted, Included> & WriteOptions,
  ): Promise<Shaped<T, Selected, Omitted, Included>>;
  /** Stores a new record and gives it back as stored. An `id` that is in use is a `conflict`. */
  create(data: Draft<Input>, options?: WriteOptions): Promise<WithId<T>>;
  create(data: unknown, options?: WriteOptions): Promise<unknown> {
    return this.#single('create', options, (write) => write.create(data));
  }

  /** Stores new records in chunks, and gives their ids in order. If it fails, the error's `written` says how far it got. */
  createMany(records: Iterable<Draft<Input>> | AsyncIterable<Draft<Input>>, options?: BulkOptions): Promise<string[]> {
    return this.#bulk('createMany', options, (bulk) => bulk.create(records));
  }

  /** Creates or replaces a record, and gives some of its fields, or related records too. */
  set<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    Included extends Includes<T> = NoIncludes,
  >(
    id: Id,
    data: Draft<Input>,
    options: Shaping<Selected, Omitted, Included> & WriteOptions,
  ): Promise<Shaped<T, Selected, Omitted, Included>>;
  /** Creates or replaces a record, and gives it back as stored. */
  set(id: Id, data: Draft<Input>, options?: WriteOptions): Promise<WithId<T>>;
  set(id: unknown, data: unknown, options?: WriteOptions): Promise<unknown> {
    return this.#single('set', options, (write) => write.set(id, data));
  }

  /**
   * Patches the record with this key, or creates it from the key, `onCreate` and the patch. Racing callers make one
   * record. The key is `{ id }` or, on MongoDB, fields that have a unique index. An empty patch finds or creates.
   *
   * @example
   * const { record, created } = await users.upsert({ email: 'ada@example.com' }, { name: 'Ada' }, { onCreate: { plan: 'trial' } });
   */
  upsert<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
  >(
    key: UpsertKey<T>,
    patch: PatchArgument<T, NoInfer<Input>>,
    options?: Omit<Shape<T, Selected, Included, Omitted>, 'reveal'> & OnCreate<Input> & WriteOptions,
  ): Promise<{ record: Without<Result<T, Selected, Included>, Omitted>; created: boolean }> {
    return this.#single('upsert', options, (write) => write.upsert(key, patch, options?.onCreate)) as never;
  }

  /**
   * Upserts each record in order, in flat memory: by its `id`, or by the fields that `by` names. Its other fields are the
   * patch. If it fails, the error's `written` says how many it has stored, and it is safe to run again.
   *
   * @example
   * const { created, updated } = await users.upsertMany([{ email: 'ada@example.com', name: 'Ada' }], { by: ['email'] });
   */
  upsertMany<By extends FieldPath<T> = 'id'>(
    records: Iterable<Partial<Draft<Input>>> | AsyncIterable<Partial<Draft<Input>>>,
    options?: { readonly by?: readonly By[] | undefined } & BulkOptions,
  ): Promise<{ created: number; updated: number }> {
    const count = ({ created, updated }: UpsertCounts): number => created + updated;
    return this.#bulk('upsertMany', options, (bulk) => bulk.upsert(records, options?.by), count);
  }

  /** Changes some fields, atomically, and fetches only some fields of the new record, or related records too. */
  update<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    Included extends Includes<T> = NoIncludes,
  >(
    id: Id,
    patch: PatchArgument<T, NoInfer<Input>>,
    options: Shaping<Selected, Omitted, Included> & Conditional<T> & WriteOptions,
  ): Promise<Shaped<T, Selected, Omitted, Included>>;
  /**
   * Changes some fields, atomically, and gives the new record. Rejects with `not-found` if there is none, or if it does
   * not match `where`.
   *
   * @example
   * await posts.update(id, { 'author.city': 'Oslo', views: increment(1), draft: unset() });
   * await posts.update(id, { status: 'closed' }, { where: { authorId: userId } });
   */
  update(id: Id, patch: PatchArgument<T, NoInfer<Input>>, options?: Conditional<T> & WriteOptions): Promise<WithId<T>>;
  update(id: unknown, patch: unknown, options?: WriteOptions): Promise<unknown> {
    return this.#single('update', options, (write) => write.update(id, patch));
  }

  /** Reads, changes and writes a record, atomically, and gives some of its fields, or related records too. */
  modify<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    Included extends Includes<T> = NoIncludes,
  >(
    id: Id,
    fn: (record: WithId<T>) => Awaitable<Draft<T> | Draft<Shown<T>>>,
    options: Shaping<Selected, Omitted, Included> & Conditional<T> & WriteOptions,
  ): Promise<Shaped<T, Selected, Omitted, Included>>;
  /**
   * Reads, changes and writes a record, atomically against any other writer. `fn` runs again if one came between.
   *
   * @example
   * await posts.modify(id, (post) => ({ ...post, title: post.title.trim() }));
   */
  modify(
    id: Id,
    fn: (record: WithId<T>) => Awaitable<Draft<T> | Draft<Shown<T>>>,
    options?: Conditional<T> & WriteOptions,
  ): Promise<WithId<T>>;
  modify(id: unknown, fn: unknown, options?: WriteOptions): Promise<unknown> {
    return this.#single('modify', options, (write) => write.modify(id, fn as never));
  }

  /**
   * Writes some fields, and gives nothing. It does not check that the record exists, so it can make a partial one.
   *
   * @example
   * await posts.merge(id, { views: increment(1) });
   */
  merge(id: Id, patch: PatchArgument<T, NoInfer<Input>>, options?: WriteOptions): Promise<void> {
    return this.#single('merge', options, (write) => write.merge(id, patch));
  }

  /** Deletes a record. Deleting one that does not exist, or does not match `where`, does nothing. */
  delete(id: Id, options?: Conditional<T> & WriteOptions): Promise<void> {
    return this.#single('delete', options, (write) => write.delete(id));
  }

  /** Deletes a record and gives some of its fields, or related records too. */
  take<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    Included extends Includes<T> = NoIncludes,
  >(
    id: Id,
    options: Shaping<Selected, Omitted, Included> & Conditional<T> & WriteOptions,
  ): Promise<Shaped<T, Selected, Omitted, Included> | null>;
  /**
   * Deletes a record and gives it, or `null` if there is none. Of any number of racing callers, exactly one gets it.
   *
   * @example
   * const order = await orders.take(id, { where: { status: 'open' } });
   */
  take(id: Id, options?: Conditional<T> & WriteOptions): Promise<WithId<T> | null>;
  take(id: unknown, options?: WriteOptions): Promise<unknown> {
    return this.#single('take', options, (write) => write.take(id));
  }

  /** Updates each match, as `update` would, and gives the count. To reach every record, say `where: everything()`. */
  updateMany(
    query: { readonly where: Where<T> },
    patch: PatchArgument<T, NoInfer<Input>>,
    options?: BulkOptions,
  ): Promise<number> {
    return this.#bulk('updateMany', options, (bulk) => bulk.update(query, patch));
  }

  /** Deletes each match, and gives the count. To reach every record, say `where: everything()`. */
  deleteMany(query: { readonly where: Where<T> }, options?: BulkOptions): Promise<number> {
    return this.#bulk('deleteMany', options, (bulk) => bulk.delete(query));
  }

  /**
   * The record or `null`, and again whenever it or an included record changes.
   *
   * @example
   * for await (const order of orders.liveOne(id, { signal })) if (order?.status === 'paid') break;
   */
  liveOne<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
  >(
    id: Id,
    options?: Shape<T, Selected, Included, Omitted> & Conditional<T> & LiveOptions,
  ): ClosableIterator<Without<Result<T, Selected, Included>, Omitted> | null> {
    return this.#collection.iterate('liveOne', options, () => {
      const tree = reads.parseOne(this.#collection, id, options);
      return (outlet) =>
        pacedStart(outlet, () => snapshots(tree, 'liveOne', options, outlet, ([record]) => record ?? null));
    }) as never;
  }

  /**
   * The result of an aggregate, and again whenever it changes.
   *
   * @example
   * for await (const { worst } of flights.liveAggregate({ compute: { worst: max('delay') } }, { signal })) show(worst);
   */
  liveAggregate<
    const Groups extends GroupBy<T> | undefined = undefined,
    Computed extends Compute<T, Noted<Input, '~decimal'>> = Record<never, never>,
  >(
    query: AggregateQuery<T, Groups, Computed>,
    options?: LiveAggregateOptions,
  ): ClosableIterator<AggregateResult<T, Groups, Computed>> {
    return this.#collection.iterate('liveAggregate', options, () => {
      const collection = this.#collection.settled;
      return (outlet) => liveAggregate({ collection, query, options, outlet });
    }) as never;
  }

  /**
   * How many records `find` would give, and again whenever that changes. It does not hold the records.
   *
   * @example
   * for await (const open of orders.liveCount({ where: { status: 'open' } }, { signal })) show(open);
   */
  liveCount(
    query?: Query<T, SelectPath<T> | undefined, Includes<T>, OmitPath<T>>,
    options?: LiveOptions,
  ): ClosableIterator<number> {
    return this.#collection.iterate('liveCount', options, () => {
      const collection = this.#collection.settled;
      return (outlet) => liveCount({ collection, query, options, outlet });
    });
  }

  /**
   * The first record that matches, now or later. It waits until the deadline, which may be `Infinity`.
   *
   * @example
   * const done = await jobs.waitFor({ where: { id, status: 'done' } }, { timeout: 60_000 });
   */
  waitFor<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
  >(
    query: Query<T, Selected, Included, Omitted>,
    options?: LiveOptions,
  ): Promise<Without<Result<T, Selected, Included>, Omitted>> {
    return this.#query('waitFor', query, options, (tree, call) => waitFor(tree, options, call)) as never;
  }

  /** Ends this repository's iterators. Later calls reject with `closed`. The app or the connection stays open. */
  close(): Promise<void> {
    return this.#collection.lifetime.close();
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #query<R>(
    operation: string,
    query: unknown,
    options: QueryOptions | undefined,
    work: (tree: QueryTree, call: Call) => Promise<R>,
  ): Promise<R> {
    return this.#collection.run(operation, options, (call) => work(parseTree(this.#collection, query), call));
  }

  #single<R>(kind: WriteKind, options: WriteOptions | undefined, work: (write: Single) => Promise<R>): Promise<R> {
    return this.#collection.run(kind, options, (call) => work(new Single(this.#collection, kind, options, call)));
  }

  #bulk<R>(
    operation: string,
    options: BulkOptions | undefined,
    work: (bulk: Bulk) => Promise<R>,
    count?: (result: R) => number,
  ): Promise<R> {
    const start = (call: Call): Promise<R> => work(new Bulk(this.#collection, options, call));
    return this.#collection.run(operation, options, start, { ...OPEN_ENDED, count });
  }
}

class ScopedView extends Repository<object> {}
