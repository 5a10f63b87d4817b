import { publish } from '../base/fault.js';
import { warnOfUnknownOptions } from '../base/known-options.js';
import type { Collection } from '../core/collection.js';
import { checkFollowable } from '../core/live/sharing.js';
import { parseTree, type QueryTree } from '../core/relations/query-tree.js';
import type { WorkerOptions } from './options.js';
import type { Shift } from './shift.js';

const QUERY_KEYS = { consume: ['where', 'select', 'omit'], work: ['where', 'orderBy', 'select', 'omit'] };

interface Service {
  readonly shift: Shift;
  run(): Promise<void>;
}

/** Checks the input of a worker, and runs it to its end. Bad input rejects, as it does in any other call. */
export async function start(
  operation: keyof typeof QUERY_KEYS,
  source: () => Collection,
  query: unknown,
  options: WorkerOptions | undefined,
  make: (tree: QueryTree) => Service,
): Promise<void> {
  let collection: Collection | undefined;
  try {
    collection = source();
    collection.checkOpen();
    warnOfUnknownOptions(operation, options, collection.driver.model.subject);
    const tree = parseTree(collection, query, QUERY_KEYS[operation]);
    checkFollowable(tree.criteria);
    // A record that cannot be read is a failure to retry, and has not been removed.
    const service = make({ ...tree, criteria: { ...tree.criteria, leaveOut: undefined } });
    await service.shift.serve(options?.signal, () => service.run());
  } catch (error) {
    throw publish(collection?.label(operation) ?? operation, error);
  }
}
