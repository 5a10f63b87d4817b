import { isList, isPlainObject, type Fields, type Path } from '../../base/values.js';
import { conjuncts, ID, isIndex, isTest, nativeInSome, RANK } from '../../query/criteria.js';
import type { Bound, Criteria, Field, Position, Predicate, Sort, Test } from '../../query/criteria.js';
import { isSearch } from '../../query/native.js';
import { patternsOf, PREFIX_IN_PATTERN } from '../../query/text.js';
import { CastFilter } from '../connection/schema-internals.js';
import { rankOf, RANKS, TYPES_BY_RANK } from './dialect.js';
import type { Place } from './layout.js';
import type { Operands } from './operands.js';

const NOTHING = { _id: { $in: [] } };

/** What the server calls a field of prepared criteria. */
export function nameOf(field: Field): string {
  return field === ID ? '_id' : field.path.join('.');
}

export function toSort(sort: readonly Sort[]): Map<string, 1 | -1> {
  return new Map(sort.filter(({ field }) => field !== RANK).map(({ field, direction }) => [nameOf(field), direction]));
}

/** The filters with `$text` or `$near` in them, each with the predicate that it stands for. */
const searches = new WeakMap<object, Predicate>();

/** Callers repeat a condition to keep it from the hooks. A search is kept once, since the server refuses a second. */
export function allOf(filters: readonly Fields[]): Fields {
  const parts = filters.filter((filter) => Object.keys(filter).length > 0);
  if (parts.length < 2) return parts[0] ?? {};
  const seen: unknown[] = [];
  return mapSearches({ $and: parts }, (search) => {
    if (seen.includes(searches.get(search))) return {};
    seen.push(searches.get(search));
    return search;
  });
}

/** The same filter under two `$nor`, where a router does not look. A search cannot go there, and stays beside them. */
export function underNor(filter: Fields): Fields {
  if (Object.keys(filter).length === 0) return filter;
  const $and: Fields[] = [];
  const rest = mapSearches(filter, (search) => ($and.push(search), {}));
  return { $nor: [{ $nor: [rest] }], ...($and.length > 0 && { $and }) };
}

/** Replaces each search that a match must pass. A filter in which none changes is given as it is. */
function mapSearches(filter: Fields, map: (search: Fields) => Fields): Fields {
  if (searches.has(filter)) return map(filter);
  const parts = (filter instanceof CastFilter ? [filter.toBSON()] : filter.$and) as Fields[] | undefined;
  if (!isList(parts)) return filter;
  const mapped = parts.map((part) => (typeof part === 'object' && part !== null ? mapSearches(part, map) : part));
  return mapped.every((part, index) => part === parts[index]) ? filter : { ...filter, $and: mapped };
}

function anyOf(filters: readonly Fields[]): Fields {
  return filters.length > 1 ? { $or: filters } : (filters[0] ?? NOTHING);
}

/** The MongoDB filter for a prepared query. It matches exactly what the local matcher does. */
export function toFilter(
  { where, sort, after }: Pick<Criteria, 'where' | 'sort' | 'after'>,
  operands: Operands,
): Fields {
  return allOf([translate(where, operands), after ? sortsAfter(sort, after, operands) : {}]);
}

function translate(predicate: Predicate, operands: Operands): Fields {
  if (isTest(predicate)) return translateTest(predicate, operands);
  if (predicate.kind === 'not') return { $nor: [translate(predicate.part, operands)] };
  if (predicate.kind === 'and') return allOf(predicate.parts.map((part) => translate(part, operands)));
  // One level down, no key of a native filter can take the place of another condition, however filters are merged.
  const filter =
    predicate.kind === 'native'
      ? { $and: [predicate.filter] }
      : anyOf(predicate.parts.map((part) => translate(part, operands)));
  if (isSearch(predicate)) searches.set(filter, predicate);
  return filter;
}

function translateTest(test: Test, operands: Operands): Fields {
  const { field, kind } = test;
  const places = field === ID ? [] : operands.placesOf(field);
  const outgrowsPattern = kind === 'prefix' && test.prefix.length > PREFIX_IN_PATTERN;
  // The expression decides. The condition beside it only lets the server use an index.
  if (kind === 'some' || kind === 'length' || outgrowsPattern || indexesArray(field, places))
    return allOf([matchesAbsent(test) ? {} : inQueryLanguage(test), { $expr: toExpression(test) }]);

  // The server looks into any array on the path, and we do not. So where one may lie, the filter rules it out.
  const arrays = places.map((place, depth) => {
    return mayBeArray(place) ? [{ [field.path.slice(0, depth + 1).join('.')]: { $type: 'array' } }] : [];
  });
  const onTheWay = arrays.slice(0, -1).flat();
  const ruledOut = kind === 'contains' ? onTheWay : arrays.flat();
  const exact = ruledOut.length > 0 ? { ...inQueryLanguage(test), $nor: ruledOut } : inQueryLanguage(test);
  return matchesAbsent(test) ? anyOf([exact, ...onTheWay]) : exact;
}

