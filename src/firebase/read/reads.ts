import type { Reference } from 'firebase-admin/database';
import { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { invalid, RELEASED, shorten, type Fault } from '../../base/fault.js';
import { ignore, valueAt } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Aggregates, Grouping, Reads, Scan } from '../../driver/driver.js';
import type { Cell } from '../../query/aggregation.js';
import { ID, isIn, matching, narrow } from '../../query/criteria.js';
import type { Criteria, Field, Predicate, View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import { checkField, listWithNoIndex, withoutGaps } from '../model/filters.js';
import type { Store } from '../model/store.js';
import { noticeAlong } from '../model/undeclared.js';
import { AllowedPlans } from './allowed-plans.js';
import { concurrentReads, readRecords, viewOfQuery } from './by-key.js';
import type { Dataset, IndexBy } from './dataset.js';
import type { Indexes } from './indexes.js';
import { allowanceOf, axesOf, describePlan, planOverKeys, type Plan } from './planner.js';
import { Run, type Appetite } from './run.js';

/** A guess at the records of one parent, where the relation has no smaller limit. */
const USUAL_GROUP = 10;
const MIN_CONCURRENT_GROUPS = 128;

export class FirebaseReads implements Reads, Dataset {
  /** With `index`, queries see only the records that it names. */
  constructor(
    readonly store: Store,
    readonly indexes: Indexes,
    readonly maxScan: number,
    readonly index: Reference | undefined = undefined,
    readonly indexBy: IndexBy | undefined = undefined,
  ) {}

  async plan(criteria: Criteria, call: Call): Promise<Plan> {
    return this.index ? planOverKeys(criteria) : this.indexes.plan(this.store, criteria, call);
  }

  exceeded(criteria: Criteria, maxScan: number): Fault {
    return this.indexes.exceeded(this.store, this.index ? [] : this.indexes.missing(criteria), maxScan);
  }

  async get(identities: readonly Identity[], call: Call, view?: View, where?: Predicate): Promise<Map<string, Entry>> {
    const { store } = this;
    const fetched = where ? viewOfQuery({ ...matching(where), needs: view?.needs, leaveOut: view?.leaveOut }) : view;
    const entries = await readRecords(store, [...new Set(identities.map(({ key }) => key))], call, fetched);
    const matches = where ? store.matcher(where) : (entry: Entry) => store.isRecord(entry);
    return new Map(entries.filter(matches).map((entry) => [entry.id, entry]));
  }

  async find(criteria: Criteria, call: Call): Promise<Entry[]> {
    const pages: Entry[][] = [];
    await drain(new PlanScan(this, criteria, 'all'), call, (entries) => pages.push(entries));
    return pages.length === 1 ? (pages[0] as Entry[]) : pages.flat();
  }

  async findPerGroup(criteria: Criteria, { field, values }: Grouping, call: Call): Promise<Entry[]> {
    const perGroup = { ...criteria, offset: 0, limit: criteria.offset + criteria.limit };
    // The group's condition goes first, so that it wins a tie between equalities.
    const only = (some: readonly unknown[]): Criteria =>
      narrow({ ...perGroup, where: isIn(field, some) }, criteria.where);
    const isIndexed = axesOf(await this.plan(only(values.slice(0, 1)), call)).some(({ name }) => name === field.name);
    if (!isIndexed) return this.find({ ...only(values), limit: Infinity, isUnordered: true }, call);
    const concurrency = concurrentReads(this.store, Math.min(perGroup.limit, USUAL_GROUP));
    return (
      await pool(values, Math.max(concurrency, MIN_CONCURRENT_GROUPS), call, (value) => this.find(only([value]), call))
    ).flat();
  }

  scan(criteria: Criteria): Scan {
    return new ReadAhead(new PlanScan(this, criteria, criteria.isUnordered ? 'tally' : 'stream'));
  }

  async count({ where, offset, limit, pageSize }: Criteria, call: Call): Promise<number> {
    let count = 0;
    const criteria = { ...matching(where), limit: offset + limit, isUnordered: true, ...(pageSize && { pageSize }) };
    await drain(new PlanScan(this, criteria, 'tally'), call, (entries) => (count += entries.length));
    return Math.max(count - offset, 0);
  }

  async explain(criteria: Criteria, call: Call): Promise<Explanation> {
    const plan = await this.plan(criteria, call);
    const missing = this.indexes.missing(criteria);
    return {
      ...describePlan(plan, criteria, this.store.layout),
      index: missing.length > 0 ? this.indexes.rule(missing) : null,
    };
  }
}

/**
 * Answers a query in batches. Its plan gives way to the fallback if it reads too much that it does not return, and to
 * another if the rules deny it.
 */
class PlanScan {
  #run: Run | undefined;
  /** The results of a plan that may yet be given up. */
  #tentative: Entry[][] = [];
  #hasGiven = false;
  #allowed: AllowedPlans | undefined;

  constructor(
    private readonly dataset: Dataset,
    private readonly criteria: Criteria,
    private readonly appetite: Appetite,
  ) {}

  async next(call: Call): Promise<Entry[] | undefined> {
    const { dataset, criteria } = this;
    const maxScan = call.maxScan ?? dataset.maxScan;
    const start = (plan: Plan): Run => new Run(dataset, criteria, plan, allowanceOf(plan, maxScan), this.appetite);
    const startAgain = (plan: Plan): Entry[] => {
      [this.#run, this.#tentative] = [start(plan), []];
      return [];
    };
    const run = (this.#run ??= start(await dataset.plan(criteria, call)));
    if (run.isDone) return undefined;
    let entries: Entry[];
    try {
      entries = await run.advance(call);
    } catch (error) {
      if (this.#hasGiven) throw error;
      return startAgain(await (this.#allowed ??= new AllowedPlans(dataset, criteria)).after(run.plan, error, call));
    }
    const { fallback } = run.plan;
    if (run.hasOverspent) {
      if (!fallback) throw dataset.exceeded(criteria, maxScan);
      return startAgain(fallback);
    }
    if (fallback) this.#tentative.push(entries);
    const given = !fallback ? entries : run.isDone ? this.#tentative.flat() : [];
    this.#hasGiven ||= given.length > 0;
    return given;
  }
}

async function drain(scan: PlanScan, call: Call, take: (entries: Entry[]) => void): Promise<void> {
  for (let entries = await scan.next(call); entries; entries = await scan.next(call)) take(entries);
}

/**
 * Fetches the next batch while the consumer works on the last, and never more than that one. It starts with the second
 * batch, so a loop that breaks early downloads nothing extra.
 */
class ReadAhead implements Scan {
  #ahead: Promise<Entry[] | undefined> | undefined;
  /** The consumer's deadlines are for single batches, so a read that starts early runs under this, until `close`. */
  #call: Call | undefined;
  #batches = 0;

  constructor(private readonly scan: PlanScan) {}

  async next(call: Call): Promise<Entry[] | undefined> {
    const entries = await (this.#ahead ? call.race(this.#ahead) : this.scan.next(call));
    this.#ahead = undefined;
    if (entries?.length && ++this.#batches > 1) {
      this.#ahead = this.scan.next((this.#call ??= new Call(call.maxScan)));
      // A failure is reported when the consumer asks for that batch.
      this.#ahead.catch(ignore);
    }
    return entries;
  }

  close(): void {
    (this.#call ??= new Call()).stop(RELEASED);
  }
}

/** RTDB computes nothing, so the core does it from the streamed matches. */
export class FirebaseAggregates implements Aggregates {
  readonly server = undefined;

  constructor(private readonly store: Store) {}

  readerOf(field: Field, isByDate = false): (entry: Entry) => Cell {
    if (field === ID) return ({ id }) => id;
    const { path, name } = field;
    const { declared, mapping, subject } = this.store;
    checkField(field, mapping);
    const list = listWithNoIndex(path, 0, declared);
    if (list) throw invalid(name, `leads into a list, and names no element of it, as '${list.join('.')}.0' would`);
    const { kind, isDate } = declared.at(path);
    if (kind && !isDate) throw invalid(name, `is declared as '${kind}', so it cannot be grouped by or computed on`);
    if (isDate) return (entry) => this.#dateIn(entry, field);
    const entersList = declared.entersList(path);
    return ({ data }) => {
      const value = valueAt(entersList ? withoutGaps(data, path, declared) : data, path);
      if (isByDate && typeof value === 'string') {
        const problem = `byDate() met text in "${shorten(name)}", and has put it in the group null`;
        warnOnce('LIVEREPO_DATE_FORMAT', subject, `${problem}. Declare the field in "fields" as 'isoDate'`, name);
      }
      if (typeof value !== 'object' && value !== undefined) return value as Cell;
      noticeAlong(data, path, 'scalar', declared, subject);
      return null;
    };
  }

  #dateIn(entry: Entry, field: Field): Date | null {
    try {
      return (valueAt(this.store.present(entry, { needs: [field] }), field.path) as Date | undefined) ?? null;
    } catch {
      // What is not a date is skipped, as what is not a number is in a sum.
      return null;
    }
  }
}
