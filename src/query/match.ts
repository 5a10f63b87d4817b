import { bisect, type Fields } from '../base/values.js';
import { cannotMatchNative, isTest, type ArrayTest, type Bound, type Predicate, type Test } from './criteria.js';
import { comparerFor, storedValue, type Compare, type Dialect, type Entry } from './dialect.js';
import { compileTextTest } from './text.js';

export type Matcher = (entry: Entry) => boolean;

export function compileMatcher(predicate: Predicate, dialect: Dialect): Matcher {
  return combineMatchers(predicate, (test) => {
    const passes = compileTest(test, dialect);
    return (entry) => passes(storedValue(entry, test.field));
  });
}

/** Joins the matchers of a predicate's tests by its `and`, `or` and `not`. */
export function combineMatchers(predicate: Predicate, matcherFor: (test: Test) => Matcher): Matcher {
  if (isTest(predicate)) return matcherFor(predicate);
  if (predicate.kind === 'native') throw cannotMatchNative();
  if (predicate.kind === 'not') {
    const matches = combineMatchers(predicate.part, matcherFor);
    return (entry) => !matches(entry);
  }
  const parts = predicate.parts.map((part) => combineMatchers(part, matcherFor));
  if (predicate.kind === 'and') return (entry) => parts.every((matches) => matches(entry));
  return (entry) => parts.some((matches) => matches(entry));
}

function compileTest(test: Test, dialect: Dialect): (value: unknown) => boolean {
  const compare = comparerFor(dialect, test.field);
  switch (test.kind) {
    case 'in': {
      const sorted = test.values.toSorted(compare);
      return (value) => {
        const index = bisect(sorted, (candidate) => compare(candidate, value) < 0);
        return index < sorted.length && compare(sorted[index], value) === 0;
      };
    }
    case 'range': {
      const operand = (test.lower ?? test.upper)?.value;
      return (value) => dialect.sameType(value, operand) && isWithin(value, test, compare);
    }
    case 'prefix':
      return (value) => typeof value === 'string' && value.startsWith(test.prefix);
    case 'contains':
      return (value) => dialect.elementsOf(value, test.field).some((element) => compare(element, test.value) === 0);
    case 'text':
      return compileTextTest(test);
    case 'some': {
      const matches = compileInner(test, dialect);
      return (value) => dialect.elementsOf(value, test.field).some(matches);
    }
    case 'length': {
      const matches = compileInner(test, dialect);
      return (value) => matches(dialect.elementsOf(value, test.field).length);
    }
  }
}

/** The dialect is asked about an array inside an element by its whole path, with `*` for the element. */
function compileInner({ field: outer, where }: ArrayTest, dialect: Dialect): (value: unknown) => boolean {
  const matches = compileMatcher(where, {
    ...dialect,
    elementsOf(value, field) {
      const path = [...outer.path, '*', ...field.path];
      return dialect.elementsOf(value, { name: path.join('.'), path });
    },
  });
  return (value) => matches({ id: '', key: '', data: value as Fields });
}

export function isWithin(
  value: unknown,
  { lower, upper }: { lower?: Bound; upper?: Bound },
  compare: Compare,
): boolean {
  if (lower && !isInside(compare(value, lower.value), lower)) return false;
  return !upper || isInside(compare(upper.value, value), upper);
}

function isInside(distance: number, bound: Bound): boolean {
  return distance > 0 || (distance === 0 && bound.inclusive);
}
