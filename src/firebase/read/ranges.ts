import type { Query, Reference } from 'firebase-admin/database';
import { ID, type Bound, type Field, type Predicate, type TextTest } from '../../query/criteria.js';
import type { Compare } from '../../query/dialect.js';
import { caseVariants } from '../../query/text.js';
import { compareValues } from '../model/dialect.js';
import { compareKeys, FIRST_KEY, isValidKey } from '../model/keys.js';
import { PLAIN_LAYOUT, type Layout } from '../model/mapping.js';

/** A stretch of one of RTDB's orders: by a child, or by key if the axis is the id. One request serves one range. */
export interface Range {
  readonly axis: Field;
  readonly lower?: Bound | undefined;
  readonly upper?: Bound | undefined;
}

/** A place in a range to go on from. The request includes it, unless it is exclusive. */
export interface Mark {
  readonly value: unknown;
  readonly key?: string | undefined;
  readonly isExclusive?: boolean;
}

const AFTER_ALL_TEXT = '\uffff'.repeat(4);

export function comparerOf({ axis }: Range): Compare {
  return axis === ID ? (a, b) => compareKeys(a as string, b as string) : compareValues;
}

export function isPoint({ lower, upper }: Range): boolean {
  return lower !== undefined && lower.value === upper?.value;
}

/** The ranges of one field that hold just what a predicate matches, if there are such. */
export function rangesOf(predicate: Predicate): Range[] | undefined {
  switch (predicate.kind) {
    case 'in':
      return [...new Set(predicate.values)].map((value) => ({
        axis: predicate.field,
        lower: at(value),
        upper: at(value),
      }));
    case 'range':
      return sendable(bracketed({ axis: predicate.field, lower: predicate.lower, upper: predicate.upper }));
    case 'prefix': {
      const { field: axis, prefix } = predicate;
      // Keys that are integers sort apart from the text that starts the same way.
      if (axis === ID && /^-?\d*$/.test(prefix)) return undefined;
      return sendable(prefixRange(axis, prefix));
    }
    case 'not': {
      const { part } = predicate;
      const meansIsSet = part.kind === 'in' && part.values.every((value) => value === null);
      return meansIsSet ? [{ axis: part.field, lower: { value: null, inclusive: false } }] : undefined;
    }
    default:
      return undefined;
  }
}

function prefixRange(axis: Field, prefix: string): Range {
  return { axis, lower: at(prefix), upper: at(prefix + AFTER_ALL_TEXT) };
}

function at(value: unknown): Bound {
  return { value, inclusive: true };
}

function sendable(range: Range): Range[] | undefined {
  const isKey = (bound: Bound | undefined): boolean => !bound || isValidKey(bound.value as string);
  return range.axis !== ID || (isKey(range.lower) && isKey(range.upper)) ? [range] : undefined;
}

/** Closes the open end of a comparison, which matches values of one type only. */
function bracketed(range: Range): Range {
  const { axis, lower, upper } = range;
  if (axis === ID) return range;
  const type = typeof (lower ?? upper)?.value;
  if (type === 'string') return { axis, lower: lower ?? at(''), upper };
  const [least, greatest] = type === 'number' ? [-Number.MAX_VALUE, Number.MAX_VALUE] : [false, true];
  return { axis, lower: lower ?? at(least), upper: upper ?? at(greatest) };
}

/** What two sets of ranges on one axis have in common. */
export function intersect(these: readonly Range[], those: readonly Range[]): Range[] {
  const overlaps = these.flatMap((a) =>
    those.map((b): Range => {
      const compare = comparerOf(a);
      return {
        axis: a.axis,
        lower: tighter(a.lower, b.lower, compare),
        upper: tighter(a.upper, b.upper, (x, y) => compare(y, x)),
      };
    }),
  );
  return overlaps.filter(hasRoom);
}

function tighter(a: Bound | undefined, b: Bound | undefined, compare: Compare): Bound | undefined {
  if (!a || !b) return a ?? b;
  const order = compare(a.value, b.value);
  return order > 0 || (order === 0 && !a.inclusive) ? a : b;
}

export function hasRoom(range: Range): boolean {
  const { lower, upper } = range;
  if (!lower || !upper) return true;
  const order = comparerOf(range)(lower.value, upper.value);
  return order < 0 || (order === 0 && lower.inclusive && upper.inclusive);
}

/** Whether no child can lie in two of the ranges. */
export function areDisjoint(ranges: readonly Range[]): boolean {
  const [first] = ranges;
  if (!first || ranges.length === 1) return true;
  if (ranges.some(({ axis, lower }) => axis.name !== first.axis.name || !lower)) return false;
  const compare = comparerOf(first);
  const sorted = ranges.toSorted((a, b) => compare(a.lower?.value, b.lower?.value));
  return sorted.slice(1).every(({ lower }, index) => {
    const end = sorted[index]?.upper;
    return end !== undefined && compare(end.value, lower?.value) < 0;
  });
}

type Operand = string | number | boolean | null;

/**
 * The request for the first `limit` children of a range in that direction, from `mark` on.
 *
 * `startAfter` with a key can give a short page, so marks and key bounds are inclusive as a rule, and the caller drops
 * the extra child. Each request has a bound or a limit: the SDK takes a query with neither for a listener to the whole
 * path, and would cancel the other listeners on that path.
 */
