import { NOTHING, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import type { LiveOptions } from '../../base/options.js';
import { checkNoReveal, type QueryTree } from '../relations/query-tree.js';
import { after, clone, sameValue, type Awaitable, type Row } from '../../base/values.js';
import { LiveResult } from './live-result.js';
import { LiveQuery } from './live-query.js';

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
