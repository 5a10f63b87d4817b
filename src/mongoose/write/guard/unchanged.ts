import { childOf, isList, isPlainObject, valueAt, type Fields, type Path } from '../../../base/values.js';
import { isIndex } from '../../../query/criteria.js';
import { bsonType } from '../../connection/sdk.js';
import { hasType } from '../../model/filters.js';

/** The types that the driver encodes to the very value that it has decoded them from. */
const EXACT_TYPES: readonly unknown[] = [
  ...['ObjectId', 'Long', 'Int32', 'Double', 'Decimal128'],
  ...['Binary', 'Timestamp', 'BSONRegExp', 'MinKey', 'MaxKey'],
];

/** A filter that matches only while each of the paths holds what it held in `stored`. */
export function whileUnchanged(stored: Fields, paths: readonly Path[], isCollated: boolean): Fields {
  const tests = outermost(paths).flatMap((path) => testsAlong(stored, path, isCollated));
  return tests.length > 0 ? { $expr: { $and: tests } } : {};
}

/** The equalities that lead to the shard of a stored document. A field that is missing counts as `null` there. */
export function addressOf(stored: Fields, shardKey: readonly string[] = []): Fields {
  const values = shardKey.map((name): [string, unknown] => [name, valueAt(stored, name.split('.')) ?? null]);
  return Object.fromEntries(values.flatMap(([name, $eq]) => (isComparable($eq, false) ? [[name, { $eq }]] : [])));
}

export function outermost(paths: readonly Path[]): Path[] {
  const names = new Map(paths.map((path) => [path.join('.'), path]));
  const isInside = (path: Path): boolean => path.some((_, depth) => names.has(path.slice(0, depth).join('.')));
  return [...names.values()].filter((path) => !isInside(path));
}

/** Also tests what lies on the way: an update must not make an element that has gone, or land in one that has moved. */
function testsAlong(stored: Fields, path: Path, isCollated: boolean): Fields[] {
  const tests: Fields[] = [];
  let [expression, value]: [unknown, unknown] = ['$$ROOT', stored];
  for (const key of path) {
    if (!isPlainObject(value) && !(isList(value) && isIndex(key))) break;
    if (value !== stored) tests.push(hasType(expression, isList(value) ? 'array' : 'object'));
    const isElement = isList(value);
    [expression, value] = [memberOf(expression, value, key), childOf(value, key)];
    const id = isElement ? childOf(value, '_id') : undefined;
    if (id !== undefined) tests.push(isSame(memberOf(expression, value, '_id'), id, isCollated));
  }
  return [...tests, isSame(expression, value, isCollated)];
}

/** The server may evaluate the parts of `$and` in any order, so this is safe on a value of any type. */
function memberOf(expression: unknown, container: unknown, key: string): unknown {
  if (isList(container))
    return { $arrayElemAt: [{ $cond: [{ $isArray: [expression] }, expression, []] }, Number(key)] };
  if (typeof expression === 'string' && /^[^$.][^.]*$/.test(key)) return `${expression}.${key}`;
  return { $getField: { field: { $literal: key }, input: expression } };
}

function isSame(expression: unknown, value: unknown, isCollated: boolean): Fields {
  if (value === undefined) return { $in: [{ $type: expression }, ['missing', 'undefined']] };
  if (isComparable(value, isCollated)) return { $eq: [expression, { $literal: value }] };
  if (typeof value === 'string') {
    const hasLength = { $eq: [{ $strLenBytes: expression }, Buffer.byteLength(value)] };
    const hasBytes = { $eq: [{ $indexOfBytes: [expression, { $literal: value }] }, 0] };
    return {
      $cond: [
        hasType(expression, 'string'),
        isExactText(value) ? { $and: [hasLength, hasBytes] } : true,
        hasType(expression, 'symbol'),
      ],
    };
  }
  // Of a value that decoding has changed, such as a date beyond JavaScript's range, only its presence is known.
  if (!isList(value) && !isPlainObject(value)) return { $not: [hasType(expression, 'missing')] };
  const entries = Object.entries(value);
  const members = isList(value) ? expression : { $objectToArray: expression };
  const children = entries.map(([key, child]) => isSame(memberOf(expression, value, key), child, isCollated));
  const hasSameMembers = { $and: [{ $eq: [{ $size: members }, entries.length] }, ...children] };
  return { $cond: [hasType(expression, isList(value) ? 'array' : 'object'), hasSameMembers, false] };
}

/** Whether `$eq` with the value as we would send it is true of the stored value, and of no other. */
function isComparable(value: unknown, isCollated: boolean): boolean {
  // Under a collation, `$eq` would miss a change of letter case.
  if (typeof value === 'string') return !isCollated && isExactText(value);
  if (typeof value !== 'object' || value === null) return value !== undefined;
  if (isList(value)) return value.every((element) => isComparable(element, isCollated));
  if (value instanceof Date) return !Number.isNaN(value.getTime());
  if (!isPlainObject(value)) return value instanceof Uint8Array || EXACT_TYPES.includes(bsonType(value));
  // MongoDB compares objects key by key, in order, and JavaScript moves integer keys to the front.
  return Object.entries(value).every(
    ([key, child]) => !/^(\d+|_bsontype)$/.test(key) && isComparable(child, isCollated),
  );
}

/** Bytes that are not UTF-8 have been decoded to the replacement character. */
function isExactText(text: string): boolean {
  return !text.includes('\ufffd');
}
