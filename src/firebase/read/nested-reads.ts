import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { explainDenial, Fault } from '../../base/fault.js';
import { bisect, childOf, type Fields, type Path } from '../../base/values.js';
import type { Scan } from '../../driver/driver.js';
import { ID, type Criteria, type Position } from '../../query/criteria.js';
import { Order, type Entry } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import type { Child } from '../model/answer.js';
import { isObject } from '../model/dialect.js';
import { compareKeys, isWildcard } from '../model/keys.js';
import type { NestedStore } from '../model/nested-store.js';
import { branchesOf, namingParents, scansTooMuch } from './branches.js';
import type { Indexes } from './indexes.js';
import { wasteOf } from './planner.js';
import { toQuery } from './ranges.js';
import { FirebaseReads } from './reads.js';

const CONCURRENT_BRANCHES = 128;
/** A request can limit only the children of its node, so the records that it brings are a guess from the last one. */
const PAGE = { firstChildren: 8, mostChildren: 1000, growth: 4, records: 2000 };

/** Reads across the parents of a nested collection. */
export class NestedReads extends FirebaseReads {
  declare readonly store: NestedStore;

  constructor(store: NestedStore, indexes: Indexes, maxScan: number) {
    super(store, indexes, maxScan);
  }

  /** The ordinary reads of one collection. */
  within(parent: Path): FirebaseReads {
    return new FirebaseReads(this.store.storeOf(parent), this.indexes, this.maxScan);
  }

  override plan(): Promise<never> {
    return Promise.reject(new Fault('unsupported', 'all() has only find, stream, watch and live. Use of()'));
  }

  override async find(criteria: Criteria, call: Call): Promise<Entry[]> {
    // After a cursor, a parent's query has no limit, and so must be able to stop early.
    const scan = this.#merged(criteria, criteria.after === undefined);
    const pages: Entry[][] = [];
    try {
      for (let page = await scan.next(call); page; page = await scan.next(call)) pages.push(page);
    } finally {
      await scan.close();
    }
    return pages.flat();
  }

  override scan(criteria: Criteria): Scan {
    return this.#merged(criteria, false);
  }

  #merged(criteria: Criteria, isAtOnce: boolean): Scan {
    const { store } = this;
    const order = new Order(criteria.sort, store.dialect);
    const { after, where, sort } = criteria;
    const isAhead: Matcher = (entry) => !after || order.compare(order.positionOf(entry), after) > 0;
    const isMatch = store.matcher(where, sort);
    const query = { criteria, order, matches: (entry: Entry) => isMatch(entry) && isAhead(entry), read: 0, matched: 0 };
    const scans = branchesOf(store, criteria).map(({ keys, own }): Scan => {
      if (!own) return new Download(this, keys, query);
      const scan = isAtOnce ? oneBatch(this.within(keys), own) : this.within(keys).scan(own);
      return {
        next: async (call) => (await scan.next(call))?.map((entry) => store.lift(keys, entry)).filter(isAhead),
        close: () => scan.close(),
      };
    });
    return new Merge(scans, criteria, order);
  }
}

function oneBatch(reads: FirebaseReads, criteria: Criteria): Scan {
  let calls = 0;
  return { next: async (call) => (calls++ === 0 ? reads.find(criteria, call) : undefined), close() {} };
}

/** What the downloads of one query share. Between them they have one `maxScan`. */
interface Downloads {
  readonly criteria: Criteria;
  readonly order: Order;
  readonly matches: Matcher;
  read: number;
  matched: number;
}

/** Reads all that lies in a branch, a few of its children at a time, and gives its matches in order. */
class Download implements Scan {
  #lastKey: string | undefined;
  #size = PAGE.firstChildren;
  #isDone = false;
  #matched = 0;
  #waiting: Entry[][] = [];

  constructor(
    private readonly reads: NestedReads,
    private readonly keys: Path,
    private readonly query: Downloads,
  ) {}

