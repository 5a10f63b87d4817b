import { NOTHING, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import { Queue } from '../../async/queue.js';
import { overflow } from '../../base/fault.js';
import { countOption, DEFAULT_MAX_PENDING, flagOption, type WatchOptions } from '../../base/options.js';
import type { Entry } from '../../query/dialect.js';
import { readListed } from '../relations/load.js';
import type { QueryTree } from '../relations/query-tree.js';
import { after, clone, sameValue, type Awaitable, type Row } from '../../base/values.js';
import { LiveQuery } from './live-query.js';
import { windowOf } from './sharing.js';
import type { Window } from '../../driver/window.js';

/**
 * What `watch` yields. `ready` comes once, after the records that existed at the start. With the option `previous`,
 * `changed` and `removed` also have the record as the consumer last got it.
 */
export type WatchEvent<Item, HasPrevious extends boolean | undefined = false> =
  | { type: 'added'; id: string; record: Item }
  | (HasPrevious extends true
      ? { type: 'changed'; id: string; record: Item; previous: Item } | { type: 'removed'; id: string; previous: Item }
      : { type: 'changed'; id: string; record: Item } | { type: 'removed'; id: string })
  | { type: 'ready' };

type Event = WatchEvent<Row, boolean>;

/**
 * Events are not queued. Only the ids that have changed are, and an event is the difference between what the consumer
 * last got and what is true when it asks. That is what merges the events of a slow consumer, and keeps them legal.
 */
export class Watch implements Producer<Event> {
  /** The records at the start, last first, until `ready` has been given. */
  #initial: Entry[] | undefined;
  #hasStarted = false;
  readonly #delivered = new Map<string, Entry>();
  /** With `previous`, a copy of each record as it was given. A second read may differ, as under `default: Date.now`. */
  readonly #given: Map<string, Row> | undefined;
  readonly #pending = new Set<string>();
  #order = new Queue<string>();
  readonly #maxPending: number;
  readonly #skipsInitial: boolean;
  readonly #liveQuery: LiveQuery;
  readonly #window: Window;

  constructor(
    private readonly tree: QueryTree,
    options: (WatchOptions & { readonly previous?: unknown }) | undefined,
    private readonly outlet: Outlet,
  ) {
    const { initial, maxPending, previous } = options ?? {};
    this.#given = flagOption('previous', previous, false) ? new Map() : undefined;
    this.#skipsInitial = !flagOption('initial', initial, true);
    this.#maxPending = countOption('maxPending', maxPending, DEFAULT_MAX_PENDING);
    const topic = windowOf(tree.collection.driver, tree.criteria);
    this.#liveQuery = new LiveQuery(tree.collection, 'watch', options, outlet);
    this.#window = this.#liveQuery.subscribe(tree.collection, topic, (ids) => this.#onChange(ids)).state;
  }

  take(): Awaitable<Taken<Event>> {
    for (let event = this.#nextEvent(); event !== undefined; event = this.#nextEvent()) {
      if (event instanceof Promise) return event.then((late) => (late === NOTHING ? this.take() : late));
      if (event !== NOTHING) return event;
    }
    return NOTHING;
  }

  release(error: unknown): Promise<void> {
    return this.#liveQuery.release(error);
  }

  /** `NOTHING` for a record that turns out to need no event, and `undefined` if no record is waiting. */
  #nextEvent(): Awaitable<Taken<Event>> | undefined {
    if (this.#initial) {
      this.#liveQuery.announce();
      const entry = this.#initial.pop();
      if (entry) return this.#event(undefined, entry);
      this.#initial = undefined;
      return { type: 'ready' };
    }
    const id = this.#order.shift();
    if (id === undefined) return undefined;
    return this.#pending.delete(id) ? this.#difference(id) : NOTHING;
  }

  #onChange(ids: readonly string[]): void {
    if (this.#liveQuery.isReleased) return;
    if (this.#hasStarted) for (const id of ids) this.#markPending(id);
    else this.#start();
    this.outlet.wake();
    if (this.#pending.size > this.#maxPending) this.outlet.fail(overflow(this.#maxPending, 'records'));
  }

  #start(): void {
    this.#hasStarted = true;
    const entries = this.#window.list().map(({ entry }) => entry);
    for (const entry of entries) this.#delivered.set(entry.id, entry);
    this.#initial = this.#skipsInitial ? [] : entries.reverse();
  }

  #markPending(id: string): void {
    if (!this.#window.shown(id) && !this.#delivered.has(id)) {
      // The record came and went before the consumer saw it. Its id stays in the queue, so a stalled consumer's queue
      // would grow for ever if it were not rebuilt now and then.
      this.#pending.delete(id);
      if (this.#order.size > 2 * this.#pending.size + 1000) this.#order = new Queue(this.#pending);
    } else if (!this.#pending.has(id)) {
      this.#pending.add(id);
      this.#order.push(id);
    }
  }

  #difference(id: string): Awaitable<Taken<Event>> {
    const [old, entry] = [this.#delivered.get(id), this.#window.shown(id)];
    if (!entry) return this.#removal(old);
    this.#delivered.set(id, entry);
    return this.#event(old, entry);
  }

  #event(old: Entry | undefined, entry: Entry): Awaitable<Taken<Event>> {
    const { id } = entry;
    return after(readListed(this.tree, entry), (loaded): Awaitable<Taken<Event>> => {
      if (!loaded) {
        this.#delivered.delete(id);
        return this.#removal(old);
      }
      const record = this.#project(loaded.record);
      if (this.#given) return after(old && this.#previous(old), (previous) => this.#step(id, previous, record));
      if (!old) return { type: 'added', id, record };
      return after(this.#readOld(old), (was) =>
        was && sameValue(this.#project(was), record) ? NOTHING : { type: 'changed', id, record },
      );
    });
  }

  #removal(old: Entry | undefined): Awaitable<Taken<Event>> {
    if (!old) return NOTHING;
    const { id } = old;
    this.#delivered.delete(id);
    if (!this.#given) return { type: 'removed', id };
    return after(this.#previous(old), (previous): Taken<Event> => {
      this.#given?.delete(id);
      return previous ? { type: 'removed', id, previous } : NOTHING;
    });
  }

  #step(id: string, previous: Row | undefined, record: Row): Taken<Event> {
    if (sameValue(previous, record)) return NOTHING;
    this.#given?.set(id, clone(record));
    return previous ? { type: 'changed', id, record, previous } : { type: 'added', id, record };
  }

  /**
   * With `initial: false`, the state at the start is read only now. If it cannot be, that has the effect that it would
   * have had then: the watch fails, or the record is reported and was never in the result.
   */
  #previous(old: Entry): Awaitable<Row | undefined> {
    return this.#given?.get(old.id) ?? after(readListed(this.tree, old), (was) => was && this.#project(was.record));
  }

  #project(record: Row): Row {
    return this.tree.project?.(record) ?? record;
  }

  /** With `initial: false`, the old state has never been read, and may be one that the schema refuses. */
  #readOld(entry: Entry): Awaitable<Row | undefined> {
    try {
      const record = this.tree.collection.read(entry, this.tree.criteria);
      return record instanceof Promise ? record.catch(() => undefined) : record;
    } catch {
      return undefined;
    }
  }
}
