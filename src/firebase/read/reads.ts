import type { Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import type { Fault } from '../../base/fault.js';
import type { Grouping, Reads, Scan } from '../../driver/driver.js';
import { isIn, matching, narrow, type Criteria, type Predicate, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import type { Store } from '../model/store.js';
import { concurrentReads, readRecords, viewOfQuery } from './by-key.js';
import type { Dataset } from './dataset.js';
import { describePlan } from './explain.js';
import type { IndexBy } from './index-node.js';
import type { Indexes } from './indexes.js';
import { axesOf, planOverKeys, type Plan } from './planner.js';
import { drain, PlanScan, ReadAhead } from './scan.js';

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
    const fetched = where ? viewOfQuery({ ...matching(where), needs: view?.needs }) : view;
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