function mayBeArray({ kind }: Place): boolean {
  return kind === 'mixed' || kind === 'array';
}

/** Whether a numeric step of the path may be the index of an element. */
function indexesArray({ path }: Field, places: readonly Place[]): boolean {
  return places.some((place, depth) => mayBeArray(place) && isIndex(path[depth + 1] ?? ''));
}

function matchesAbsent(test: Test): boolean {
  return test.kind === 'in' && test.values.includes(null);
}

function inQueryLanguage(test: Test): Fields {
  const conditions = conditionsOf(test);
  return conditions ? anyOf(conditions.map((condition) => ({ [nameOf(test.field)]: condition }))) : {};
}

/** Conditions of which a value that passes the test meets one. `undefined` if the query language has none. */
function conditionsOf(test: Test): unknown[] | undefined {
  switch (test.kind) {
    case 'in':
    case 'range':
      return [conditionOf(test)];
    case 'prefix':
    case 'text':
      return patternsOf(test).map(($regex) => ({ $regex }));
    case 'contains':
      return [{ $elemMatch: { $eq: test.value } }];
    case 'some': {
      const $elemMatch = conditionOfElement(test.where);
      return $elemMatch && [{ $elemMatch }];
    }
    case 'length':
      return undefined;
  }
}

/** What every element that matches `where` also meets. `$elemMatch` tests either the element or its fields. */
function conditionOfElement(where: Predicate): Fields | undefined {
  const tests = conjuncts(where)
    .filter(isTest)
    .filter((test) => !matchesAbsent(test) && !test.field.path.some(isIndex));
  const ofFields = allOf(tests.filter(({ field }) => field.path.length > 0).map(inQueryLanguage));
  if (Object.keys(ofFields).length > 0) return ofFields;
  const itself = tests.find(({ field }) => field.path.length === 0);
  const conditions = itself && conditionsOf(itself);
  if (conditions?.length !== 1) return undefined;
  return isPlainObject(conditions[0]) ? conditions[0] : { $eq: conditions[0] };
}

/** A single value is left bare, which is what middleware expects to find, unless the server could take it for operators. */
export function conditionOf(test: Extract<Test, { kind: 'in' | 'range' }>): unknown {
  if (test.kind === 'in')
    return test.values.length === 1 && rankOf(test.values[0]) !== RANKS.object ? test.values[0] : { $in: test.values };
  const { lower, upper } = test;
  return {
    ...(lower && { [lower.inclusive ? '$gte' : '$gt']: lower.value }),
    ...(upper && { [upper.inclusive ? '$lte' : '$lt']: upper.value }),
  };
}

function sortsAfter(sort: readonly Sort[], after: Position, operands: Operands): Fields {
  const steps = sort.map(({ field, direction }, index) => {
    const value = after[index];
    if (indexesArray(field, operands.placesOf(field))) {
      const later = compared(field.path, direction === 1 ? '$gt' : '$lt', value);
      return { tied: compared(field.path, '$eq', value), later: [later] };
    }
    const tied = rankOf(value) === RANKS.lowest ? { $in: [value, []] } : { $eq: value };
    const later = beyond(value, direction, field, mayBeArray(operands.placeOf(field)));
    return { tied: { [nameOf(field)]: tied }, later: later.map((condition) => ({ [nameOf(field)]: condition })) };
  });
  const tiedBefore = (index: number): Fields[] => steps.slice(0, index).map(({ tied }) => tied);
  return anyOf(steps.flatMap(({ later }, index) => later.map((filter) => allOf([...tiedBefore(index), filter]))));
}

/** Conditions for the values that sort after one. `$gt` and `$lt` alone stop at the end of its type. */
function beyond(value: unknown, direction: 1 | -1, field: Field, takesArrays: boolean): Fields[] {
  const rank = rankOf(value);
  const emptyArray = takesArrays ? [{ $eq: [] }] : [];
  if (rank === RANKS.lowest) return direction === 1 ? [{ $nin: [value, []] }] : [];
  if (rank === RANKS.null) return direction === 1 ? [takesArrays ? { $nin: [null, []] } : { $ne: null }] : emptyArray;
  const types = (direction === 1 ? TYPES_BY_RANK.slice(rank + 1) : TYPES_BY_RANK.slice(0, rank)).flat();
  const scalarTypes = types.filter((type) => type !== 'array');
  const otherTypes = scalarTypes.length > 0 ? [{ $type: scalarTypes }] : [];
  if (direction === 1) return [Number.isNaN(value) ? { $gte: -Infinity } : { $gt: value }, ...otherTypes];
  const followsNumbers = rank === RANKS.number && !Number.isNaN(value) ? [{ $eq: NaN }] : [];
  return [{ $lt: value }, ...followsNumbers, ...otherTypes, ...(field === ID ? [] : [{ $eq: null }, ...emptyArray])];
}

