import { Filter, Operator, type ElementCondition, type Where } from './conditions.js';
import type { Comparable, Scalar } from './paths.js';

/** Matches values of the operand's type that are greater than it. */
export function gt<Value extends Comparable>(value: Value): Operator<Value> {
  return new Operator('gt', value);
}

/** Matches values of the operand's type that are greater than or equal to it. */
export function gte<Value extends Comparable>(value: Value): Operator<Value> {
  return new Operator('gte', value);
}

/** Matches values of the operand's type that are less than it. */
export function lt<Value extends Comparable>(value: Value): Operator<Value> {
  return new Operator('lt', value);
}

/** Matches values of the operand's type that are less than or equal to it. */
export function lte<Value extends Comparable>(value: Value): Operator<Value> {
  return new Operator('lte', value);
}

/** Matches values from `low` to `high`, both included. */
export function between<Value extends Comparable>(low: Value, high: Value): Operator<Value> {
  return new Operator('between', low, high);
}

/** Matches anything but the value, absent fields included. `not(null)` means "is set". */
export function not<Value extends Scalar>(value: Value): Operator<Value>;
/** Matches whatever another operator does not, absent fields included. */
export function not<Value>(operator: Operator<Value>): Operator<Value>;
export function not(condition: unknown): Operator<unknown> {
  return new Operator('not', condition);
}

/** Matches any of the values. An empty list matches nothing. */
export function oneOf<const Value extends Scalar>(values: readonly Value[]): Operator<Value> {
  return new Operator('oneOf', values);
}

/** Matches whatever {@link oneOf} does not. */
export function noneOf<const Value extends Scalar>(values: readonly Value[]): Operator<Value> {
  return new Operator('noneOf', values);
}

/** Matches strings that begin with `prefix`, which is plain, case-sensitive text and never a pattern. */
export function startsWith(prefix: string): Operator<{ readonly prefix: string }> {
  return new Operator('startsWith', prefix);
}

/** Matches arrays that hold `element`. */
export function contains<Element extends Comparable>(element: Element): Operator<{ readonly element: Element }> {
  return new Operator('contains', element);
}

/** Matches strings that hold `text`, which is plain, case-sensitive text and never a pattern. */
export function containsText(text: string): Operator<{ readonly prefix: string }> {
  return new Operator('containsText', text);
}

/**
 * Matches a string, `oneOf`, `startsWith` or `containsText` in any letter case, beyond ASCII too.
 *
 * @example
 * posts.find({ where: { title: ignoringCase(containsText('über')) } });
 */
export function ignoringCase(
  condition: string | Operator<string | null | { readonly prefix: string }>,
): Operator<{ readonly prefix: string }> {
  return new Operator('ignoringCase', condition);
}

/**
 * Matches arrays with an element that passes an operator, or a filter of that element's fields.
 *
 * @example
 * posts.find({ where: { tags: some(startsWith('news/')) } });
 */
export function some<Element = never>(
  condition: NoInfer<ElementCondition<Element>>,
): Operator<{ readonly element: Element }> {
  return new Operator('some', condition);
}

/** Matches arrays by their length. An absent array has length 0. */
export function hasLength(length: number | Operator<number>): Operator<{ readonly element: never }> {
  return new Operator('hasLength', length);
}

/**
 * No condition if `value` is `undefined`, as if the field were left out. Otherwise equality.
 *
 * @example
 * const search = (origin?: string, least?: number) =>
 *   flights.find({ where: { origin: ifSet(origin), delay: ifSet(least, gte) } });
 */
export function ifSet<Value extends Scalar = never>(value: Value | undefined): Operator<Value>;
/** No condition if `value` is `undefined`. Otherwise `operator(value)`. */
export function ifSet<Value, Matched>(
  value: Value | undefined,
  operator: (value: Value) => Operator<Matched>,
): Operator<Matched>;
export function ifSet(value: unknown, operator?: (value: unknown) => unknown): Operator<unknown> {
  return value === undefined ? new Operator('ifSet') : new Operator('ifSet', operator ? operator(value) : value);
}

/**
 * Matches records that pass every filter.
 *
 * @example
 * flights.find({ where: and({ delay: gt(10) }, { delay: not(60) }) });
 */
export function and<T = object>(...filters: NoInfer<Where<T>>[]): Filter<T> {
  return new Filter('and', filters);
}

/**
 * Matches records that pass at least one filter.
 *
 * @example
 * flights.find({ where: or({ origin: 'SFO' }, { destination: 'SFO' }) });
 */
export function or<T = object>(...filters: NoInfer<Where<T>>[]): Filter<T> {
  return new Filter('or', filters);
}

/** Matches every record, on purpose. `updateMany` and `deleteMany` refuse a filter that is merely empty. */
export function everything(): Filter<unknown> {
  return new Filter('everything', []);
}