export function toQuery(
  ref: Reference,
  range: Range,
  direction: 1 | -1,
  limit: number,
  mark?: Mark,
  layout = PLAIN_LAYOUT,
): Query {
  const { axis, lower, upper } = range;
  const [start, end] = direction === 1 ? [mark, undefined] : [undefined, mark];
  const [from, to] = mark?.isExclusive ? (['startAfter', 'endBefore'] as const) : (['startAt', 'endAt'] as const);
  let query: Query;
  if (axis === ID) {
    query = ref.orderByKey()[start ? from : 'startAt'](((start ?? lower)?.value ?? FIRST_KEY) as string);
    if (end ?? upper) query = query[end ? to : 'endAt']((end ?? upper)?.value as string);
  } else if (isPoint(range) && !mark) {
    query = orderedBy(ref, axis, layout).equalTo(lower?.value as Operand);
  } else {
    query = orderedBy(ref, axis, layout);
    if (start) query = query[from](start.value as Operand, start.key);
    else if (lower?.inclusive === false) query = query.startAfter(lower.value as Operand);
    else if (lower ?? limit === Infinity) query = query.startAt((lower?.value ?? null) as Operand);
    if (end) query = query[to](end.value as Operand, end.key);
    else if (upper) query = query[upper.inclusive ? 'endAt' : 'endBefore'](upper.value as Operand);
  }
  if (limit === Infinity) return query;
  const count = Math.min(limit, 2 ** 31 - 1);
  return direction === 1 ? query.limitToFirst(count) : query.limitToLast(count);
}

export function orderedBy(ref: Reference, axis: Field, layout: Layout): Query {
  const path = layout.storedPath(axis.path);
  return path.length === 0 ? ref.orderByValue() : ref.orderByChild(path.join('/'));
}

/** No time zone is further from UTC. */
const ZONE_MARGIN = 14 * 3600_000;
/** Each is a request of its own. */
const MAX_SPELLINGS = 32;
const MAX_PREFIX_LETTERS = 64;

/** Whether a test is of an `'isoDate'`, whose operands are the only ones to stay `Date`s. */
export function comparesInstants(test: Predicate): boolean {
  if (test.kind === 'in') return test.values.some((value) => value instanceof Date);
  return test.kind === 'range' && (test.lower ?? test.upper)?.value instanceof Date;
}

/** Ranges that hold what a test matches and more, for the tests that no ranges hold exactly. */
export function looseRangesOf(test: Predicate): Range[] | undefined {
  if (test.kind === 'text') return spellingRanges(test);
  if (test.kind === 'range') return dayRanges(test.field, [[test.lower?.value, test.upper?.value]]);
  if (test.kind !== 'in') return undefined;
  const dates = test.values.filter((value) => value instanceof Date).sort((a, b) => a.getTime() - b.getTime());
  const absent = test.values.includes(null) ? [{ axis: test.field, lower: at(null), upper: at(null) }] : [];
  return [
    ...absent,
    ...dayRanges(
      test.field,
      dates.map((date) => [date, date]),
    ),
  ];
}

/**
 * One instant has many texts: "2016-12-09", "2016-12-09T00:00:00Z", "2016-12-08T19:00-05:00". They all start with a day
 * that is near it, so whole days are asked for. `spans` are in order.
 */
function dayRanges(axis: Field, spans: readonly (readonly [from: unknown, to: unknown])[]): Range[] {
  const ranges: { axis: Field; lower: Bound; upper: Bound | undefined }[] = [];
  for (const [from, to] of spans) {
    const [firstDay = '', lastDay] = [dayOf(from, -ZONE_MARGIN), dayOf(to, ZONE_MARGIN)];
    if (firstDay === '' && lastDay === undefined) return [{ axis, lower: at('') }];
    const upper = lastDay === undefined ? undefined : prefixRange(axis, lastDay).upper;
    const last = ranges.at(-1);
    if (last && (!last.upper || firstDay <= (last.upper.value as string))) last.upper = upper;
    else ranges.push({ axis, lower: at(firstDay), upper });
  }
  // Dates such as "Fri, 09 Dec 2016" sort after all digits, and in no useful order.
  return ranges.at(-1)?.upper ? [...ranges, { axis, lower: at('A') }] : ranges;
}

/** `undefined` for an open end, and for a year that has no four digits. */
function dayOf(date: unknown, shift: number): string | undefined {
  const shifted = new Date(date instanceof Date ? date.getTime() + shift : NaN);
  const year = shifted.getUTCFullYear();
  return year >= 0 && year <= 9999 ? shifted.toISOString().slice(0, 10) : undefined;
}

/** A range for each way to write the first letters of the texts in upper and lower case. */
function spellingRanges({ field, extent, texts, ignoresCase }: TextTest): Range[] | undefined {
  if (field === ID || extent === 'anywhere' || !ignoresCase) return undefined;
  const prefixes = new Set(texts.flatMap((text) => spellings(text, MAX_SPELLINGS / texts.length)));
  if (prefixes.has('')) return undefined;
  return [...prefixes].map((prefix) => prefixRange(field, prefix));
}

/** Goes letter by letter for as long as the spellings are at most `most`. */
function spellings(text: string, most: number): string[] {
  let prefixes = [''];
  for (const letter of [...text].slice(0, MAX_PREFIX_LETTERS)) {
    const variants = caseVariants(letter);
    if (prefixes.length > 1 && variants.length > 1 && prefixes.length * variants.length > most) break;
    prefixes = prefixes.flatMap((prefix) => variants.map((variant) => prefix + variant));
  }
  return prefixes;
}
