import { NOTHING, type Outlet, type Producer } from '../../async/pull-iterator.js';
import type { LiveAggregateOptions } from '../../base/options.js';
import { clone, sameValue } from '../../base/values.js';
import { counting, type Aggregation, type Cell } from '../../query/aggregation.js';
import type { Criteria } from '../../query/criteria.js';
import { limitsOf, prepareAggregation, resultOf } from '../aggregates/prepare.js';
import type { Tally } from '../aggregates/tally.js';
import type { Collection } from '../collection.js';
import { parseTree } from '../relations/query-tree.js';
import { LiveQuery, type Subscription } from './live-query.js';
import { pacedStart } from './paced-start.js';
import { tallyOf } from './sharing.js';

interface Request {
  readonly collection: Collection;
  readonly query: unknown;
  readonly options: LiveAggregateOptions | undefined;
  readonly outlet: Outlet;
}

export function liveAggregate(request: Request): Producer<unknown> {
  const aggregation = prepareAggregation(request.collection, request.query);
  const show = (rows: readonly Cell[][]): unknown => resultOf(aggregation, rows);
  return pacedStart(request.outlet, () => follow(request, 'liveAggregate', aggregation, show));
}

export function liveCount(request: Request): Producer<number> {
  const { criteria } = parseTree(request.collection, request.query);
  const show = (rows: readonly Cell[][]): number =>
    Math.min(Math.max(countIn(rows) - criteria.offset, 0), criteria.limit);
  return pacedStart(request.outlet, () => follow(request, 'liveCount', counting(criteria), show));
}

function countIn(rows: readonly (readonly Cell[])[]): number {
  return Number(rows[0]?.[0] ?? 0);
}

/** Gives the result whenever it differs from the last one given. It is put together only when asked for. */
function follow<T>(
  { collection, options, outlet }: Request,
  operation: string,
  aggregation: Aggregation,
  show: (rows: readonly Cell[][]) => T,
): Producer<T> {
  const topic = tallyOf(collection.driver, aggregation, limitsOf(options));
  const liveQuery = new LiveQuery(collection, operation, options, outlet);
  let hasChanged = false;
  let last: T | typeof NOTHING = NOTHING;
  const { state: tally } = liveQuery.subscribe(collection, topic, () => {
    hasChanged = true;
    outlet.wake();
  });

  function take(): T | typeof NOTHING {
    if (!hasChanged) return NOTHING;
    hasChanged = false;
    const result = show(tally.rows());
    if (sameValue(result, last)) return NOTHING;
    last = clone(result);
    liveQuery.announce();
    return result;
  }
  return { take, release: (error) => liveQuery.release(error) };
}

/** A `countOf` relation of one parent in a live result. */
export class LiveCount {
  isReady = false;
  readonly #subscription: Subscription<Tally>;

  constructor(collection: Collection, criteria: Criteria, liveQuery: LiveQuery, onChange: () => void) {
    const topic = tallyOf(collection.driver, counting(criteria), liveQuery.limits);
    this.#subscription = liveQuery.subscribe(collection, topic, () => {
      this.isReady = true;
      onChange();
    });
  }

  get value(): number {
    return countIn(this.#subscription.state.rows());
  }

  close(): void {
    void this.#subscription.close();
  }
}
