import { shorten } from '../../base/fault.js';
import { isList, isPlainObject, type Fields } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Field } from '../../query/criteria.js';
import type { Dialect } from '../../query/dialect.js';
import type { Declaration } from './declarations.js';
import { compareKeys, isArrayIndex, isPushKey } from './keys.js';

const RANKS: Partial<Record<string, number>> = { undefined: 0, boolean: 1, number: 2, string: 3 };
const OBJECT_RANK = 4;
const MAX_MISSING_ELEMENTS = 50;

function rank(value: unknown): number {
  return value === null ? 0 : (RANKS[typeof value] ?? OBJECT_RANK);
}

export function isObject(value: unknown): boolean {
  return rank(value) === OBJECT_RANK;
}

/** RTDB's order: null, false, true, numbers, strings by UTF-16 code unit, then objects, which all tie. */
export function compareValues(a: unknown, b: unknown): number {
  const type = rank(a);
  if (type !== rank(b)) return type - rank(b);
  if (a === b || type === 0 || type === OBJECT_RANK) return 0;
  return (a as number) < (b as number) ? -1 : 1;
}

/** `subject` names the repository in a warning. */
export function rtdbDialect(declared: Declaration, subject: string): Dialect {
  return {
    compare: (a, b) => (a instanceof Date || b instanceof Date ? compareInstants(a, b) : compareValues(a, b)),
    compareKeys: (a, b) => compareKeys(a as string, b as string),
    sameType: (value, operand) =>
      operand instanceof Date ? instantOf(value) > -Infinity : rank(value) === rank(operand),
    elementsOf(value, field) {
      const { kind } = declared.at(field.path);
      if (!isObject(value) || kind === 'map') return [];
      if (isDenseList(value)) return value;
      if (kind === 'list') return elementsOf(value);
      const elements = guessElements(value as Fields);
      if (elements) warnOfGuess(value as Fields, field, subject);
      return elements ?? [];
    },
    sortValue: (value) => (isObject(value) ? {} : (value ?? null)),
    pack: (position) => Buffer.from(JSON.stringify(position)),
    unpack(bytes) {
      const position: unknown = JSON.parse(bytes.toString());
      if (isList(position) && typeof position.at(-1) === 'string') return position;
      throw new TypeError('Not a position');
    },
  };
}

/** The operand of a filter on an `'isoDate'` is a `Date`, and stored text is compared with it by its instant. */
function compareInstants(a: unknown, b: unknown): number {
  return instantOf(a) - instantOf(b);
}

/** What is no date comes before every date. */
function instantOf(value: unknown): number {
  const instant = value instanceof Date ? value.getTime() : typeof value === 'string' ? Date.parse(value) : NaN;
  return Number.isNaN(instant) ? -Infinity : instant;
}

/**
 * RTDB stores a list that `push()` has filled, or an array that has lost an element, exactly as it stores a map with such
 * keys. This gives the elements of such an object, and none if its numbers are too large to be what is left of an array.
 * It gives `undefined` for what is surely a map: one with other keys, or with flags as in `{ 1: true, 3: true }`.
 */
export function guessElements(value: Fields): unknown[] | undefined {
  const children = elementsOf(value);
  if (isPushed(value)) return children;
  const keys = Object.keys(value);
  if (!keys.every(isArrayIndex) || children.some((child) => typeof child === 'boolean')) return undefined;
  return keys.every((key) => Number(key) < 2 * children.length + MAX_MISSING_ELEMENTS) ? children : [];
}

export function isPushed(value: Fields): boolean {
  const keys = Object.keys(value).filter((key) => !isArrayIndex(key));
  return keys.length > 0 && keys.every(isPushKey) && !Object.values(value).some((child) => typeof child === 'boolean');
}

/** The elements of a stored list, without the gaps that other clients have left in it. */
export function elementsOf(list: unknown): unknown[] {
  return Object.values(list as Fields).filter((element) => element !== null);
}

function warnOfGuess(value: Fields, { name }: Field, subject: string): void {
  const doubt = isPushed(value)
    ? 'has push keys, and may be a list or a map'
    : 'has numbers for keys, and may be an array with gaps or a map';
  warnOnce(
    'LIVEREPO_LIST_OR_MAP',
    subject,
    `"${shorten(name)}" ${doubt}. Declare it in "fields" as 'list' or 'map'`,
    name,
  );
}

/** The SDK makes an array, with holes, of any object whose keys are mostly small integers. */
export function isDenseList(value: unknown): value is unknown[] {
  return isList(value) && Object.keys(value).length === value.length && !value.includes(null);
}

/** Whether RTDB would give this object back as an array. */
export function looksLikeList(value: unknown): boolean {
  if (!isPlainObject(value) || !Object.hasOwn(value, '0')) return false;
  return Object.keys(value).every((key, index) => key === String(index));
}
