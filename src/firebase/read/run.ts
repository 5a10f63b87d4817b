import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { bisect } from '../../base/values.js';
import type { Criteria, Position } from '../../query/criteria.js';
import { Order, storedValue, type Entry } from '../../query/dialect.js';
import { isWithin, type Matcher } from '../../query/match.js';
import type { Dataset } from './dataset.js';
import { pagersFor, type Pager } from './pager.js';
import { fixedSortValues, isServedWhole, wasteOf, type Plan, type Source } from './planner.js';
import { areDisjoint, comparerOf, type Range } from './ranges.js';

/** What the caller does with the records: it keeps them all, tallies them, or hands them on one by one. */
export type Appetite = 'all' | 'tally' | 'stream';

interface Lane {
  readonly source: Source;
  readonly pager: Pager;
  /** Every match of this source up to here has been read. */
  frontier?: Position;
}

interface Match {
  readonly entry: Entry;
  readonly position: Position;
}

/** The JSON of one round of pages. It takes several times as much on the heap while the SDK parses it. */
const PAGE_BYTES: Record<Appetite, number> = { all: 2 * 2 ** 20, tally: 2 * 2 ** 20, stream: 2 ** 20 };
/** The records of a round while their size is not known. */
const FIRST_PAGE = 1000;
const SHORTEST_PAGE = 4;
const UNORDERED_LANES = 128;
const FIRST_FILTERED_PAGE = 50;

/** Where the last record of a source would sort if it matched, which it need not. */
export function frontierOf(entry: Entry, order: Order, criteria: Criteria): Position {
  const fixed = fixedSortValues(criteria);
  return order.positionOf(entry).map((value, index) => (fixed[index] === undefined ? value : fixed[index]));
}

/** One go at a plan: reads its sources page by page, filters, and merges them into the order of the query. */
export class Run {
  #lanes: Lane[];
  /** Matches that cannot be given yet, because a source may still hold an earlier one. */
  #waiting: Match[] = [];
  #read = 0;
  #matched = 0;
  /** Matches that have left `#waiting`, those passed over for the offset included. */
  #passed = 0;
  #rounds = 0;
  readonly #end: number;
  readonly #order: Order;
  readonly #matches: Matcher;
  readonly #countsAsRead: Matcher | undefined;
  readonly #repeats: Repeats | undefined;
  readonly #arrivesSorted: boolean;

  constructor(
    private readonly dataset: Dataset,
    private readonly criteria: Criteria,
    readonly plan: Plan,
    private readonly maxScan: number,
    private readonly appetite: Appetite,
  ) {
    const { store } = dataset;
    const { sources, withoutMargin } = plan;
    // The rules may allow no more than the user's page. A query that is filtered here would crawl at that pace.
    const most = (appetite === 'all' && isServedWhole(plan, criteria) && criteria.pageSize) || Infinity;
    const pagerFor = pagersFor(dataset, criteria, { most, fixed: plan.fixedLimit });
    this.#lanes = sources.map((source) => ({ source, pager: pagerFor(source) })).filter(({ pager }) => !pager.isDone);
    this.#end = criteria.offset + criteria.limit;
    this.#order = new Order(criteria.sort, store.dialect);
    this.#matches = store.matcher(criteria.where, criteria.sort);
    this.#countsAsRead = withoutMargin && store.matcher(withoutMargin);
    const ranges = sources.map(({ range }) => range);
    const keepsAll = appetite === 'all' || criteria.isForWrite === true;
    this.#repeats = ranges.length > 1 ? new Repeats(ranges, keepsAll) : undefined;
    this.#arrivesSorted = criteria.isUnordered ?? (sources.length === 1 && sources[0]?.depth === criteria.sort.length);
  }

  get isDone(): boolean {
    return this.#lanes.length === 0 || this.#passed >= this.#end;
  }

