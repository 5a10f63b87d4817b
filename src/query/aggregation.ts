import { describe, invalid, type Fault } from '../base/fault.js';
import { compareCodePoints, isPlainObject, type Fields } from '../base/values.js';
import { DateGroup, ElementGroup, Measure, type DateUnit, type MeasureKind } from './aggregate-types.js';
import { Calendar } from './calendar.js';
import { ID, keyProblem, matching, parseField, type Criteria, type Field } from './criteria.js';
import { checkQueryKeys, parseCount, parseDirection } from './parse-query.js';
import { parseWhere } from './parse-where.js';

/** A checked aggregate. A row of its result has a cell for each key, and then one for each measure. */
export interface Aggregation {
  /** The matches, in any order, with the fields that the keys and the measures need. */
  readonly criteria: Criteria;
  /** Empty if all matches form one group, which exists even if there are none. */
  readonly keys: readonly GroupKey[];
  readonly measures: readonly Computation[];
  /** Covers every key, so no two rows tie. */
  readonly sort: readonly ColumnSort[];
  readonly offset: number;
  readonly limit: number;
}

export interface GroupKey {
  readonly name: string;
  readonly field: Field;
  readonly period?: { readonly unit: DateUnit; readonly timeZone: string };
  /** The field holds an array, and a record is in the group of each distinct element. */
  readonly isEach?: boolean;
}

export interface Computation {
  readonly name: string;
  readonly kind: MeasureKind;
  /** Absent for `count`. */
  readonly field?: Field;
}

interface ColumnSort {
  readonly column: number;
  readonly direction: 1 | -1;
}

const KEYS = ['where', 'groupBy', 'compute', 'orderBy', 'limit', 'offset'];
const UNITS: readonly unknown[] = ['minute', 'hour', 'day', 'week', 'month', 'year'];
// MongoDB sorts on 32 fields at most.
const MAX_COLUMNS = 32;

export function isAggregateQuery(query: unknown): boolean {
  return isPlainObject(query) && ('groupBy' in query || 'compute' in query);
}

export function parseAggregation(query: unknown): Aggregation {
  const parts = checkQueryKeys(query, KEYS);
  const keys = namedIn(parts, 'groupBy').map(([name, key]) => parseKey(name, key));
  const measures = namedIn(parts, 'compute').map(([name, measure]) => parseMeasure(name, measure));
  const names = [...keys, ...measures].map(({ name }) => name);
  checkColumns(names, parts, keys.length > 0);
  return {
    criteria: criteriaFor(matching(parseWhere(parts.where)), [...keys, ...measures]),
    keys,
    measures,
    sort: parseSort(parts, names, keys.length),
    offset: parseCount('offset', parts.offset) ?? 0,
    limit: parseCount('limit', parts.limit) ?? Infinity,
  };
}

/** Counts the matches, or those for each value of `field`. */
export function counting({ where }: Criteria, field?: Field): Aggregation {
  const keys = field ? [{ name: 'key', field }] : [];
  return {
    criteria: criteriaFor(matching(where), keys),
    keys,
    measures: [{ name: 'count', kind: 'count' }],
    sort: field ? [{ column: 0, direction: 1 }] : [],
    offset: 0,
    limit: Infinity,
  };
}

function criteriaFor(criteria: Criteria, columns: readonly { field?: Field }[]): Criteria {
  const fields = new Map(columns.flatMap(({ field }) => (field && field !== ID ? [[field.name, field]] : [])));
  return { ...criteria, needs: [...fields.values()], isUnordered: true };
}

function namedIn(query: Fields, key: string): [string, unknown][] {
  const named = query[key] ?? {};
  if (!isPlainObject(named))
    throw invalid(key, `must be an object with a name for each column, not ${describe(named)}`);
  for (const name of Object.keys(named)) {
    const problem = keyProblem(name);
    if (problem) throw invalid(`${key}.${name}`, problem);
  }
  return Object.entries(named);
}

