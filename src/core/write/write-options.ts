import { invalid } from '../../base/fault.js';
import type { Fields } from '../../base/values.js';
import { ALWAYS, type Predicate, type View } from '../../query/criteria.js';
import type { Projection } from '../../query/project.js';
import type { Collection } from '../collection.js';
import { parseTree } from '../relations/query-tree.js';

/** When a write by id happens, and what it gives. */
export interface WriteTerms {
  readonly where: Predicate;
  readonly view: View;
  readonly project?: Projection | undefined;
}

const PLAIN: WriteTerms = { where: ALWAYS, view: {} };

export function parseWriteOptions(
  collection: Collection,
  options: unknown,
  taken: readonly ('where' | 'select' | 'omit')[],
): WriteTerms {
  const { where, select, omit } = (options ?? {}) as Fields;
  if (where === undefined && select === undefined && omit === undefined) return PLAIN;
  // Passed over in silence, a condition would let the write hit a record that it was meant to spare.
  if (where !== undefined && !taken.includes('where')) {
    throw invalid('where', 'is not an option of this write. Use update(), modify(), delete() or take()');
  }
  const shape = taken.includes('select') ? { select, omit } : {};
  const { criteria, project } = parseTree(collection, { where, ...shape });
  return { where: criteria.where, view: { needs: criteria.needs, omits: criteria.omits }, project };
}