  get hasOverspent(): boolean {
    // A query for named ids reads no more than it names.
    if (this.plan.sources[0]?.keys) return false;
    // A query that has its result is not failed for the unused rest of its last page.
    const stoppedEarly = this.#passed >= this.#end && (this.#lanes.length > 0 || this.#arrivesSorted);
    return (stoppedEarly ? this.criteria.offset : this.#waste) > this.maxScan;
  }

  get #waste(): number {
    return wasteOf(this.criteria, this.#read, this.#matched);
  }

  async advance(call: Call): Promise<Entry[]> {
    const lanes = this.#lanesBehind();
    const size = this.#pageSize(lanes.length);
    const pages = await pool(lanes, lanes.length, call, async (lane) => {
      const page = await lane.pager.read(size, call);
      const last = page.at(-1);
      if (last) lane.frontier = frontierOf(last, this.#order, this.criteria);
      return this.#filter(page, lane.source);
    });
    this.#rounds++;
    this.#lanes = this.#lanes.filter(({ pager }) => !pager.isDone);
    const matches = pages.length === 1 ? (pages[0] as Entry[]) : pages.flat();
    const ready = this.#arrivesSorted ? matches : this.#merge(matches);
    const before = this.#passed;
    this.#passed += ready.length;
    return ready.slice(Math.max(this.criteria.offset - before, 0), this.#end - before);
  }

  #lanesBehind(): Lane[] {
    const [first] = this.#waiting;
    if (this.criteria.isUnordered) return this.#lanes.slice(0, UNORDERED_LANES);
    const isUnsorted = this.#lanes.some(({ source }) => source.depth === 0);
    return first && !isUnsorted ? this.#lanes.filter((lane) => !this.#covers(lane, first.position)) : this.#lanes;
  }

  #pageSize(lanes: number): number {
    const isExact = this.plan.remainder.length === 0;
    const wanted = this.#end - this.#passed;
    const isEager = this.appetite === 'all';
    const { offset, after } = this.criteria;
    if (isExact && isEager && wanted === Infinity && offset <= this.maxScan && !after) return Infinity;
    const isInOrder = this.plan.sources.every(({ depth }) => depth > 0);
    const isWhole = isServedWhole(this.plan, this.criteria);
    const guess = (isWhole ? wanted : Math.max(2 * wanted, FIRST_FILTERED_PAGE)) * 4 ** this.#rounds;
    const most = isWhole && isEager ? Infinity : this.#longestPage(lanes);
    const hopedFor = Math.min(this.criteria.limit, isExact ? Infinity : this.#matched);
    const affordable = Math.max(this.maxScan - this.#waste, 0) + hopedFor + 1;
    return Math.min(isInOrder ? guess : Infinity, most, affordable);
  }

  #longestPage(lanes: number): number {
    const fitting = this.dataset.store.recordSize.countIn(PAGE_BYTES[this.appetite]) ?? FIRST_PAGE;
    // A loop over a stream may break at its first record, and should not have to wait for thousands.
    const records = this.appetite === 'stream' && this.#rounds === 0 ? Math.min(fitting, FIRST_PAGE) : fitting;
    const least = Math.max(Math.min(records, FIRST_FILTERED_PAGE), SHORTEST_PAGE);
    return Math.max(Math.ceil(records / lanes), least);
  }

  #filter(page: readonly Entry[], { range }: Source): Entry[] {
    const { after } = this.criteria;
    const unseen = this.#repeats ? page.filter((entry) => this.#repeats?.isFirst(entry, range)) : page;
    const isAhead = (entry: Entry): boolean => !after || this.#order.compare(this.#order.positionOf(entry), after) > 0;
    const matches = unseen.filter((entry) => this.#matches(entry) && isAhead(entry));
    const counted = this.#countsAsRead ? unseen.filter(this.#countsAsRead) : unseen;
    // A request has to start at the record of the cursor, so that one does not count towards `maxScan`.
    this.#read += counted.length - Number(after !== undefined && counted.some(({ key }) => key === after.at(-1)));
    this.#matched += matches.length;
    return matches;
  }

  /** Adds matches to those that wait, and takes out the ones that nothing can come before. */
  #merge(matches: readonly Entry[]): Entry[] {
    for (const entry of matches) this.#waiting.push({ entry, position: this.#order.positionOf(entry) });
    const isUnsorted = this.#lanes.some(({ source }) => source.depth === 0);
    if (isUnsorted && this.#end === Infinity) return [];
    this.#waiting.sort((a, b) => this.#order.compare(a.position, b.position));
    this.#waiting.length = Math.min(this.#waiting.length, this.#end - this.#passed);
    const ready = bisect(this.#waiting, ({ position }) => this.#lanes.every((lane) => this.#covers(lane, position)));
    return this.#waiting.splice(0, ready).map(({ entry }) => entry);
  }

  #covers({ source: { depth }, frontier }: Lane, position: Position): boolean {
    return frontier !== undefined && this.#order.isCovered(position, frontier, depth);
  }
}

/** How many ids a stream, a count or an aggregate remembers. Their memory must not grow with the records. */
const MOST_REMEMBERED = 20_000;

/**
 * Lets each record through once, where a query reads several ranges. A record comes twice if it lies in two of them, or
 * if a write moves it from one to another between two pages. Only remembering its id catches the second case.
 */
class Repeats {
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