  async next(call: Call): Promise<Entry[] | undefined> {
    if (this.#isDone) return undefined;
    const { criteria, order } = this.query;
    const entries = await this.#readPage(call);
    const matches = entries.filter(this.query.matches);
    this.query.read += entries.length;
    this.query.matched += matches.length;
    this.#matched += matches.length;
    const isInOrder = criteria.sort[0]?.field === ID && criteria.sort[0].direction === 1;
    // A query that has its result is not failed for the unused rest of its last page.
    const hasEnough = isInOrder && this.#matched >= criteria.offset + criteria.limit;
    const waste = hasEnough ? criteria.offset : wasteOf(criteria, this.query.read, this.query.matched);
    const maxScan = call.maxScan ?? this.reads.maxScan;
    if (waste > maxScan) throw scansTooMuch(this.reads.store, maxScan);
    this.#waiting.push(matches);
    return isInOrder || this.#isDone ? order.sorted(this.#waiting.splice(0).flat(), (entry) => entry) : [];
  }

  close(): void {}

  async #readPage(call: Call): Promise<Entry[]> {
    const { store } = this.reads;
    const { path, below } = store.placeOf(this.keys);
    const mark = this.#lastKey === undefined ? undefined : { value: this.#lastKey, key: this.#lastKey };
    const limit = this.#size + 1;
    const answer = await store
      .get(toQuery(store.refAt(path), { axis: ID }, 1, limit, mark), call)
      .catch((error: unknown) => {
        throw explainDenial(error, `${namingParents(store)}, to read only those parents`);
      });
    const children = answer.children().sort((a, b) => compareKeys(a.key, b.key));
    const entries: Entry[] = [];
    for (const child of children) if (child.key !== mark?.key) this.#collect(child, this.keys, below, entries);
    this.#lastKey = children.at(-1)?.key;
    this.#isDone = children.length < limit;
    this.#size = Math.min(
      Math.ceil(this.#size * Math.min(PAGE.records / entries.length, PAGE.growth)),
      PAGE.mostChildren,
    );
    return entries;
  }

  /** `pattern` starts with the part that `child` stands for, and is empty for a record. */
  #collect({ key, stored }: Child, above: Path, [part, ...below]: Path, entries: Entry[]): void {
    const { store } = this.reads;
    if (part === undefined) return void entries.push(store.entryAt([...above, key].join('/'), stored));
    const keys = isWildcard(part) ? [...above, key] : above;
    if (!isObject(stored) || store.isReserved(keys)) return;
    const [next] = below;
    for (const name of next === undefined || isWildcard(next) ? Object.keys(stored as Fields) : [next]) {
      const child = childOf(stored, name) ?? null;
      if (child !== null) this.#collect({ key: name, stored: child }, keys, below, entries);
    }
  }
}

/** Joins scans that are each in order, and applies the offset and the limit. */
class Merge implements Scan {
  /** The scans that have more, each with the position up to which it has given all its matches. */
  readonly #frontiers: Map<Scan, Position | undefined>;
  readonly #waiting: { entry: Entry; position: Position }[] = [];
  #passed = 0;

  constructor(
    private readonly scans: readonly Scan[],
    private readonly criteria: Criteria,
    private readonly order: Order,
  ) {
    this.#frontiers = new Map(scans.map((scan) => [scan, undefined]));
  }

  async next(call: Call): Promise<Entry[] | undefined> {
    const { offset, limit } = this.criteria;
    const before = this.#passed;
    if (this.#frontiers.size === 0 || before >= offset + limit) return undefined;
    const [first] = this.#waiting;
    const open = [...this.#frontiers.keys()];
    const behind = first ? open.filter((scan) => !this.#covers(scan, first.position)) : open;
    await pool(behind, CONCURRENT_BRANCHES, call, (scan) => this.#advance(scan, call));
    this.#waiting.sort((a, b) => this.order.compare(a.position, b.position));
    const left = [...this.#frontiers.keys()];
    const count = bisect(this.#waiting, ({ position }) => left.every((scan) => this.#covers(scan, position)));
    this.#passed += count;
    const ready = this.#waiting.splice(0, count).slice(Math.max(offset - before, 0), offset + limit - before);
    return ready.map(({ entry }) => entry);
  }

  async close(): Promise<void> {
    await Promise.all(this.scans.map(async (scan) => scan.close()));
  }

  async #advance(scan: Scan, call: Call): Promise<void> {
    const entries = await scan.next(call);
    if (!entries) return void this.#frontiers.delete(scan);
    for (const entry of entries) this.#waiting.push({ entry, position: this.order.positionOf(entry) });
    if (entries.length > 0) this.#frontiers.set(scan, this.#waiting.at(-1)?.position);
  }

  #covers(scan: Scan, position: Position): boolean {
    const frontier = this.#frontiers.get(scan);
    return frontier !== undefined && this.order.compare(position, frontier) <= 0;
  }
}
