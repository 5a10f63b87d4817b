import type { Call } from '../../async/call.js';
import { NOTHING, PullIterator, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import { Fault, invalid } from '../../base/fault.js';
import type { LiveOptions } from '../../base/options.js';
import { after, clone, sameValue, type Awaitable, type Row } from '../../base/values.js';
import { checkNoReveal, limitTo, type QueryTree } from '../relations/query-tree.js';
import { LiveQuery } from './live-query.js';
import { LiveResult } from './live-result.js';

/** Gives the whole result whenever it differs from the last one given. It is put together only when asked for. */
export function snapshots<T>(
  tree: QueryTree,
  operation: string,
  options: LiveOptions | undefined,
  outlet: Outlet,
  pick: (records: Row[]) => T,
): Producer<T> {
  checkNoReveal(tree);
  const liveQuery = new LiveQuery(tree.collection, operation, options, outlet);
  let hasChanged = false;
  let last: Row[] | undefined;
  const result = new LiveResult(tree, tree.criteria, liveQuery, () => {
    hasChanged = true;
    outlet.wake();
  });

  function take(): Awaitable<Taken<T>> {
    if (!hasChanged) return NOTHING;
    hasChanged = false;
    return after(result.refresh(), takeIfDifferent);
  }

  function takeIfDifferent(): Taken<T> {
    if (!result.isReady) return NOTHING;
    const records = result.rows().map(({ record }) => record);
    if (sameValue(records, last)) return NOTHING;
    last = records;
    liveQuery.announce();
    return pick(clone(records));
  }
  return { take, release: (error) => liveQuery.release(error) };
}

export async function waitFor(tree: QueryTree, options: LiveOptions | undefined, call: Call): Promise<Row> {
  const { collection } = tree;
  if (tree.criteria.limit === 0) throw invalid('limit', 'is 0, so no record could ever come. Leave it out');
  const matches = new PullIterator(
    collection,
    'waitFor',
    { timeout: Infinity },
    (outlet) => snapshots(limitTo(tree, 1), 'waitFor', options, outlet, ([first]) => first),
    collection.lifetime,
  );
  try {
    for (;;) {
      const { done, value } = await call.race(matches.next());
      if (done) throw collection.closedFault();
      if (value) return value;
      call.lateness = (ms) =>
        new Fault('timeout', `no record matched within ${ms} ms. Raise "timeout", or set it to Infinity`);
    }
  } finally {
    await matches.return();
  }
}
