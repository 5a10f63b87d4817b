import { NOTHING, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import { Queue } from '../../async/queue.js';
import { overflow } from '../../base/fault.js';
import { countOption, DEFAULT_MAX_PENDING, flagOption, type WatchOptions } from '../../base/options.js';
import type { Entry } from '../../query/dialect.js';
import { readListed } from '../relations/load.js';
import type { QueryTree } from '../relations/query-tree.js';
import { after, sameValue, type Awaitable, type Row } from '../../base/values.js';
import { LiveQuery } from './live-query.js';
import { windowOf } from './sharing.js';
import type { Window } from '../../driver/window.js';

/** What `watch` yields. `ready` comes once, after the records that existed at the start. */
export type WatchEvent<Item> =
  | { type: 'added'; id: string; record: Item }
  | { type: 'changed'; id: string; record: Item }
  | { type: 'removed'; id: string }
  | { type: 'ready' };

/**
 * Events are not queued. Only the ids that have changed are, and an event is the difference between what the consumer
 * last got and what is true when it asks. That is what merges the events of a slow consumer, and keeps them legal.
 */
export class Watch implements Producer<WatchEvent<Row>> {
  /** The records at the start, last first, until `ready` has been given. */
  #initial: Entry[] | undefined;
  #hasStarted = false;
  readonly #delivered = new Map<string, Entry>();
  readonly #pending = new Set<string>();
  #order = new Queue<string>();
  readonly #maxPending: number;
  readonly #skipsInitial: boolean;
  readonly #liveQuery: LiveQuery;
  readonly #window: Window;

  constructor(
    private readonly tree: QueryTree,
    options: WatchOptions | undefined,
    private readonly outlet: Outlet,
  ) {
    const { initial, maxPending } = options ?? {};
    this.#skipsInitial = !flagOption('initial', initial, true);
    this.#maxPending = countOption('maxPending', maxPending, DEFAULT_MAX_PENDING);
    const topic = windowOf(tree.collection.driver, tree.criteria);
    this.#liveQuery = new LiveQuery(tree.collection, 'watch', options, outlet);
    this.#window = this.#liveQuery.subscribe(tree.collection, topic, (ids) => this.#onChange(ids)).state;
  }

  take(): Awaitable<Taken<WatchEvent<Row>>> {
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
  #nextEvent(): Awaitable<Taken<WatchEvent<Row>>> | undefined {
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

  #difference(id: string): Awaitable<Taken<WatchEvent<Row>>> {
    const [old, entry] = [this.#delivered.get(id), this.#window.shown(id)];
    if (!entry) return this.#delivered.delete(id) ? { type: 'removed', id } : NOTHING;
    this.#delivered.set(id, entry);
    return this.#event(old, entry);
  }

  #event(old: Entry | undefined, entry: Entry): Awaitable<Taken<WatchEvent<Row>>> {
    const { id } = entry;
    return after(readListed(this.tree, entry), (loaded): Awaitable<Taken<WatchEvent<Row>>> => {
      if (!loaded) {
        this.#delivered.delete(id);
        return old ? { type: 'removed', id } : NOTHING;
      }
      const record = this.#project(loaded.record);
      if (!old) return { type: 'added', id, record };
      return after(this.#readOld(old), (was) =>
        was && sameValue(this.#project(was), record) ? NOTHING : { type: 'changed', id, record },
      );
    });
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
