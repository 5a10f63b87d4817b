import { Fault } from '../../base/fault.js';
import { getOrCreate } from '../../base/values.js';
import type { Aggregates } from '../../driver/driver.js';
import type { Aggregation, Cell, Computation } from '../../query/aggregation.js';
import type { Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { Column, Ranking, Total, type Reversible } from './accumulators.js';
import { distinct, Groups, spreads, type Choices, type Group } from './groups.js';
import type { Limits } from './prepare.js';

export function contributionsTo(aggregation: Aggregation, aggregates: Aggregates, limits: Limits): Contributions {
  return new (spreads(aggregation) ? SpreadContributions : Contributions)(aggregation, aggregates, limits);
}

/** What each matching record adds to its group, kept in columns so that a record costs no object of its own. */
export class Contributions {
  readonly slots = new Map<string, number>();
  readonly groups: Groups<Reversible>;
  /** In order of first change, so that an emptied group's row is removed before a new group with its key is added. */
  readonly changed = new Set<Group<Reversible>>();
  protected readonly freeSlots: number[] = [];
  readonly #groupOf: (Group<Reversible> | undefined)[] = [];
  readonly #columns = new Map<string, { field: Field; column: Column; read: (entry: Entry) => Cell }>();
  /** By measure. */
  readonly #inputs: (Column | undefined)[];
  readonly #heapPlaces: number[][];

  constructor(
    aggregation: Aggregation,
    aggregates: Aggregates,
    private readonly limits: Limits,
  ) {
    this.#inputs = aggregation.measures.map(({ field }) => {
      if (!field) return undefined;
      return getOrCreate(this.#columns, field.name, () => ({
        field,
        column: new Column(),
        read: aggregates.readerOf(field),
      })).column;
    });
    this.#heapPlaces = aggregation.measures.map(() => []);
    this.groups = new Groups(aggregation, aggregates, limits.maxGroups, (measure, index) =>
      this.#accumulatorFor(measure, index),
    );
  }

  apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void {
    const held = this.slots.get(id);
    const old = held === undefined ? undefined : this.leave(held);
    if (!entry) return this.forget(id, held);
    const slot = held ?? this.admit(id);
    this.fill(slot, entry, isGiven);
    this.join(slot, this.groups.of(entry, isGiven, old));
  }

  protected admit(id: string): number {
    const { maxRecords } = this.limits;
    if (this.slots.size >= maxRecords) {
      throw new Fault('overflow', `more than ${maxRecords} records match. Narrow "where", or raise "maxRecords"`);
    }
    const slot = this.#newSlot();
    this.slots.set(id, slot);
    return slot;
  }

  protected forget(id: string, slot: number | undefined): void {
    if (slot === undefined) return;
    this.slots.delete(id);
    this.freeSlots.push(slot);
  }

  protected fill(slot: number, entry: Entry, isGiven?: (field: Field) => boolean): void {
    for (const { field, column, read } of this.#columns.values())
      if (isGiven?.(field) ?? true) column.set(slot, read(entry));
  }

  /** A new slot with the same values. */
  protected copyOf(slot: number): number {
    const copy = this.#newSlot();
    for (const { column } of this.#columns.values()) column.set(copy, column.get(slot));
    return copy;
  }

  protected join(slot: number, group: Group<Reversible>): void {
    this.#groupOf[slot] = group;
    group.accumulators.forEach((each, index) => each?.add(this.#inputs[index]?.get(slot) ?? null, slot));
    group.size++;
    this.changed.add(group);
  }

  /** Gives the group that the slot was in, if any. */
  protected leave(slot: number): Group<Reversible> | undefined {
    const group = this.#groupOf[slot];
    if (!group) return undefined;
    this.#groupOf[slot] = undefined;
    group.accumulators.forEach((each, index) => each?.remove(this.#inputs[index]?.get(slot) ?? null, slot));
    if (--group.size === 0) this.groups.all.delete(group.name);
    this.changed.add(group);
    return group;
  }

  #newSlot(): number {
    return this.freeSlots.pop() ?? this.#groupOf.push(undefined) - 1;
  }

  #accumulatorFor({ kind }: Computation, index: number): Reversible | undefined {
    if (kind === 'count') return undefined;
    if (kind === 'sum' || kind === 'average') return new Total(kind);
    return new Ranking(kind === 'max' ? 1 : -1, this.#inputs[index] as Column, this.#heapPlaces[index] as number[]);
  }
}

const NO_SLOT = -1;

/**
 * For `eachOf`, which puts a record into any number of groups. A slot is in one group at most, so the record's own slot
 * joins the first, and leads a chain of copies for the others.
 */
class SpreadContributions extends Contributions {
  readonly #nextSlot: number[] = [];
  /** The groups of a record tell its keys, which an update may leave as they are. These records are in none. */
  readonly #ungrouped = new Map<number, Choices>();

  override apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void {
    const held = this.slots.get(id);
    const old = held === undefined ? undefined : this.#leaveAll(held);
    if (!entry) return this.forget(id, held);
    const slot = held ?? this.admit(id);
    this.fill(slot, entry, isGiven);
    this.#joinAll(slot, this.groups.choicesOf(entry, isGiven, old));
  }

  #joinAll(first: number, choices: Choices): void {
    let last = NO_SLOT;
    this.#nextSlot[first] = NO_SLOT;
    this.groups.forEachOf(choices, (group) => {
      last = last === NO_SLOT ? first : (this.#nextSlot[last] = this.copyOf(first));
      this.#nextSlot[last] = NO_SLOT;
      this.join(last, group);
    });
    if (last === NO_SLOT && choices.some((cells) => cells.length > 0)) this.#ungrouped.set(first, choices);
  }

  /** Gives the keys that the record had, unless it had none at all. */
  #leaveAll(first: number): Choices | undefined {
    const keys: (readonly Cell[])[] = [];
    for (let slot = first; slot !== NO_SLOT; slot = this.#nextSlot[slot] as number) {
      const group = this.leave(slot);
      if (group) keys.push(group.key);
      if (slot !== first) this.freeSlots.push(slot);
    }
    const kept = this.#ungrouped.get(first);
    this.#ungrouped.delete(first);
    return kept ?? keys[0]?.map((_, index) => distinct(keys.map((key) => key[index] ?? null)));
  }
}
