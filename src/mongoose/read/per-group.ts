import { startsWithPath, type Fields } from '../../base/values.js';
import type { Grouping } from '../../driver/driver.js';
import { ID, isIn, narrow, type Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { ReadOptions } from '../connection/remote.js';
import { valueOf } from '../model/expressions.js';
import { toSort } from '../model/filters.js';
import { entryOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { directOptions, WHOLE_REPLY } from './document-cursor.js';
import { effectiveFilter, find, findByKeys } from './find.js';

/** The first matches for each value of a field, in one request that sends no others. */
export async function findPerGroup(
  store: Store,
  criteria: Criteria,
  group: Grouping,
  options: ReadOptions,
): Promise<Entry[]> {
  const all = allOfGroups(store, criteria, group);
  if (criteria.limit === Infinity) return find(store, all, options);
  const { onFind, afterFind } = store.hooks;
  const projection = onFind ? undefined : store.projectionOf(all);
  const top = {
    n: criteria.offset + criteria.limit,
    sortBy: toSort(criteria.sort),
    output: onFind ? { _id: '$_id' } : '$$ROOT',
  };
  const pipeline = [
    { $match: await effectiveFilter(store, all, options) },
    ...(projection ? [{ $project: projection }] : []),
    { $group: { _id: group.field === ID ? '$_id' : valueOf(group.field.path), top: { $topN: top } } },
    { $unwind: '$top' },
    { $replaceWith: '$top' },
  ];
  const cursor = store.remote.collection.aggregate<Fields>(pipeline, {
    ...directOptions(store.remote, options),
    batchSize: Math.min(group.values.length * top.n + 1, WHOLE_REPLY),
    allowDiskUse: true,
  });
  const entries = (await cursor.toArray()).map(entryOf);
  if (!onFind) return entries;
  const keys = entries.map(({ key }) => key);
  // The core sorts the entries, so they need their sort fields.
  const needs = all.needs && [...all.needs, ...all.sort.map(({ field }) => field)];
  const shown = await findByKeys(store, keys, options, { needs, reveals: all.reveals });
  // Where a post hook has dropped some, others must take their place.
  return shown.size < keys.length && afterFind ? find(store, all, options) : [...shown.values()];
}

/** Every match in any of the groups, with the field that tells which. */
function allOfGroups({ alias, operands }: Store, criteria: Criteria, { field, values }: Grouping): Criteria {
  // Records are shown as the caller's own query says, so a hidden field that is fetched here stays hidden.
  const isHidden = field !== ID && operands.placesOf(field).some((place) => place.isHidden);
  return {
    ...narrow(criteria, isIn(field, values)),
    needs: criteria.needs && [...criteria.needs, field],
    omits: criteria.omits?.filter(({ path }) => !startsWithPath(field.path, alias.storedPath(path))),
    reveals: isHidden ? [...(criteria.reveals ?? []), field] : criteria.reveals,
    offset: 0,
    limit: Infinity,
    isUnordered: true,
  };
}
