import type { Reference } from 'firebase-admin/database';
import { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { RELEASED, type Fault } from '../../base/fault.js';
import { ignore } from '../../base/values.js';
import type { Grouping, Reads, Scan } from '../../driver/driver.js';
import { ALWAYS, isIn, matching, narrow } from '../../query/criteria.js';
import type { Criteria, Predicate, View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import type { Store } from '../model/store.js';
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

  async get(
    identities: readonly Identity[],
    call: Call,
    view: View | undefined,
    where: Predicate,
  ): Promise<Map<string, Entry>> {
    const { store } = this;
    const fetched =
      where !== ALWAYS ? viewOfQuery({ ...matching(where), needs: view?.needs, leaveOut: view?.leaveOut }) : view;
    const entries = await readRecords(store, [...new Set(identities.map(({ key }) => key))], call, fetched);
    return new Map(entries.filter(store.matcher(where)).map((entry) => [entry.id, entry]));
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
