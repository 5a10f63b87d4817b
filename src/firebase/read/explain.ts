import { describeSort, fieldNames, ID, type Criteria } from '../../query/criteria.js';
import type { Explanation } from '../../query/types.js';
import type { Layout } from '../model/layout.js';
import type { Plan, Source } from './planner.js';
import { isPoint } from './ranges.js';

/** Puts a plan into words. They name fields and no values, so they are safe to log. */
export function describePlan(
  plan: Plan,
  { sort, offset, limit }: Criteria,
  layout: Layout,
): Omit<Explanation, 'index'> {
  const { sources, remainder, fallback } = plan;
  const isSorted = sources.every(({ depth }) => depth === sort.length);
  const isLimitSent = isSorted && remainder.length === 0 && limit < Infinity;
  const describe = (source: Source): string => describeSource(source, layout);
  const counts = new Map<string, number>();
  for (const step of sources.map(describe)) counts.set(step, (counts.get(step) ?? 0) + 1);

  const server = [...counts].map(([step, count]) => (count > 1 ? `${step}, ${count} times` : step));
  if (isLimitSent) server.push(`limit to ${offset + limit}`);
  const local = [
    remainder.length > 0 && `filter on ${fieldNames(remainder).join(', ')}`,
    !isSorted && `sort by ${describeSort(sort)}`,
    isSorted && sources.length > 1 && `merge ${sources.length} ranges`,
    offset > 0 && `skip ${offset}`,
    limit < Infinity && (!isLimitSent || sources.length > 1) && `limit to ${limit}`,
    fallback && `if that matches many, start again with: ${fallback.sources.map(describe).at(0)}`,
  ];
  return { server, local: local.filter((step) => typeof step === 'string') };
}

function describeSource({ range, keys, direction }: Source, layout: Layout): string {
  if (keys) return `read ${keys.length} by key`;
  const child = range.axis === ID ? undefined : layout.storedPath(range.axis.path).join('/');
  const order = child === undefined ? 'orderByKey()' : child === '' ? 'orderByValue()' : `orderByChild("${child}")`;
  const extent = isPoint(range) ? 'one value' : (range.lower ?? range.upper) ? 'a range' : 'all';
  return `read ${extent} of ${order}${direction === 1 ? '' : ', descending'}`;
}
