import { conjuncts, describeSort, fieldNames, ID, join, namedKeys } from '../../query/criteria.js';
import type { Criteria, Field, Position, Predicate } from '../../query/criteria.js';
import type { Explanation } from '../../query/types.js';
import type { Layout } from '../model/mapping.js';
import { comparesInstants, hasRoom, intersect, isPoint, looseRangesOf, rangesOf, type Range } from './ranges.js';

/** One sequence of records from the server. */
export interface Source {
  readonly range: Range;
  /** If set, these records are read one by one instead. */
  readonly keys?: readonly string[];
  readonly direction: 1 | -1;
  /** By how many of the query's sort fields its records arrive in order. */
  readonly depth: number;
}

/** How to answer a query. Between them, the sources hold every match. */
export interface Plan {
  readonly sources: readonly Source[];
  /** The conditions that the server does not apply. */
  readonly remainder: readonly Predicate[];
  /**
   * Dates in text are asked for with a margin of hours, which is no fault of the query. A record that fails this
   * filter lies in that margin, and does not count towards `maxScan`.
   */
  readonly withoutMargin?: Predicate | undefined;
  /** The plan to start again with, if this one reads too many records that it does not return. */
  readonly fallback?: Plan | undefined;
  /** How many that is, if less than `maxScan`. */
  readonly trial?: number;
  /** The limit of each request, where the rules allow no larger one. */
  readonly fixedLimit?: number;
}

const TRIAL_SCAN = 500;

export function makePlan(criteria: Criteria, isIndexed: IsIndexed): Plan {
  const parts = conjuncts(criteria.where);
  const keys = namedKeys(criteria.where);
  if (keys) {
    const source = { ...orient({ axis: ID }, criteria), keys: [...new Set(keys as string[])] };
    const named = parts.find((part) => part.kind === 'in' && part.field === ID);
    return { sources: [source], remainder: parts.filter((part) => part !== named) };
  }
  const sortField = leadingSortField(criteria);
  const sortAxis = sortField === ID || isIndexed(sortField) ? sortField : undefined;
  const choices = choicesFor(parts, isIndexed);
  const best = bestOf(choices, sortAxis);
  const inOrder = choices.find(({ ranges }) => ranges.every(({ axis }) => axis.name === sortAxis?.name));
  const walk = toPlan(inOrder ?? wholeAxis(sortAxis ?? ID), parts, criteria);
  if (!best) return walk;
  const plan = toPlan(best, parts, criteria);
  const canStopEarly = plan.sources.every(({ depth }) => depth === criteria.sort.length);
  if (canStopEarly || best === inOrder || !sortAxis || criteria.limit === Infinity) return plan;
  // The filter's index suits a rare condition and the sort's a common one. Only a short trial of each tells which.
  const inFull = { ...plan, fallback: walk };
  return { ...plan, trial: TRIAL_SCAN, fallback: { ...walk, trial: TRIAL_SCAN, fallback: inFull } };
}

function toPlan({ ranges, covers, nearlyCovers }: Choice, parts: readonly Predicate[], criteria: Criteria): Plan {
  return {
    sources: ranges.map((range) => orient(range, criteria)),
    remainder: parts.filter((part) => !covers.includes(part)),
    withoutMargin: nearlyCovers.length > 0 ? join('and', nearlyCovers) : undefined,
  };
}

/** All the ways to read a query by ranges, the likeliest first. Each comes again backwards, to be sorted here. */
export function everyPlan(criteria: Criteria, indexed: readonly Field[]): Plan[] {
  const parts = conjuncts(criteria.where);
  const sortField = leadingSortField(criteria);
  const narrow = choicesFor(parts, () => true).sort((a, b) => costOf(a, sortField) - costOf(b, sortField));
  const axes = new Map([sortField, ID, ...indexed].map((axis) => [axis.name, axis]));
  const plans = [...narrow, ...[...axes.values()].map(wholeAxis)].map((choice) => toPlan(choice, parts, criteria));
  const reverse = ({ range, direction }: Source): Source => ({ range, direction: direction === 1 ? -1 : 1, depth: 0 });
  return plans.flatMap((plan) => [plan, { ...plan, sources: plan.sources.map(reverse) }]);
}

/** Reads the ids in an index node. The records that they name may not match, or not exist, so all is filtered here. */
export function planOverKeys(criteria: Criteria): Plan {
  const remainder = conjuncts(criteria.where);
  const ranges = bestOf(
    choicesFor(remainder, () => false),
    ID,
  )?.ranges ?? [{ axis: ID }];
  return { sources: ranges.map((range) => orient(range, criteria)), remainder };
}

/** Whether the server applies all of the filter and all of the sort. */
export function isServedWhole({ sources, remainder }: Plan, { sort }: Criteria): boolean {
  return remainder.length === 0 && sources.every(({ depth }) => depth === sort.length);
}

/** The value of each sort field that the filter allows only one value for, or `undefined`. */
export function fixedSortValues({ where, sort }: Criteria): Position {
  return sort.map(({ field }) => {
    for (const part of conjuncts(where)) {
      if (part.kind !== 'in' || field === ID || part.field.name !== field.name) continue;
      // One instant has many texts, and they do not sort alike.
      if (part.values.length === 1 && !comparesInstants(part)) return part.values[0];
    }
    return undefined;
  });
}

