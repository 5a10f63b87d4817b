import type { Call } from '../../async/call.js';
import { invalid } from '../../base/fault.js';
import { isList } from '../../base/values.js';
import type { Position, Sort } from '../../query/criteria.js';
import { Order, storedValue, type Entry } from '../../query/dialect.js';
import { findEntries } from '../relations/load.js';
import type { QueryTree } from '../relations/query-tree.js';

/** A way through the matches of a query. */
export interface Walk {
  /** 1 follows the query's order, and -1 goes against it. */
  readonly way: 1 | -1;
  /** The walk starts just beyond this, or else at the first match in its way. */
  readonly from: Position | undefined;
  readonly offset?: number;
}

const GROWTH = 4;

/**
 * The first entries of a walk, the nearest first.
 *
 * MongoDB sorts an array by its least element going up and by its greatest going down, and a filter for what lies beyond
 * a position passes it if any element does. So `[1, 9]`, whose place going up is 1, comes again after 5, and comes before
 * 8 on the way back. An array may thus come too early, but never too late. Where one has, this reads on until the server
 * is past the true places of enough entries.
 */
export async function walk(
  tree: QueryTree,
  { way, from, offset = 0 }: Walk,
  size: number,
  call: Call,
): Promise<Entry[]> {
  const { criteria, collection } = tree;
  const { model } = collection.driver;
  const sort = way === 1 ? criteria.sort : criteria.sort.map(reversed);
  const read = (limit: number): Promise<Entry[]> =>
    findEntries(tree, { ...criteria, sort, after: from, offset, limit, pageSize: criteria.limit }, call);
  let entries = await read(size);
  if ((way === 1 && !from) || !entries.some((entry) => hasTwoPlaces(tree, entry))) return entries;

  await model.learnDialect?.(call);
  const [asked, sent] = [new Order(criteria.sort, model.dialect), new Order(sort, model.dialect)];
  for (let limit = size; ; entries = await read((limit *= GROWTH))) {
    const last = entries[limit - 1];
    const frontier = last && sent.positionOf(last);
    const placed = entries
      .map((entry) => ({ entry, position: asked.positionOf(entry) }))
      .filter(({ position }) => !from || sent.compare(position, from) > 0)
      .filter(({ position }) => !frontier || sent.compare(position, frontier) <= 0)
      .sort((a, b) => sent.compare(a.position, b.position));
    if (!frontier || placed.length >= size) return placed.slice(0, size).map(({ entry }) => entry);
  }
}

function reversed({ field, direction }: Sort): Sort {
  return { field, direction: direction === 1 ? -1 : 1 };
}

function hasTwoPlaces({ criteria, collection }: QueryTree, entry: Entry): boolean {
  const { dialect } = collection.driver.model;
  return criteria.sort.some(({ field }) => {
    const value = storedValue(entry, field);
    return isList(value) && dialect.compare(dialect.sortValue(value, 1), dialect.sortValue(value, -1)) !== 0;
  });
}

/** No filter finds the neighbours of an array that MongoDB sorts by a null or by another array. */
export function checkPlaceable({ criteria, collection }: QueryTree, entries: readonly Entry[]): void {
  const { dialect } = collection.driver.model;
  const isLost = (key: unknown): boolean => key === null || isList(key);
  const hasNoPlace = (value: unknown): boolean =>
    isList(value) && (isLost(dialect.sortValue(value, 1)) || isLost(dialect.sortValue(value, -1)));
  const found = criteria.sort.find(({ field }) => entries.some((entry) => hasNoPlace(storedValue(entry, field))));
  if (!found) return;
  const { name } = found.field;
  const problem = 'holds an array that has a null or an array in it, so a page cannot be placed by it';
  throw invalid(name, `${problem}. Sort by one element, as in '${name}.0', or by another field`);
}
