import { describe, Fault, invalid } from '../../base/fault.js';
import { childOf, idText, isList, type Fields, type Path } from '../../base/values.js';
import { ID, mapOperands, mapTests, nativesOf } from '../../query/criteria.js';
import type { Bound, Criteria, Field, Predicate, Test } from '../../query/criteria.js';
import type { Dialect } from '../../query/dialect.js';
import { combineMatchers, compileMatcher, type Matcher } from '../../query/match.js';
import type { Declaration } from './declarations.js';
import { elementsOf, isObject } from './dialect.js';
import { undeclared } from './encode.js';
import { isArrayIndex, isValidKey } from './keys.js';
import type { Mapping } from './mapping.js';
import { noticeMisreading } from './undeclared.js';

/** How the operands of a test of the id become keys. */
interface Keys {
  keyOf(id: string): string;
  identify(id: string): { readonly key: unknown } | undefined;
}

/** Refuses what could never match, and turns operands into stored values. */
export function prepareCriteria(criteria: Criteria, mapping: Mapping, keys: Keys): Criteria {
  if (nativesOf(criteria.where).length > 0)
    throw new Fault(
      'unsupported',
      "native() is a filter in MongoDB's language. On RTDB, use the operators of liverepo",
    );
  for (const { field } of criteria.sort) if (field !== ID) checkField(field, mapping);
  const where = mapTests(criteria.where, (test) => {
    if (test.field === ID) return prepareIdTest(test, keys);
    checkField(test.field, mapping);
    return prepareTest(test, mapping.declared, []);
  });
  return { ...criteria, where };
}

export function checkField(field: Field, { layout }: Mapping): void {
  checkKeys(field.path);
  layout.storedPath(field.path);
}

function checkKeys(path: Path): void {
  if (path.every(isValidKey)) return;
  throw invalid(path.join('.'), 'cannot be a field on RTDB, whose keys have no # $ [ ] or /');
}

function prepareIdTest(test: Test, keys: Keys): Predicate {
  if (test.kind === 'prefix') return { ...test, prefix: keys.keyOf(test.prefix) };
  return mapOperands(test, (id) => (test.kind === 'in' ? keys.identify(id as string)?.key : keys.keyOf(id as string)));
}

/** `base` leads to the array element that the test is about, if it is inside `some`. */
function prepareTest(test: Test, root: Declaration, base: Path): Predicate {
  const path = [...base, ...test.field.path];
  const declared = root.at(path);
  checkKeys(path);
  checkListsOnTheWay(path, base.length, root);
  switch (test.kind) {
    case 'some':
      checkMayBeList(path, declared);
      return { ...test, where: mapTests(test.where, (inner) => prepareTest(inner, root, [...path, '*'])) };
    case 'length':
      checkMayBeList(path, declared);
      return {
        ...test,
        where: mapTests(test.where, (inner) => mapOperands(inner, (n) => toJsonOperand(n, path.join('.')))),
      };
    case 'contains':
      return mapOperands(test, (operand) => toStoredOperand(operand, [...path, '*'], declared.element));
    case 'prefix':
    case 'text':
      toStoredOperand('', path, declared);
      return test;
    default: {
      const stored = mapOperands(test, (operand) => toStoredOperand(operand, path, declared));
      return declared.kind === 'date' ? withFractions(stored) : stored;
    }
  }
}

function checkListsOnTheWay(path: Path, start: number, root: Declaration): void {
  const list = listWithNoIndex(path, start, root);
  if (!list) return;
  const wayOut = `Use { '${list.join('.')}': some({ '${path.slice(list.length).join('.')}': … }) }`;
  throw invalid(path.join('.'), `leads into a list, and names no element of it. ${wayOut}`);
}

/** The first list, from the depth `start` on, that a path enters by something other than an index. */
export function listWithNoIndex(path: Path, start: number, root: Declaration): Path | undefined {
  const depth = path.findIndex(
    (key, at) => at >= start && !isArrayIndex(key) && root.at(path.slice(0, at)).kind === 'list',
  );
  return depth < 0 ? undefined : path.slice(0, depth);
}

/**
 * Clients such as iOS store times with a fraction of a millisecond, which a `Date` cuts off. A stored 5.5 reads as 5, so
 * it must pass `lte(5)` and fail `gt(5)`. Before 1970 the fraction lies on the other side.
 */
