import { ID, type Bound, type Field, type Predicate, type TextTest } from '../../query/criteria.js';
import { caseVariants } from '../../query/text.js';
import { at, prefixRange, type Range } from './ranges.js';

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