function leadingSortField(criteria: Criteria): Field {
  return criteria.sort[fixedSortValues(criteria).indexOf(undefined)]?.field ?? ID;
}

/** Finds the direction in which a range agrees best with the sort. The server breaks ties by key, in that direction. */
function orient(range: Range, criteria: Criteria): Source {
  const fixed = fixedSortValues(criteria);
  const isConstant = isPoint(range) && range.axis !== ID;
  const serverOrder = range.axis === ID || isConstant ? [ID] : [range.axis, ID];
  let direction: 1 | -1 | undefined;
  let depth = 0;
  for (const sort of criteria.sort) {
    const isAxis = sort.field.name === range.axis.name;
    if (fixed[depth] === undefined && !(isAxis && isConstant)) {
      if (sort.field.name !== serverOrder.shift()?.name || (direction ??= sort.direction) !== sort.direction) break;
    }
    depth++;
  }
  return { range, direction: direction ?? 1, depth };
}

/** How many records a plan may read beyond those of the result. */
export function allowanceOf({ trial = Infinity }: Plan, maxScan: number): number {
  return Math.min(trial, maxScan);
}

/** How many of the records that have been downloaded are not among those that a query returns. */
export function wasteOf({ offset, limit }: Criteria, records: number, matches: number): number {
  return records - Math.min(Math.max(matches - offset, 0), limit);
}

/** The sources of a plan and of its fallbacks. */
export function sourcesOf({ sources, fallback }: Plan): readonly Source[] {
  return fallback ? [...sources, ...sourcesOf(fallback)] : sources;
}

/** The fields whose indexes a plan uses. */
export function axesOf(plan: Plan): Field[] {
  const axes = new Map(sourcesOf(plan).map(({ range: { axis } }) => [axis.name, axis]));
  return [...axes.values()].filter((axis) => axis !== ID);
}

type IsIndexed = (field: Field) => boolean;

/** A way to send some of a query's conditions to the server. */
interface Choice {
  readonly ranges: readonly Range[];
  /** The conditions that the ranges apply exactly. */
  readonly covers: readonly Predicate[];
  /** Those on dates in text, which the ranges apply with a margin. */
  readonly nearlyCovers: readonly Predicate[];
}

// Each range is a request of its own.
const MAX_RANGES = 1000;

function wholeAxis(axis: Field): Choice {
  return { ranges: [{ axis }], covers: [], nearlyCovers: [] };
}

/** The ways to send some of the conditions: all those on one axis, or one `or` whose every branch can be sent. */
function choicesFor(parts: readonly Predicate[], isIndexed: IsIndexed): Choice[] {
  const byAxis = new Map<string, Choice>();
  const unions: Choice[] = [];
  for (const part of parts) {
    if (part.kind === 'or') unions.push(...unionFor(part, part.parts, isIndexed));
    const isLoose = part.kind === 'text' || comparesInstants(part);
    const ranges = isLoose ? looseRangesOf(part) : rangesOf(part);
    const axis = ranges?.[0]?.axis;
    if (!ranges || !axis || ranges.length > MAX_RANGES || (axis !== ID && !isIndexed(axis))) continue;
    const earlier = byAxis.get(axis.name) ?? wholeAxis(axis);
    byAxis.set(axis.name, {
      ranges: intersect(earlier.ranges, ranges),
      covers: isLoose ? earlier.covers : [...earlier.covers, part],
      nearlyCovers: comparesInstants(part) ? [...earlier.nearlyCovers, part] : earlier.nearlyCovers,
    });
  }
  return [...byAxis.values(), ...unions];
}

function unionFor(union: Predicate, branches: readonly Predicate[], isIndexed: IsIndexed): Choice[] {
  const ranges: Range[] = [];
  const sent: Predicate[] = [];
  let [isExact, hasMargin] = [true, false];
  for (const parts of branches.map(conjuncts)) {
    const best = bestOf(choicesFor(parts, isIndexed), undefined);
    if (!best || ranges.push(...best.ranges) > MAX_RANGES) return [];
    sent.push(join('and', [...best.covers, ...best.nearlyCovers]));
    isExact &&= best.covers.length === parts.length;
    hasMargin ||= best.nearlyCovers.length > 0;
  }
  const nearlyCovers = hasMargin ? [join('or', sent)] : [];
  return [{ ranges: ranges.filter(hasRoom), covers: isExact ? [union] : [], nearlyCovers }];
}

function bestOf(choices: readonly Choice[], sortAxis: Field | undefined): Choice | undefined {
  return choices.toSorted((a, b) => costOf(a, sortAxis) - costOf(b, sortAxis))[0];
}

/** With no statistics to go by, equality is taken to be the most selective, and then a range that is also the order. */
function costOf({ ranges, nearlyCovers }: Choice, sortAxis: Field | undefined): number {
  if (ranges.every(isPoint)) return ranges.length / (MAX_RANGES + 1);
  if (ranges.every(({ axis }) => axis.name === sortAxis?.name)) return 1;
  // The last range for dates in text is the open one for dates in words, which holds nothing as a rule.
  const telling = nearlyCovers.length > 0 && ranges.length > 1 ? ranges.slice(0, -1) : ranges;
  return telling.some(isOpen) ? 3 : 2;
}

function isOpen({ lower, upper }: Range): boolean {
  return [lower, upper].some((bound) => !bound?.value || Math.abs(bound.value as number) === Number.MAX_VALUE);
}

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