function withFractions(range: Predicate): Predicate {
  if (range.kind !== 'range') return range;
  const beyond = (bound: Bound | undefined, step: 1 | -1): Bound | undefined =>
    bound && (bound.value as number) * step >= 0
      ? { value: (bound.value as number) + step, inclusive: !bound.inclusive }
      : bound;
  const { lower, upper } = range;
  return {
    ...range,
    lower: beyond(lower, lower?.inclusive ? -1 : 1),
    upper: beyond(upper, upper?.inclusive ? 1 : -1),
  };
}

function checkMayBeList(path: Path, { kind = 'list' }: Declaration): void {
  if (kind !== 'list')
    throw invalid(path.join('.'), `is declared as '${kind}', and some() and hasLength() need a list`);
}

/** The operand of an `'isoDate'` stays a `Date`, since many texts stand for one instant. The dialect compares them. */
function toStoredOperand(operand: unknown, path: Path, { kind, isDate }: Declaration): unknown {
  if (operand === null) return null;
  const name = path.join('.');
  if (kind === 'list') throw invalid(name, 'is a list, and never equals one value. Use contains() or some()');
  if (operand instanceof Date) {
    if (!isDate) throw undeclared(path, 'is compared with a Date, which JSON cannot hold', 'date');
    return kind === 'date' ? operand.getTime() : operand;
  }
  if (isDate) throw invalid(name, `holds dates, and cannot be compared with ${describe(operand)}. Use a Date`);
  if (kind === 'map')
    throw invalid(name, `is a map, and never equals one value. Name a key of it, as in '${name}.key'`);
  return toJsonOperand(operand, name);
}

/** Code that serves both databases may hold MongoDB's values. */
function toJsonOperand(operand: unknown, name: string): unknown {
  const isSmall = typeof operand === 'bigint' && Number.isSafeInteger(Number(operand));
  const value = isSmall ? Number(operand) : idText(operand);
  if (typeof value !== 'bigint' && typeof value !== 'object') return value;
  throw invalid(name, `is compared with ${describe(value)} that JSON cannot hold. Use a string or a number`);
}

/** The common matcher, but for the two tests that would give another answer on what is stored than on what is shown. */
export function matcherOf(where: Predicate, dialect: Dialect, declared: Declaration, subject: string): Matcher {
  return combineMatchers(where, (test) => {
    const matches = testMatcher(test, dialect, declared);
    const [first = ''] = test.field.path;
    if (test.field === ID) return matches;
    return (entry) => {
      if (isObject(childOf(entry.data, first))) noticeMisreading(entry.data, test, declared, subject);
      return matches(entry);
    };
  });
}

function testMatcher(test: Test, dialect: Dialect, declared: Declaration): Matcher {
  const matches = compileMatcher(test, dialect);
  // The escaped key "a%2Ecom" holds the text "Ecom", and its id does not.
  if (test.field === ID) return test.kind === 'text' ? (entry) => matches({ ...entry, key: entry.id }) : matches;
  const { path } = test.field;
  const mayEnterList = test.kind === 'some' && declared.at(path).element.children.size > 0;
  if (!declared.listAbove(path) && !mayEnterList) return matches;
  return (entry) => matches({ ...entry, data: withoutGaps(entry.data, path, declared) });
}

/**
 * The field that a path starts in, with each declared list as a reader sees it. "items.0" is the first element that is
 * left, which may be stored under "3" or under a push key.
 */
export function withoutGaps(data: Fields, [field = '']: Path, declared: Declaration): Fields {
  return { [field]: closeGaps(childOf(data, field), declared.child(field)) };
}

function closeGaps(stored: unknown, declared: Declaration): unknown {
  if (!isObject(stored) || (declared.kind !== 'list' && declared.children.size === 0)) return stored;
  const shown = declared.kind === 'list' ? elementsOf(stored) : (stored as Fields);
  const close = (child: unknown, key: string | number): unknown => closeGaps(child, declared.child(`${key}`));
  if (isList(shown)) return shown.map(close);
  return Object.fromEntries(Object.entries(shown).map(([key, child]) => [key, close(child, key)]));
}