function parseKey(name: string, key: unknown): GroupKey {
  const place = `groupBy.${name}`;
  if (key instanceof ElementGroup) {
    const field = parseField(key.field, place);
    if (field === ID) throw notAnArray(field);
    return { name, field, isEach: true };
  }
  if (!(key instanceof DateGroup)) return { name, field: parseField(key, place) };
  const { field, unit, timeZone } = key.definition;
  if (!UNITS.includes(unit)) throw invalid(place, `needs one of ${UNITS.join(', ')} for byDate()`);
  const period = { unit: unit as DateUnit, timeZone: Calendar.nameOf(timeZone, place) };
  return { name, field: parseField(field, place), period };
}

export function notAnArray({ name }: Field): Fault {
  return invalid(name, `is not an array, which eachOf() needs. Group by '${name}' itself`);
}

export function notOfValues({ name }: Field): Fault {
  return invalid(name, 'holds objects or arrays, and eachOf() needs an array of strings, numbers, booleans or dates');
}

function parseMeasure(name: string, measure: unknown): Computation {
  const place = `compute.${name}`;
  if (!(measure instanceof Measure)) {
    throw invalid(place, `must be made by count(), sum(), average(), min() or max(), and is ${describe(measure)}`);
  }
  const { kind, field } = measure;
  return kind === 'count' ? { name, kind } : { name, kind, field: parseField(field, place) };
}

function checkColumns(names: readonly string[], query: Fields, isGrouped: boolean): void {
  if (query.groupBy !== undefined && !isGrouped) throw invalid('groupBy', 'is empty. Name a field, or leave it out');
  if (names.length === 0) throw invalid('compute', 'is missing or empty, and so is "groupBy". Give one of them');
  if (names.length > MAX_COLUMNS)
    throw invalid('compute', `and "groupBy" have more than ${MAX_COLUMNS} names. Use fewer`);
  const twice = names.find((name, index) => names.indexOf(name) < index);
  if (twice !== undefined) throw invalid(`compute.${twice}`, 'has the name of a key in "groupBy". Rename one of them');
  const needless = isGrouped ? undefined : ['orderBy', 'limit', 'offset'].find((key) => query[key] !== undefined);
  if (needless) throw invalid(needless, 'applies to groups, and there is no "groupBy". Leave it out');
}

function parseSort(query: Fields, names: readonly string[], keyCount: number): ColumnSort[] {
  const sort = namedIn(query, 'orderBy').map(([name, direction]): ColumnSort => {
    if (!names.includes(name)) throw invalid(name, `is not in "groupBy" or "compute". Sort by ${names.join(', ')}`);
    return { column: names.indexOf(name), direction: parseDirection(name, direction) };
  });
  for (let column = 0; column < keyCount; column++) {
    if (sort.every((each) => each.column !== column)) sort.push({ column, direction: 1 });
  }
  return sort;
}

/** A value in a row of an aggregate. Anything else that a field holds counts as absent, which is `null`. */
export type Cell = string | number | bigint | boolean | Date | null;

const RANKS: Partial<Record<string, number>> = { number: 1, bigint: 1, string: 2, boolean: 3, object: 4 };

/** The order of aggregates on both databases: null, numbers, text by code point, booleans, dates. It is MongoDB's. */
export function compareCells(a: Cell, b: Cell): number {
  if (a === b) return 0;
  const order = rankOf(a) - rankOf(b);
  if (order !== 0) return order;
  if (typeof a === 'string') return compareCodePoints(a, b as string);
  if ((a as number) < (b as number)) return -1;
  // NaN comes before every other number.
  return (a as number) > (b as number) ? 1 : Number(Number.isNaN(b)) - Number(Number.isNaN(a));
}

function rankOf(cell: Cell): number {
  return cell === null ? 0 : (RANKS[typeof cell] ?? 0);
}

export function compareRows(sort: readonly ColumnSort[], a: readonly Cell[], b: readonly Cell[]): number {
  for (const { column, direction } of sort) {
    const order = compareCells(a[column] ?? null, b[column] ?? null);
    if (order !== 0) return order * direction;
  }
  return 0;
}
