import type { Call } from '../../async/call.js';
import { PullIterator } from '../../async/pull-iterator.js';
import { Fault, invalid } from '../../base/fault.js';
import type { LiveOptions } from '../../base/options.js';
import { limitTo, type QueryTree } from '../relations/query-tree.js';
import type { Row } from '../../base/values.js';
import { snapshots } from './snapshots.js';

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
