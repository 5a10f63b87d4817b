import { compareCells, type Cell } from '../../query/cells.js';
import type { Column } from './column.js';
import { ExactSum } from './exact-sum.js';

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

  /** All groups share `places`, since a record is in one group only. */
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
