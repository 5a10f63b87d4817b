import type { ClosableIterator } from '../async/pull-iterator.js';
import type { Collection } from '../core/collection.js';
import { snapshots } from '../core/live/live-result.js';
import { pacedStart } from '../core/live/paced-start.js';
import { Watch, type WatchEvent } from '../core/live/watch.js';
import { find } from '../core/read/reads.js';
import { stream } from '../core/read/stream.js';
import { flagOption, type LiveOptions, type QueryOptions, type WatchOptions } from '../base/options.js';
import { WATCH_KEYS } from '../query/parse-query.js';
import type { Boxed, OmitPath, SelectPath, WhileGeneric, Without } from '../query/paths.js';
import type { Found, Includes, NoIncludes, Query, Result, RevealPath } from '../query/types.js';
import { parseTree } from '../core/relations/query-tree.js';
import type { Frozen } from '../records/freeze.js';

declare const read: unique symbol;

interface FrozenOption<IsFrozen> {
  /** Gives read-only records that consumers share, in place of copies. One that has not changed stays the same object. */
  readonly frozen?: IsFrozen | undefined;
}

// `ReturnType`, which mocks use, takes `IsFrozen` to be its whole constraint. No real call has `undefined` beside `true`.
type FrozenIf<IsFrozen, Item> =
  | (undefined extends IsFrozen ? Item[] : true extends IsFrozen ? readonly Frozen<Item>[] : Item[])
  // Lets a subclass override the method with a signature that knows nothing of `frozen`.
  | WhileGeneric<IsFrozen, Boxed<unknown>>;

interface PreviousOption<HasPrevious> {
  /** Adds `previous` to `changed` and `removed`: the record as this loop last got it, or as it was at the start. */
  readonly previous?: HasPrevious | undefined;
}

// As in `FrozenIf`, mocks and overrides that know nothing of `previous` get and give the plain events.
type EventIf<HasPrevious, Item> =
  | ([HasPrevious] extends [true] ? WatchEvent<Item, true> : WatchEvent<Item>)
  | WhileGeneric<HasPrevious, Boxed<unknown>>;

/** The four ways to read the result of a query. Every repository has them, and so has a read-only view. */
export class Reader<T extends object> {
  // Lets the compiler infer `T` from a subclass.
  declare readonly [read]: T;
  readonly #collection: Collection;

  /** @internal */
  constructor(collection: Collection) {
    this.#collection = collection;
    collection.backs(this);
  }

  /**
   * The records that match, in order.
   *
   * @example
   * const worst = await flights.find({ where: { delay: gt(60) }, orderBy: { delay: 'desc' }, limit: 10 });
   */
  find<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    query?: Query<T, Selected, Included, Omitted, Revealed>,
    options?: QueryOptions,
  ): Promise<Found<T, Selected, Included, Omitted, Revealed>[]> {
    const collection = this.#collection;
    return collection.run('find', options, (call) => find(parseTree(collection, query), call)) as never;
  }

  /**
   * The records that match, one by one, in flat memory. The deadline bounds each wait for the database.
   *
   * @example
   * for await (const flight of flights.stream({ where: { origin: 'SFO' } })) await archive(flight);
   */
  stream<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    Revealed extends RevealPath<T> = never,
  >(
    query?: Query<T, Selected, Included, Omitted, Revealed>,
    options?: QueryOptions,
  ): ClosableIterator<Found<T, Selected, Included, Omitted, Revealed>> {
    const collection = this.#collection;
    // The iterator gets no deadline: finding the first match may take many batches, and each batch has its own.
    return collection.iterate('stream', { ...options, signal: options?.signal, timeout: Infinity }, () => {
      const tree = parseTree(collection, query);
      return (outlet) => stream(tree, options, outlet);
    }) as never;
  }

  /**
   * The records that match, then `ready`, then each change to that result. A slow consumer gets the latest state of
   * each record, not every step on the way.
   *
   * @example
   * const open = new Map<string, unknown>();
   * for await (const event of orders.watch({ where: { status: 'open' } }, { signal })) {
   *   if (event.type === 'removed') open.delete(event.id);
   *   else if (event.type !== 'ready') open.set(event.id, event.record);
   * }
   */
  watch<
    Selected extends SelectPath<T> | undefined = undefined,
    Omitted extends OmitPath<T> = never,
    HasPrevious extends boolean | undefined = undefined,
  >(
    query?: Omit<Query<T, Selected, NoIncludes, Omitted>, 'include' | 'reveal'>,
    options?: WatchOptions & PreviousOption<HasPrevious>,
  ): ClosableIterator<EventIf<HasPrevious, Without<Result<T, Selected>, Omitted>>> {
    const collection = this.#collection;
    return collection.iterate('watch', options, () => {
      const tree = parseTree(collection, query, WATCH_KEYS);
      return (outlet) => pacedStart(outlet, () => new Watch(tree, options, outlet));
    });
  }

  /**
   * The whole result, and again whenever it or an included record changes.
   *
   * @example
   * for await (const board of flights.live({ orderBy: { delay: 'desc' }, limit: 10 }, { signal })) render(board);
   */
  live<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = NoIncludes,
    Omitted extends OmitPath<T> = never,
    IsFrozen extends boolean | undefined = undefined,
  >(
    query?: Query<T, Selected, Included, Omitted>,
    options?: LiveOptions & FrozenOption<IsFrozen>,
  ): ClosableIterator<FrozenIf<IsFrozen, Without<Result<T, Selected, Included>, Omitted>>> {
    const collection = this.#collection;
    return collection.iterate('live', options, () => {
      const isFrozen = flagOption('frozen', options?.frozen, false);
      const tree = parseTree(collection, query);
      return (outlet) => pacedStart(outlet, () => snapshots(tree, 'live', options, outlet, (all) => all, isFrozen));
    });
  }
}
