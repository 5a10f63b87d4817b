import { conjuncts, ID, join, type Field, type Predicate } from '../../query/criteria.js';
import { comparesInstants, looseRangesOf } from './loose-ranges.js';
import { hasRoom, intersect, isPoint, rangesOf, type Range } from './ranges.js';

export type IsIndexed = (field: Field) => boolean;

/** A way to send some of a query's conditions to the server. */
export interface Choice {
  readonly ranges: readonly Range[];
  /** The conditions that the ranges apply exactly. */
  readonly covers: readonly Predicate[];
  /** Those on dates in text, which the ranges apply with a margin. */
  readonly nearlyCovers: readonly Predicate[];
}

// Each range is a request of its own.
const MAX_RANGES = 1000;

export function wholeAxis(axis: Field): Choice {
  return { ranges: [{ axis }], covers: [], nearlyCovers: [] };
}

/** The ways to send some of the conditions: all those on one axis, or one `or` whose every branch can be sent. */
export function choicesFor(parts: readonly Predicate[], isIndexed: IsIndexed): Choice[] {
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

/** With no statistics to go by, equality is taken to be the most selective, and then a range that is also the order. */
export function bestOf(choices: readonly Choice[], sortAxis: Field | undefined): Choice | undefined {
  const cost = ({ ranges, nearlyCovers }: Choice): number => {
    if (ranges.every(isPoint)) return ranges.length / (MAX_RANGES + 1);
    if (ranges.every(({ axis }) => axis.name === sortAxis?.name)) return 1;
    // The last range for dates in text is the open one for dates in words, which holds nothing as a rule.
    const telling = nearlyCovers.length > 0 && ranges.length > 1 ? ranges.slice(0, -1) : ranges;
    return telling.some(isOpen) ? 3 : 2;
  };
  return choices.toSorted((a, b) => cost(a) - cost(b))[0];
}

function isOpen({ lower, upper }: Range): boolean {
  return [lower, upper].some((bound) => !bound?.value || Math.abs(bound.value as number) === Number.MAX_VALUE);
}
