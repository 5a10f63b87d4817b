import { compareCells, type Cell } from '../../query/aggregation.js';

/** One measure of one group. `slot` is the record's place in the columns of a live aggregate. */
export interface Accumulator {
  add(cell: Cell, slot: number): void;
  result(): Cell;
}

export interface Reversible extends Accumulator {
  remove(cell: Cell, slot: number): void;
}

export class Total implements Reversible {
  readonly #sum = new ExactSum();

  constructor(private readonly kind: 'sum' | 'average') {}

  add(cell: Cell): void {
    if (isNumeric(cell)) this.#sum.change(Number(cell), 1);
  }

  remove(cell: Cell): void {
    if (isNumeric(cell)) this.#sum.change(Number(cell), -1);
  }

  result(): Cell {
    const { value, size } = this.#sum;
    if (this.kind === 'sum') return value;
    return size === 0 ? null : value / size;
  }
}

/** `min` or `max` of values that only ever come. */
export class Extreme implements Accumulator {
  #best: Cell = null;

  constructor(private readonly direction: 1 | -1) {}

  add(cell: Cell): void {
    if (isOrdered(cell) && (this.#best === null || compareCells(cell, this.#best) * this.direction > 0))
      this.#best = cell;
  }

  result(): Cell {
    return this.#best;
  }
}

/** `min` or `max` of values that also go: a binary heap of slots, in which each slot knows its place. */
export class Ranking implements Reversible {
  readonly #heap: number[] = [];

  /** All groups share `places`, since a slot is in one group only. */
  constructor(
    private readonly direction: 1 | -1,
    private readonly column: Column,
    private readonly places: number[],
  ) {}

  add(cell: Cell, slot: number): void {
    // Set for every slot, since an array with gaps takes more memory.
    this.places[slot] = this.#heap.length;
    if (isOrdered(cell)) this.#settle(slot, this.#heap.length);
  }

  remove(cell: Cell, slot: number): void {
    if (!isOrdered(cell)) return;
    const last = this.#heap.pop() as number;
    if (last !== slot) this.#settle(last, this.places[slot] as number);
  }

  result(): Cell {
    const [top] = this.#heap;
    return top === undefined ? null : this.column.get(top);
  }

  /** Puts a slot into the gap at `start`, or as far above or below it as its value belongs. */
  #settle(slot: number, start: number): void {
    let gap = start;
    for (let parent = (gap - 1) >> 1; gap > 0 && this.#beats(slot, this.#heap[parent]); parent = (gap - 1) >> 1) {
      this.#put(this.#heap[parent] as number, gap);
      gap = parent;
    }
    for (let child = this.#betterChild(gap); this.#beats(this.#heap[child], slot); child = this.#betterChild(gap)) {
      this.#put(this.#heap[child] as number, gap);
      gap = child;
    }
    this.#put(slot, gap);
  }

  #betterChild(place: number): number {
    const left = 2 * place + 1;
    return this.#beats(this.#heap[left + 1], this.#heap[left]) ? left + 1 : left;
  }

  #beats(a: number | undefined, b: number | undefined): boolean {
    return a !== undefined && b !== undefined && this.column.compare(a, b) * this.direction > 0;
  }

  #put(slot: number, place: number): void {
    this.#heap[place] = slot;
    this.places[slot] = place;
  }
}

function isNumeric(cell: Cell): boolean {
  return typeof cell === 'number' || typeof cell === 'bigint';
}

function isOrdered(cell: Cell): boolean {
  return cell !== null && typeof cell !== 'boolean';
}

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

// Sums of smaller numbers cannot overflow. Every number this large is whole, so a bigint holds it exactly.
const HUGE = 2 ** 960;

/**
 * A sum with no rounding error, so that taking a number away again leaves exactly what was there before. It keeps a few
 * floating-point numbers whose bits do not overlap (Shewchuk, "Adaptive Precision Floating-Point Arithmetic", 1997).
 */
class ExactSum {
  /** How many numbers are in it. */
  size = 0;
  /** From the smallest magnitude up. */
  readonly #parts: number[] = [];
  #huge = 0n;
  /** How many of NaN and the infinities, which could not be taken out of a sum again. */
  #unbounded: Map<number, number> | undefined;

  change(value: number, times: 1 | -1): void {
    this.size += times;
    if (Math.abs(value) < HUGE) this.#grow(value * times);
    else if (Number.isFinite(value)) this.#huge += BigInt(value * times);
    else (this.#unbounded ??= new Map()).set(value, (this.#unbounded.get(value) ?? 0) + times);
  }

  get value(): number {
    let total = Number(this.#huge) + this.#rounded();
    for (const [value, count] of this.#unbounded ?? [])
      if (count > 0) total = Number.isFinite(total) ? value : total + value;
    return total;
  }

  #grow(value: number): void {
    const parts = this.#parts;
    let carried = value;
    let kept = 0;
    for (const part of parts) {
      const sum = carried + part;
      const error = Math.abs(carried) < Math.abs(part) ? carried - (sum - part) : part - (sum - carried);
      if (error !== 0) parts[kept++] = error;
      carried = sum;
    }
    parts[kept] = carried;
    if (parts.length > kept + 1) parts.length = kept + 1;
  }

  /** The nearest number to the true sum, so that it does not depend on the order in which the values came. */
  #rounded(): number {
    let total = 0;
    for (let index = this.#parts.length - 1; index >= 0; index--) {
      const part = this.#parts[index] as number;
      const sum = total + part;
      const error = part - (sum - total);
      total = sum;
      if (error === 0) continue;
      // An error of exactly half a step was rounded to even, but the smaller parts may tip it the other way.
      const isTipped = Math.sign(this.#parts[index - 1] ?? 0) === Math.sign(error);
      return isTipped && total + 2 * error - total === 2 * error ? total + 2 * error : total;
    }
    return total;
  }
}
