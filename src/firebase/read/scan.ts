import { Call } from '../../async/call.js';
import { RELEASED } from '../../base/fault.js';
import { ignore } from '../../base/values.js';
import type { Scan } from '../../driver/driver.js';
import type { Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Dataset } from './dataset.js';
import { allowanceOf, type Plan } from './planner.js';
import { Run, type Appetite } from './run.js';

/** Answers a query in batches: runs its plan, and the plan's fallback if that reads too much that it does not return. */
export class PlanScan implements Scan {
  #run: Run | undefined;
  /** The results of a plan that may yet be given up. */
  #tentative: Entry[][] = [];

  constructor(
    private readonly dataset: Dataset,
    private readonly criteria: Criteria,
    private readonly appetite: Appetite,
  ) {}

  async next(call: Call): Promise<Entry[] | undefined> {
    const { dataset, criteria } = this;
    const maxScan = call.maxScan ?? dataset.maxScan;
    const start = (plan: Plan): Run => new Run(dataset, criteria, plan, allowanceOf(plan, maxScan), this.appetite);
    const run = (this.#run ??= start(await dataset.plan(criteria, call)));
    if (run.isDone) return undefined;
    const entries = await run.advance(call);
    const { fallback } = run.plan;
    if (run.hasOverspent) {
      if (!fallback) throw dataset.exceeded(criteria, maxScan);
      [this.#run, this.#tentative] = [start(fallback), []];
      return [];
    }
    if (!fallback) return entries;
    this.#tentative.push(entries);
    return run.isDone ? this.#tentative.flat() : [];
  }

  close(): void {}
}

export async function drain(scan: Scan, call: Call, take: (entries: Entry[]) => void): Promise<void> {
  for (let entries = await scan.next(call); entries; entries = await scan.next(call)) take(entries);
}

/**
 * Fetches the next batch while the consumer works on the last, and never more than that one. It starts with the second
 * batch, so a loop that breaks early downloads nothing extra.
 */
export class ReadAhead implements Scan {
  #ahead: Promise<Entry[] | undefined> | undefined;
  /** The consumer's deadlines are for single batches, so a read that starts early runs under this, until `close`. */
  #call: Call | undefined;
  #batches = 0;

  constructor(private readonly scan: Scan) {}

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

  async close(): Promise<void> {
    (this.#call ??= new Call()).stop(RELEASED);
    await this.scan.close();
  }
}
