import { valueAt, type Fields } from '../base/values.js';
import { ID, type Field, type Position, type Sort } from './criteria.js';

export interface Identity {
  readonly id: string;
  /** The id in its stored form. */
  readonly key: unknown;
}

/** A record as its database holds it. Filters and sorts see this, so that they agree with the server. */
export interface Entry extends Identity {
  /** Shared between readers: never changed, and never handed to a caller. */
  readonly data: Fields;
}

export type Compare = (a: unknown, b: unknown) => number;

/** How one database compares its stored values. */
export interface Dialect {
  /** The server's order over values of every type. Absent and null are equal, and first. */
  readonly compare: Compare;
  readonly compareKeys: Compare;
  /** Whether text is compared by a locale's rules, so that strings with one prefix need not sort together. */
  readonly isCollated?: boolean;
  /** Whether a range with that operand can match that value at all. */
  sameType(value: unknown, operand: unknown): boolean;
  /** The elements of a stored array, and none for any other value. */
  elementsOf(value: unknown, field: Field): readonly unknown[];
  /** What a stored value is sorted by. */
  sortValue(value: unknown, direction: 1 | -1): unknown;
  /** A position as bytes, for a page cursor. This is a stored format. */
  pack(position: Position): Uint8Array;
  /** Throws unless the bytes are a position. */
  unpack(bytes: Buffer): Position;
}

export function storedValue(entry: Entry, field: Field): unknown {
  return field === ID ? entry.key : valueAt(entry.data, field.path);
}

export function comparerFor(dialect: Dialect, field: Field): Compare {
  return field === ID ? dialect.compareKeys : dialect.compare;
}

/** The order of a query's result, as its database would give it. */
export class Order {
  readonly #comparers: Compare[];

  constructor(
    private readonly sort: readonly Sort[],
    private readonly dialect: Dialect,
  ) {
    this.#comparers = sort.map(({ field, direction }) => {
      const compare = comparerFor(dialect, field);
      return direction === 1 ? compare : (a, b) => compare(b, a);
    });
  }

  positionOf(entry: Entry): Position {
    return this.sort.map(({ field, direction }) => this.dialect.sortValue(storedValue(entry, field), direction));
  }

  /** Compares by the first `depth` sort fields. */
  compare(a: Position, b: Position, depth = this.sort.length): number {
    for (let index = 0; index < depth; index++) {
      const order = (this.#comparers[index] as Compare)(a[index], b[index]);
      if (order !== 0) return order;
    }
    return 0;
  }

  /** Whether a read that is in order by `depth` fields, and has come as far as `frontier`, is past `position`. */
  isCovered(position: Position, frontier: Position, depth: number): boolean {
    const order = this.compare(position, frontier, depth);
    return order < 0 || (order === 0 && depth === this.sort.length);
  }

  sorted<T>(items: readonly T[], entryOf: (item: T) => Entry): T[] {
    return items
      .map((item) => ({ item, position: this.positionOf(entryOf(item)) }))
      .sort((a, b) => this.compare(a.position, b.position))
      .map(({ item }) => item);
  }
}
