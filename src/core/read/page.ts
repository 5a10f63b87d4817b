import type { Call } from '../../async/call.js';
import { describe, invalid } from '../../base/fault.js';
import type { Row } from '../../base/values.js';
import { Cursors } from '../../query/cursor.js';
import { Order } from '../../query/dialect.js';
import { checkQueryKeys, parseCriteria, QUERY_KEYS } from '../../query/parse-query.js';
import type { Page } from '../../query/types.js';
import type { Collection } from '../collection.js';
import { findEntries, load } from '../relations/load.js';
import { parseTree } from '../relations/query-tree.js';
import { count } from './reads.js';

const PAGE_KEYS = [...QUERY_KEYS, 'after', 'total'];

export async function page(collection: Collection, query: unknown, call: Call): Promise<Page<Row>> {
  const parts = checkQueryKeys(query, PAGE_KEYS);
  const tree = parseTree(collection, parts, PAGE_KEYS);
  const { limit, offset, sort } = tree.criteria;
  if (limit === 0 || limit === Infinity) throw invalid('limit', 'must give the size of a page, from 1 up');
  const { name, model } = collection.driver;
  const { dialect } = model;
  const cursors = new Cursors(name, parseCriteria(parts), dialect);
  const after = parts.after === undefined || parts.after === null ? undefined : cursors.decode(parts.after);
  if (typeof (parts.total ?? false) !== 'boolean')
    throw invalid('total', `must be true or false, not ${describe(parts.total)}`);

  const [entries, total] = await Promise.all([
    // One record more tells whether there is a next page.
    findEntries(tree, { ...tree.criteria, after, offset: after ? 0 : offset, limit: limit + 1, pageSize: limit }, call),
    parts.total === true
      ? count({ ...tree, criteria: { ...tree.criteria, offset: 0, limit: Infinity, pageSize: limit } }, call)
      : undefined,
  ]);
  const last = entries.length > limit ? entries[limit - 1] : undefined;
  const next = last ? cursors.encode(new Order(sort, dialect).positionOf(last)) : null;
  return { items: await load(tree, entries.slice(0, limit), call), next, ...(total !== undefined && { total }) };
}
