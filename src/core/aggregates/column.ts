import { compareCells, type Cell } from '../../query/cells.js';

/**
 * One field's value for each record of a live aggregate, by the record's slot. A date is kept as its number, since a
 * `Date` takes twelve times the memory.
 */
export class Column {
  readonly #values: Exclude<Cell, Date>[] = [];
  /** Stays empty in a column that never holds a date. */
  readonly #isDate: boolean[] = [];

  get(slot: number): Cell {
    const value = this.#values[slot] ?? null;
    return this.#isDate[slot] ? new Date(value as number) : value;
  }

  set(slot: number, cell: Cell): void {
    const isDate = cell instanceof Date;
    this.#values[slot] = isDate ? cell.getTime() : cell;
    if (isDate) while (this.#isDate.length < slot) this.#isDate.push(false);
    if (isDate || slot < this.#isDate.length) this.#isDate[slot] = isDate;
  }

  compare(a: number, b: number): number {
    const byType = Number(this.#isDate[a] ?? false) - Number(this.#isDate[b] ?? false);
    return byType || compareCells(this.#values[a] ?? null, this.#values[b] ?? null);
  }
}
