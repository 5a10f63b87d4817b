import { Fault } from '../../base/fault.js';
import { bisect, getOrCreate } from '../../base/values.js';
import type { Aggregates, Ledger } from '../../driver/driver.js';
import { compareRows, type Aggregation, type Cell, type Computation } from '../../query/aggregation.js';
import type { Criteria, Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { Column, Ranking, Total, type Reversible } from './accumulators.js';
import { Groups, rowOf, type Group } from './groups.js';
import type { Limits } from './prepare.js';

/** The state of a live aggregate. Consumers see only the rows that were last published. */
export class Tally implements Ledger {
  readonly criteria: Criteria;
  readonly maxRecords: number;
  #records: Contributions;
  #rows: Cell[][] = [];
  /** The row that each group has in `#rows`. Absent until the records that have been read anew are first published. */
  #published: WeakMap<Group<Reversible>, Cell[]> | undefined;

  constructor(
    private readonly aggregation: Aggregation,
    private readonly aggregates: Aggregates,
    private readonly limits: Limits,
    private readonly onPublish: () => void,
  ) {
    this.criteria = aggregation.criteria;
    this.maxRecords = limits.maxRecords;
    this.#records = new Contributions(aggregation, aggregates, limits);
  }

  holds(id: string): boolean {
    return this.#records.slots.has(id);
  }

  apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void {
    this.#records.apply(id, entry, isGiven);
  }

  clear(): void {
    this.#records = new Contributions(this.aggregation, this.aggregates, this.limits);
    this.#published = undefined;
  }

  publish(): void {
    const { changed, groups } = this.#records;
    if (this.#published && changed.size === 0) return;
    // Moving a few rows costs less than sorting them all.
    if (this.#published && changed.size < groups.all.size / 4) for (const group of changed) this.#move(group);
    else this.#sortAll();
    changed.clear();
    this.onPublish();
  }

  /** In order, within the offset and the limit. */
  rows(): readonly Cell[][] {
    const { offset, limit } = this.aggregation;
    return this.#rows.slice(offset, offset + limit);
  }

  #sortAll(): void {
    const pairs = [...this.#records.groups.all.values()].map((group) => [group, rowOf(group)] as const);
    this.#published = new WeakMap(pairs);
    this.#rows = pairs.map(([, row]) => row).sort((a, b) => compareRows(this.aggregation.sort, a, b));
  }

  #move(group: Group<Reversible>): void {
    const old = this.#published?.get(group);
    if (old) this.#rows.splice(this.#indexOf(old), 1);
    if (group.size === 0) return;
    const row = rowOf(group);
    this.#published?.set(group, row);
    this.#rows.splice(this.#indexOf(row), 0, row);
  }

  #indexOf(row: readonly Cell[]): number {
    return bisect(this.#rows, (other) => compareRows(this.aggregation.sort, other, row) < 0);
  }
}

/** What each matching record adds to its group, kept in columns so that a record costs no object of its own. */
class Contributions {
  readonly slots = new Map<string, number>();
  readonly groups: Groups<Reversible>;
  /** In order of first change, so that an emptied group's row is removed before a new group with its key is added. */
  readonly changed = new Set<Group<Reversible>>();
  readonly #groupOf: (Group<Reversible> | undefined)[] = [];
  readonly #freeSlots: number[] = [];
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
    const slot = this.slots.get(id);
    const old = slot === undefined ? undefined : this.#leaveGroup(slot);
    if (entry) return this.#joinGroup(slot ?? this.#newSlot(id), entry, isGiven, old);
    if (slot === undefined) return;
    this.slots.delete(id);
    this.#freeSlots.push(slot);
  }

  #newSlot(id: string): number {
    const { maxRecords } = this.limits;
    if (this.slots.size >= maxRecords) {
      throw new Fault('overflow', `more than ${maxRecords} records match. Narrow "where", or raise "maxRecords"`);
    }
    const slot = this.#freeSlots.pop() ?? this.slots.size;
    this.slots.set(id, slot);
    return slot;
  }

  #joinGroup(slot: number, entry: Entry, isGiven?: (field: Field) => boolean, old?: Group<Reversible>): void {
    const group = (this.#groupOf[slot] = this.groups.of(entry, isGiven, old));
    for (const { field, column, read } of this.#columns.values())
      if (isGiven?.(field) ?? true) column.set(slot, read(entry));
    group.accumulators.forEach((each, index) => each?.add(this.#inputs[index]?.get(slot) ?? null, slot));
    group.size++;
    this.changed.add(group);
  }

  #leaveGroup(slot: number): Group<Reversible> {
    const group = this.#groupOf[slot] as Group<Reversible>;
    this.#groupOf[slot] = undefined;
    group.accumulators.forEach((each, index) => each?.remove(this.#inputs[index]?.get(slot) ?? null, slot));
    if (--group.size === 0) this.groups.all.delete(group.name);
    this.changed.add(group);
    return group;
  }

  #accumulatorFor({ kind }: Computation, index: number): Reversible | undefined {
    if (kind === 'count') return undefined;
    if (kind === 'sum' || kind === 'average') return new Total(kind);
    return new Ranking(kind === 'max' ? 1 : -1, this.#inputs[index] as Column, this.#heapPlaces[index] as number[]);
  }
}
