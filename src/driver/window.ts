import type { Criteria, Position } from '../query/criteria.js';
import { Order, type Dialect, type Entry } from '../query/dialect.js';
import { bisect, sameValue } from '../base/values.js';

/** A held entry. It is replaced together with its entry, so two lists of them compare without a look inside. */
export interface Slot {
  readonly entry: Entry;
  readonly position: Position;
}

/**
 * The result of a live query, kept up to date from single changes.
 *
 * It holds every match up to its `boundary`, in order, and knows nothing of those beyond. That is usually more than the
 * query shows, so a record that leaves can be replaced without a read. When too few are left, it is `starved` until
 * the driver resets it. Consumers see only what was last published, which is never a half-way state.
 */
export class Window {
  order: Order;
  #slots: Slot[] = [];
  #known = new Map<string, Slot>();
  /** `undefined` if every match is known. */
  #boundary: Position | undefined;
  #hasPublished = false;
  #list: readonly Slot[] | undefined;
  readonly #end: number;
  readonly #touched = new Set<string>();
  readonly #shown = new Map<string, Slot>();

  constructor(
    readonly criteria: Criteria,
    dialect: Dialect,
    private readonly onPublish: (changedIds: readonly string[]) => void,
  ) {
    this.order = new Order(criteria.sort, dialect);
    this.#end = criteria.offset + criteria.limit;
  }

  /** How many matches a driver should read for it: the visible ones, and some to spare. */
  get capacity(): number {
    return this.#end + Math.min(Math.max(this.criteria.limit, 10), 1000);
  }

  get starved(): boolean {
    return this.#boundary !== undefined && this.#slots.length < this.#end;
  }

  /** Whether the result is complete for a driver that has read every match up to `position`, so that it can stop there. */
  endsBy(position: Position, depth: number): boolean {
    const last = this.#slots[this.#end - 1];
    return last !== undefined && this.order.isCovered(last.position, position, depth);
  }

  holds(id: string): boolean {
    return this.#known.has(id);
  }

  held(id: string): Entry | undefined {
    return this.#known.get(id)?.entry;
  }

  /** Whether a match may fall inside the part that it knows, by the first `depth` sort fields. */
  admits(entry: Entry, depth?: number): boolean {
    return !this.#boundary || this.order.compare(this.order.positionOf(entry), this.#boundary, depth) <= 0;
  }

  /**
   * Starts again from the first matches of the query. Unless `isComplete`, more follow them. A driver may know its
   * dialect better by now.
   */
  reset(entries: readonly Entry[], isComplete: boolean, dialect?: Dialect): void {
    if (dialect) this.order = new Order(this.criteria.sort, dialect);
    // A read that is not a snapshot can meet a moving record twice.
    this.#known = new Map(entries.map((entry) => [entry.id, this.#slotFor(entry)]));
    this.#slots = [...this.#known.values()].sort((a, b) => this.#compare(a, b));
    this.#boundary = isComplete ? undefined : this.#slots.at(-1)?.position;
    for (const id of this.#shown.keys()) this.#touched.add(id);
    for (const { entry } of this.#slots.slice(this.criteria.offset, this.#end)) this.#touched.add(entry.id);
  }

  /** Takes in the new state of a record: its entry if it matches, or `undefined`. */
  apply(id: string, entry: Entry | undefined): void {
    const old = this.#known.get(id);
    const slot = entry && this.#slotFor(entry);
    if (old && slot && this.#compare(old, slot) === 0) {
      this.#slots[this.#indexOf(old)] = slot;
      this.#known.set(id, slot);
      this.#touched.add(id);
      return;
    }
    if (old) this.#remove(old);
    if (slot && (!this.#boundary || this.order.compare(slot.position, this.#boundary) <= 0)) this.#insert(slot);
  }

  /** Forgets the matches beyond its capacity, and gives their ids. */
  trim(): string[] {
    if (this.#slots.length <= this.capacity) return [];
    const dropped = this.#slots.splice(this.capacity).map(({ entry }) => entry.id);
    for (const id of dropped) this.#known.delete(id);
    this.#boundary = this.#slots.at(-1)?.position;
    return dropped;
  }

  /** Shows the current state to the consumer. Removals come first, so that a folded result never exceeds its limit. */
  publish(): void {
    const removed: string[] = [];
    const present: string[] = [];
    for (const id of this.#touched) {
      const [old, slot] = [this.#shown.get(id), this.#visible(id)];
      if (slot) this.#shown.set(id, slot);
      else if (this.#shown.delete(id)) removed.push(id);
      if (slot && !(old && sameValue(old.entry.data, slot.entry.data))) present.push(id);
    }
    if (this.#touched.size > 0) this.#list = undefined;
    this.#touched.clear();
    if (this.#hasPublished && removed.length + present.length === 0) return;
    this.#hasPublished = true;
    this.onPublish(removed.concat(present));
  }

  shown(id: string): Entry | undefined {
    return this.#shown.get(id)?.entry;
  }

  /** The published result, in order. All who ask get the same array, until a change is published. */
  list(): readonly Slot[] {
    return (this.#list ??=
      this.#touched.size === 0
        ? this.#slots.slice(this.criteria.offset, this.#end)
        : [...this.#shown.values()].sort((a, b) => this.#compare(a, b)));
  }

  #visible(id: string): Slot | undefined {
    const slot = this.#known.get(id);
    if (!slot || (this.criteria.offset === 0 && this.#slots.length <= this.#end)) return slot;
    const index = this.#indexOf(slot);
    return index >= this.criteria.offset && index < this.#end ? slot : undefined;
  }

  #insert(slot: Slot): void {
    const index = this.#indexOf(slot);
    this.#slots.splice(index, 0, slot);
    this.#known.set(slot.entry.id, slot);
    this.#touchShifted(slot, index, 0);
  }

  #remove(slot: Slot): void {
    const index = this.#indexOf(slot);
    this.#slots.splice(index, 1);
    this.#known.delete(slot.entry.id);
    this.#touchShifted(slot, index, -1);
  }

  /** A record that comes or goes shifts those after it, so one of them crosses the offset, and one the limit. */
  #touchShifted(slot: Slot, index: number, shift: 0 | -1): void {
    if (index < this.#end) this.#touched.add(slot.entry.id);
    for (const edge of [this.criteria.offset, this.#end]) {
      const crossed = index < edge ? this.#slots[edge + shift] : undefined;
      if (crossed) this.#touched.add(crossed.entry.id);
    }
  }

  #indexOf(slot: Slot): number {
    return bisect(this.#slots, (other) => this.#compare(other, slot) < 0);
  }

  #slotFor(entry: Entry): Slot {
    return { entry, position: this.order.positionOf(entry) };
  }

  #compare(a: Slot, b: Slot): number {
    return this.order.compare(a.position, b.position);
  }
}
