import type { Call } from '../../async/call.js';
import { invalid } from '../../base/fault.js';
import { flagOption } from '../../base/options.js';
import type { Fields, Row } from '../../base/values.js';
import { narrow, type Position } from '../../query/criteria.js';
import { Cursors } from '../../query/cursor.js';
import { Order, type Entry } from '../../query/dialect.js';
import { checkQueryKeys, parseCriteria, QUERY_KEYS } from '../../query/parse-query.js';
import type { Page } from '../../query/types.js';
import type { Collection } from '../collection.js';
import { load } from '../relations/load.js';
import { parseTree } from '../relations/query-tree.js';
import { checkPlaceable, walk, type Walk } from './keyset.js';
import { count } from './reads.js';

const PAGE_KEYS = [...QUERY_KEYS, 'after', 'before', 'previous', 'total'];

export async function page(collection: Collection, query: unknown, call: Call): Promise<Page<Row>> {
  const parts = checkQueryKeys(query, PAGE_KEYS);
  const tree = parseTree(collection, parts, PAGE_KEYS);
  const { limit, offset, sort } = tree.criteria;
  if (limit === 0 || limit === Infinity) throw invalid('limit', 'must give the size of a page, from 1 up');
  const { name, model } = collection.driver;
  const { dialect } = model;
  const cursors = new Cursors(name, narrow(parseCriteria(parts), tree.collection.scope.asked), dialect);
  const onward = parseWalk(parts, cursors, offset);
  const wantsPrevious = flagOption('previous', parts.previous ?? undefined, false);
  const wantsTotal = flagOption('total', parts.total ?? undefined, false);
  const isBackward = onward.way === -1;
  const isTwoWay = wantsPrevious || isBackward;
  const looksBehind = isTwoWay && onward.from !== undefined;
  const hasAnyBehind = async (from: Position | undefined): Promise<boolean> =>
    (await walk(tree, { way: isBackward ? 1 : -1, from }, 1, call)).length > 0;

  const [found, isAnyBehindCursor, total] = await Promise.all([
    // One record more tells whether there is a page beyond this one.
    walk(tree, onward, limit + 1, call),
    looksBehind && hasAnyBehind(onward.from),
    wantsTotal
      ? count({ ...tree, criteria: { ...tree.criteria, offset: 0, limit: Infinity, pageSize: limit } }, call)
      : undefined,
  ]);
  if (isTwoWay) checkPlaceable(tree, found);
  const entries = found.slice(0, limit);
  const positionOf = (entry: Entry | undefined): Position | undefined =>
    entry && new Order(sort, dialect).positionOf(entry);
  // An empty page lies at an end of the result, for which a cursor with no position stands.
  const nearest = positionOf(entries[0]);
  // The look from the cursor cannot see the cursor's own record, which may be the only one behind the page.
  const isAnyBehind =
    isAnyBehindCursor || ((looksBehind || (isTwoWay && Boolean(onward.offset))) && (await hasAnyBehind(nearest)));
  const behind = isAnyBehind ? cursors.encode(nearest) : null;
  const ahead = found.length > limit ? cursors.encode(positionOf(entries.at(-1))) : null;
  const [previous, next] = isBackward ? [ahead, behind] : [behind, ahead];
  const items = await load(tree, isBackward ? entries.reverse() : entries, call);
  return { items, next, ...(wantsPrevious && { previous }), ...(total !== undefined && { total }) };
}

function parseWalk({ after = null, before = null }: Fields, cursors: Cursors, offset: number): Walk {
  if (before === null)
    return after === null ? { way: 1, from: undefined, offset } : { way: 1, from: cursors.decode(after, 'after') };
  if (after !== null) throw invalid('before', 'cannot be used together with "after". Keep one of them');
  return { way: -1, from: cursors.decode(before, 'before') };
}
