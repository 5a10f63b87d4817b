import { storedValue, type Entry } from '../../query/dialect.js';
import { isWithin } from '../../query/match.js';
import { areDisjoint, comparerOf, type Range } from './ranges.js';

/** How many ids a stream, a count or an aggregate remembers. Their memory must not grow with the records. */
const MOST_REMEMBERED = 20_000;

/**
 * Lets each record through once, where a query reads several ranges. A record comes twice if it lies in two of them, or
 * if a write moves it from one to another between two pages. Only remembering its id catches the second case.
 */
export class Repeats {
  readonly #seen = new Set<string>();
  readonly #mayOverlap: boolean;

  /** With `keepsAll`, the caller holds on to every record anyway, so every id is remembered. */
  constructor(
    private readonly ranges: readonly Range[],
    private readonly keepsAll: boolean,
  ) {
    this.#mayOverlap = !areDisjoint(ranges);
  }

  /** Whether a record that has come from `range` is to be used. */
  isFirst(entry: Entry, range: Range): boolean {
    if (this.#seen.has(entry.id)) return false;
    if (this.keepsAll || this.#seen.size < MOST_REMEMBERED) {
      this.#seen.add(entry.id);
      return true;
    }
    // With no room to remember it, a record is taken from the first range that holds it, and from no other.
    return !this.#mayOverlap || this.ranges.find((each) => holds(each, entry)) === range;
  }
}

function holds(range: Range, entry: Entry): boolean {
  return isWithin(storedValue(entry, range.axis) ?? null, range, comparerOf(range));
}