// Filters as aggregation expressions. MongoDB's query language looks into every array on a path, and reads a numeric
// step both as an index and as a field of each element. An expression does only what it says, but uses no index.

const VALUE = '$$value';
// `$arrayElemAt` fails on an index that needs more than 32 bits, and no document holds so many elements.
const ARRAY_INDEX = /^(0|[1-9]\d{0,8})$/;

/**
 * The value at a path, as `valueAt` finds it: only a numeric step leads into an array. The steps are never nested in
 * one another, since each level of `$let` doubles the server's work.
 */
export function valueOf(path: Path, root: unknown = '$$ROOT'): unknown {
  const [start, steps] = root === '$$ROOT' ? [`$${path[0]}`, path.slice(1)] : [root, path];
  if (steps.length === 0) return start;
  if (steps.length === 1 || !steps.some((key) => ARRAY_INDEX.test(key))) return withValue(start, descendantAt(steps));
  const branches = steps.map((key, depth) => ({ case: { $eq: ['$$this', depth] }, then: descendantAt([key]) }));
  return { $reduce: { input: [...steps.keys()], initialValue: start, in: { $switch: { branches } } } };
}

/** Takes one index, or any number of names. A dotted path that meets an array gives one, so one test covers them all. */
function descendantAt(steps: Path): unknown {
  const [parent, key = ''] = [[VALUE, ...steps.slice(0, -1)].join('.'), steps.at(-1)];
  const element = ARRAY_INDEX.test(key)
    ? { $cond: [{ $isArray: [parent] }, { $arrayElemAt: [parent, Number(key)] }, '$$REMOVE'] }
    : '$$REMOVE';
  return { $cond: [hasType(parent, 'object'), `${parent}.${key}`, element] };
}

/** An expression that is true exactly when the local matcher passes the document, or the element at `root`. */
function toExpression(predicate: Predicate, root: unknown = '$$ROOT'): unknown {
  if (isTest(predicate))
    return withValue(predicate.field === ID ? '$_id' : valueOf(predicate.field.path, root), testOfValue(predicate));
  if (predicate.kind === 'native') throw nativeInSome();
  if (predicate.kind === 'not') return { $not: [toExpression(predicate.part, root)] };
  return { [`$${predicate.kind}`]: predicate.parts.map((part) => toExpression(part, root)) };
}

/** Compares the value at a path with another, in the order of a sort, across types. */
function compared(path: Path, operator: '$eq' | '$gt' | '$lt', value: unknown): Fields {
  return { $expr: { [operator]: [{ $ifNull: [valueOf(path), null] }, { $literal: value }] } };
}

function testOfValue(test: Test): unknown {
  const elements = { $cond: [{ $isArray: [VALUE] }, VALUE, []] };
  switch (test.kind) {
    case 'in':
      return { $in: [{ $ifNull: [VALUE, null] }, { $literal: test.values }] };
    case 'range':
      return { $and: [...limitsOf(test.lower, '$gt'), ...limitsOf(test.upper, '$lt')] };
    case 'contains':
      return { $in: [{ $literal: test.value }, elements] };
    case 'prefix': {
      const place = { $indexOfBytes: [VALUE, { $literal: test.prefix }, 0, Buffer.byteLength(test.prefix)] };
      return { $cond: [hasType(VALUE, 'string'), { $eq: [place, 0] }, false] };
    }
    case 'text': {
      const matches = patternsOf(test).map((regex) => ({ $regexMatch: { input: VALUE, regex: { $literal: regex } } }));
      // `$regexMatch` fails on what is not text, and `$and` does not promise to stop at the first false.
      return { $cond: [hasType(VALUE, 'string'), { $or: matches }, false] };
    }
    case 'some':
      return { $anyElementTrue: [{ $map: { input: elements, in: toExpression(test.where, '$$this') } }] };
    case 'length':
      return toExpression(test.where, { $size: elements });
  }
}

/** A range matches only values of its operand's type, and never NaN, which an expression puts below every number. */
function limitsOf(bound: Bound | undefined, operator: '$gt' | '$lt'): unknown[] {
  if (!bound) return [];
  const rank = rankOf(bound.value);
  const isSameType =
    rank === RANKS.number
      ? [{ $isNumber: VALUE }, { $gte: [VALUE, -Infinity] }]
      : [{ $in: [{ $type: VALUE }, TYPES_BY_RANK[rank] ?? ['minKey']] }];
  return [...isSameType, { [bound.inclusive ? `${operator}e` : operator]: [VALUE, { $literal: bound.value }] }];
}

export function hasType(expression: unknown, type: string): Fields {
  return { $eq: [{ $type: expression }, type] };
}

function withValue(value: unknown, expression: unknown): Fields {
  return { $let: { vars: { value }, in: expression } };
}
