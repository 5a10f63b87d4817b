import { bisect } from '../../base/values.js';
import type { Aggregates, Ledger } from '../../driver/driver.js';
import { compareRows, type Aggregation, type Cell } from '../../query/aggregation.js';
import type { Criteria, Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Reversible } from './accumulators.js';
import { contributionsTo, type Contributions } from './contributions.js';
import { rowOf, type Group } from './groups.js';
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
    this.#records = contributionsTo(aggregation, aggregates, limits);
  }

  holds(id: string): boolean {
    return this.#records.slots.has(id);
  }

  apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void {
    this.#records.apply(id, entry, isGiven);
  }

  clear(): void {
    this.#records = contributionsTo(this.aggregation, this.aggregates, this.limits);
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
