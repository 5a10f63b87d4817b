import { after, mapAll, type Awaitable, type Fields, type Row } from '../../base/values.js';
import type { Slot, Window } from '../../driver/window.js';
import type { Entry } from '../../query/dialect.js';
import { readListed, readParent, type Parent } from '../relations/load.js';
import type { QueryTree } from '../relations/query-tree.js';
import { Shelf } from './shelf.js';

/** One published state of a window, as records. */
interface Reading {
  readonly slots: readonly Slot[];
  /** One for each slot, and `undefined` for a record that is left out. */
  readonly parents: readonly (Parent | undefined)[];
  readonly readable: readonly Parent[];
}

/** The way from one reading to the next. */
interface Step {
  readonly from: Reading;
  readonly to: Reading;
  /** The places in `to` of the entries that had to be read. */
  readonly fresh: readonly number[];
}

interface Carried {
  readonly parents: (Parent | undefined)[];
  readonly fresh: readonly number[];
  readonly former: ReadonlyMap<string, number>;
}

const UNREAD: Reading = { slots: [], parents: [], readable: [] };
/** A longer run of records that have left costs a map of those behind it. */
const LOOK_AHEAD = 16;

/** Turns the entries of a window into one consumer's records. It reads only those that have changed since last time. */
export class WindowReader {
  protected last = UNREAD;

  constructor(protected readonly tree: QueryTree) {}

  read(window: Window): Awaitable<Reading> {
    return after(this.stepTo(window.list()), ({ to }) => (this.last = to));
  }

  protected stepTo(slots: readonly Slot[]): Awaitable<Step> {
    const from = this.last;
    const { parents, fresh, former } = carryOver(from, slots);
    const reading = mapAll(fresh, (at) => {
      const entry = entryAt(slots, at);
      const was = former.get(entry.id);
      return this.readEntry(entry, was === undefined ? undefined : from.parents[was]);
    });
    return after(reading, (read) => {
      for (const [index, at] of fresh.entries()) parents[at] = read[index];
      const readable = parents.includes(undefined) ? parents.filter((each) => each !== undefined) : parents;
      return { from, fresh, to: { slots, parents, readable: readable as Parent[] } };
    });
  }

  /** `_held` is what the consumer has of an earlier entry of that record. */
  protected readEntry(entry: Entry, _held?: Parent): Awaitable<Parent | undefined> {
    return this.tree.isById ? readParent(this.tree, entry) : readListed(this.tree, entry);
  }
}

const lastSteps = new WeakMap<Shelf, Step>();

/** Gives frozen records, with `select` and `omit` applied. One that has not changed stays the same object. */
export class FrozenReader extends WindowReader {
  #shelf: Shelf;
  #joined: WeakMap<Row, Row> | undefined;

  constructor(tree: QueryTree, window: Window) {
    super(tree);
    this.#shelf = Shelf.of(window, tree);
  }

  /** Of the consumers that go from the same reading to the same state, only the first goes through all the records. */
  override read(window: Window): Awaitable<Reading> {
    if (this.#shelf.window !== window) this.#shelf = Shelf.of(window, this.tree);
    const slots = window.list();
    const taken = lastSteps.get(this.#shelf);
    const mayFollow = taken?.from === this.last && taken.to.slots === slots;
    const reading = after(mayFollow && this.#agreesWith(taken), (agrees) =>
      agrees ? (taken as Step).to : after(this.stepTo(slots), (step) => this.#offer(step)),
    );
    return after(reading, (to) => (this.last = to));
  }

  /** A record that this reader has given, with its relations. */
  joined(own: Row, relations: Fields): Row {
    this.#joined ??= new WeakMap();
    const record = this.#shelf.joined(own, relations, this.#joined.get(own));
    this.#joined.set(own, record);
    return record;
  }

  protected override readEntry(entry: Entry, held?: Parent): Awaitable<Parent | undefined> {
    return after(super.readEntry(entry), (parent) => {
      if (!parent) return undefined;
      const record = this.#shelf.frozen(this.tree.project?.(parent.record) ?? parent.record, held?.record);
      return { entry, record, joinKeys: parent.joinKeys };
    });
  }

  #agreesWith({ to: { slots, parents }, fresh }: Step): Awaitable<boolean> {
    const reading = mapAll(fresh, (at) => this.readEntry(entryAt(slots, at), parents[at]));
    return after(reading, (read) => fresh.every((at, index) => read[index]?.record === parents[at]?.record));
  }

  /** Leaves a step for others to follow. A consumer that came late, or fell behind, joins them again here. */
  #offer(step: Step): Reading {
    const { to } = step;
    this.#shelf.tidy(to.slots.length);
    // Equal records may still point to other children, through a field that is not selected.
    if (this.tree.joins.length > 0) return to;
    const theirs = lastSteps.get(this.#shelf)?.to;
    if (theirs?.slots === to.slots && theirs.parents.every((each, at) => each?.record === to.parents[at]?.record))
      return theirs;
    lastSteps.set(this.#shelf, step);
    return to;
  }
}

/**
 * Keeps what `from` has made of the slots that are still there. Most come in the same order, and are found with no
 * look-up. `fresh` has the places that are left to fill, and `former` the old place, by id, of each slot
 * that was not found in that order.
 */
function carryOver(from: Reading, slots: readonly Slot[]): Carried {
  const before = from.slots;
  const parents = from.parents.slice();
  parents.length = slots.length;
  const strays: number[] = [];
  const former = new Map<string, number>();
  let next = 0;
  for (let at = 0; at < slots.length; at++) {
    if (before[next] !== slots[at]) {
      const ahead = before.slice(next, next + LOOK_AHEAD).indexOf(slots[at] as Slot);
      if (ahead < 0) {
        strays.push(at);
        continue;
      }
      for (const end = next + ahead; next < end; next++) former.set(entryAt(before, next).id, next);
    }
    if (next !== at) parents[at] = from.parents[next];
    next++;
  }
  for (; next < before.length; next++) former.set(entryAt(before, next).id, next);
  const fresh: number[] = [];
  for (const at of strays) {
    const was = former.get(entryAt(slots, at).id);
    if (was !== undefined && entryAt(before, was) === entryAt(slots, at)) parents[at] = from.parents[was];
    else fresh.push(at);
  }
  return { parents, fresh, former };
}

function entryAt(slots: readonly Slot[], at: number): Entry {
  return (slots[at] as Slot).entry;
}
