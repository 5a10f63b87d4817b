import type { Call } from '../../async/call.js';
import { Fault, isDenial } from '../../base/fault.js';
import { sameValue } from '../../base/values.js';
import { ID, type Criteria } from '../../query/criteria.js';
import { lacksIndex } from '../connection/faults.js';
import { RecordDenial } from './by-key.js';
import type { Dataset } from './dataset.js';
import { axesOf, everyPlan, type Plan } from './planner.js';
import { toQuery } from './ranges.js';

/** The rules do not say what limit they would take, so these are tried, and the query's own. */
const USUAL_LIMITS = [1000, 500, 200, 100, 50, 30, 25, 20, 10, 5, 2];

/** A live query needs more records than its fixed limit. */
export class Outgrown extends Fault {
  constructor(readonly limit: number) {
    const problem = `the security rules let this client listen to ${limit} records at most, and the query may need more`;
    super('permission-denied', `${problem}. Give it a limit and an index, or use find(), which reads in pages`);
  }
}

/**
 * Finds another plan for a query that the rules have denied. They may allow only certain queries, such as those for the
 * user's own records, and only up to a limit. So the server is asked for one record of each plan, all in one round trip.
 * A plan that passes and is then denied all the same gets a second round trip, for the largest limit that passes.
 */
export class AllowedPlans {
  /** Those that have passed for one record. */
  #left: Plan[] | undefined;

  constructor(
    private readonly dataset: Dataset,
    private readonly criteria: Criteria,
  ) {}

  /** Throws `error` if it is no denial, or if no plan is left. */
  async after(failed: Plan, error: unknown, call: Call): Promise<Plan> {
    // Only another condition can give a query for records that are denied by their keys.
    const isHopeless = error instanceof RecordDenial && (this.dataset.index ?? failed.remainder.length === 0);
    if (!isDenial(error) || isHopeless) throw error;
    const fixedLimit = error instanceof Outgrown ? await this.#largestLimit(failed, error.limit, call) : 0;
    if (fixedLimit > (failed.fixedLimit ?? 0)) return { ...failed, fixedLimit };
    if (failed.fixedLimit) this.#left?.shift();
    const left = (this.#left ??= await this.#survey(failed, call));
    const [plan] = left;
    if (!plan) throw error;
    if (!sameValue(plan.sources, failed.sources)) return plan;
    const { pageSize, offset, limit } = this.criteria;
    const limits = [...new Set([...USUAL_LIMITS, pageSize ?? offset + limit])].filter((each) => each < Infinity);
    const verdicts = await Promise.all(limits.map((each) => this.#try(plan, each, call)));
    return { ...plan, fixedLimit: Math.max(1, ...limits.filter((_, index) => verdicts[index] === 'allowed')) };
  }

  async #survey(failed: Plan, call: Call): Promise<Plan[]> {
    const { store, index, indexes } = this.dataset;
    const plans = index ? [failed] : everyPlan(this.criteria, indexes.declared);
    const verdicts = await Promise.all(plans.map((plan) => this.#try(plan, 1, call)));
    const lacking = plans[verdicts.indexOf('no-index')];
    if (lacking && !verdicts.includes('allowed')) throw indexes.demanded(store, axesOf(lacking));
    return plans.filter((_, at) => verdicts[at] === 'allowed');
  }

  /** The steps grow until one is denied, and then shrink. */
  async #largestLimit(plan: Plan, allowed: number, call: Call): Promise<number> {
    const passes = async (limit: number): Promise<boolean> =>
      limit < 2 ** 31 && (await this.#try(plan, limit, call)) === 'allowed';
    let [largest, step] = [allowed, 1];
    for (; await passes(largest + step); step *= 2) largest += step;
    for (step /= 2; step >= 1; step /= 2) if (await passes(largest + step)) largest += step;
    return largest;
  }

  async #try({ sources }: Plan, limit: number, call: Call): Promise<'allowed' | 'denied' | 'no-index'> {
    const { store, index = store.ref } = this.dataset;
    const { range, direction } = sources[0] ?? { range: { axis: ID }, direction: 1 };
    try {
      await store.get(toQuery(index, range, direction, limit, undefined, store.layout), call);
      return 'allowed';
    } catch (error) {
      if (lacksIndex(error)) return 'no-index';
      if (isDenial(error)) return 'denied';
      throw error;
    }
  }
}
