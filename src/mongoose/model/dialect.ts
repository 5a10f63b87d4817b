import type { mongo } from 'mongoose';
import type { Compare, Dialect } from '../../query/dialect.js';
import { compareCodePoints, getOrCreate, isList } from '../../base/values.js';
import { compareDecimals } from '../../records/decimal.js';
import { bsonType, type Bson } from '../connection/sdk.js';

/** The `$type` names of each rank in MongoDB's order across types. Null and absent values are the first. */
export const TYPES_BY_RANK = [
  [],
  ['number'],
  ['string', 'symbol'],
  ['object'],
  ['array'],
  ['binData'],
  ['objectId'],
  ['bool'],
  ['date'],
  ['timestamp'],
  ['regex'],
];
const [NULL, NUMBER, STRING, OBJECT, ARRAY, BINARY, OBJECT_ID, BOOLEAN, DATE, TIMESTAMP, REGEX] = [
  0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10,
];
/** That of `MinKey`, which also stands for an empty array in a position: the server sorts both before null. */
const LOWEST = -1;
export const RANKS = {
  ...{ lowest: LOWEST, null: NULL, number: NUMBER, string: STRING, object: OBJECT },
  ...{ binary: BINARY, objectId: OBJECT_ID, date: DATE },
};
const BSON_RANKS: Partial<Record<string, number>> = {
  ...{ Long: NUMBER, Int32: NUMBER, Double: NUMBER, Decimal128: NUMBER },
  ...{ Binary: BINARY, ObjectId: OBJECT_ID, Timestamp: TIMESTAMP, BSONRegExp: REGEX, MinKey: LOWEST },
};

export function rankOf(value: unknown): number {
  if (typeof value === 'string') return STRING;
  if (typeof value === 'number' || typeof value === 'bigint') return NUMBER;
  if (value === null || value === undefined) return NULL;
  if (typeof value === 'boolean') return BOOLEAN;
  if (value instanceof Date) return DATE;
  if (value instanceof Uint8Array) return BINARY;
  if (value instanceof RegExp) return REGEX;
  return isList(value) ? ARRAY : (BSON_RANKS[bsonType(value) ?? ''] ?? OBJECT);
}

const dialects = new WeakMap<Bson, Map<string, Dialect>>();

/** Models with the same collation get the same object, which lets their live queries share an index. */
export function bsonDialect(bson: Bson, collation: mongo.CollationOptions | undefined): Dialect {
  const known = getOrCreate(dialects, bson, () => new Map<string, Dialect>());
  return getOrCreate(known, JSON.stringify(collation ?? null), (): Dialect => {
    const isCollated = collation !== undefined && collation.locale !== 'simple';
    const compare = comparer(isCollated ? collatorFor(collation) : compareCodePoints);
    return {
      compare,
      compareKeys: compare,
      isCollated,
      sameType: (value, operand) => rankOf(value) === rankOf(operand) && !Number.isNaN(value),
      elementsOf: (value) => (isList(value) ? value : []),
      sortValue(value, direction) {
        if (!isList(value)) return value ?? null;
        if (value.length === 0) return new bson.MinKey();
        return value.toSorted((a, b) => compare(a, b) * direction)[0] ?? null;
      },
      pack: (position) => bson.serialize({ p: position }),
      unpack(bytes) {
        const { p: position } = bson.deserialize(bytes, { bsonRegExp: true }) as { p: unknown };
        if (isList(position)) return position;
        throw new TypeError('Not a position');
      },
    };
  });
}

function comparer(compareText: (a: string, b: string) => number): Compare {
  function compare(a: unknown, b: unknown): number {
    const rank = rankOf(a);
    if (rank !== rankOf(b)) return rank - rankOf(b);
    if (a === b || rank === NULL || rank === LOWEST) return 0;
    if (rank === STRING) return compareText(a as string, b as string);
    if (rank === NUMBER) return compareNumbers(a, b);
    if (rank === DATE || rank === BOOLEAN) return Number(a) - Number(b);
    if (rank === OBJECT_ID) return Buffer.compare((a as mongo.ObjectId).id, (b as mongo.ObjectId).id);
    if (rank === TIMESTAMP) return (a as mongo.Timestamp).compare(b as mongo.Timestamp);
    if (rank === BINARY) return compareBinaries(a, b);
    if (rank === REGEX) return compareCodePoints(regexText(a), regexText(b));
    return compareMembers(Object.entries(a as object), Object.entries(b as object));
  }
  function compareMembers(these: [string, unknown][], those: [string, unknown][]): number {
    for (const [index, [key, value]] of these.entries()) {
      const other = those[index];
      if (!other) return 1;
      const order = rankOf(value) - rankOf(other[1]) || compareCodePoints(key, other[0]) || compare(value, other[1]);
      if (order !== 0) return order;
    }
    return these.length - those.length;
  }
  return compare;
}

/** The variants of a locale that `Intl` knows by another name than MongoDB. */
const SHORT_NAMES: Partial<Record<string, string>> = {
  phonebook: 'phonebk',
  traditional: 'trad',
  dictionary: 'dict',
  gb2312han: 'gb2312',
};

function collatorFor({
  locale,
  strength = 3,
  caseLevel,
  caseFirst,
  numericOrdering,
  alternate,
}: mongo.CollationOptions): Compare {
  const [language = '', variant] = locale.split('@collation=');
  const collator = new Intl.Collator(language.replaceAll('_', '-'), {
    collation: (variant && (SHORT_NAMES[variant] ?? variant)) as Intl.CollatorOptions['collation'],
    sensitivity: strength === 1 ? (caseLevel ? 'case' : 'base') : strength === 2 && !caseLevel ? 'accent' : 'variant',
    caseFirst: caseFirst === 'upper' || caseFirst === 'lower' ? caseFirst : undefined,
    numeric: numericOrdering,
    ignorePunctuation: alternate === 'shifted',
  });
  return (a, b) => collator.compare(a as string, b as string);
}

function compareNumbers(a: unknown, b: unknown): number {
  const [x, y] = [a, b].map(toNumeric) as [number | bigint, number | bigint];
  if (Number.isNaN(x) || Number.isNaN(y)) return Number(Number.isNaN(y)) - Number(Number.isNaN(x));
  if (x < y || x > y) return x < y ? -1 : 1;
  return bsonType(a) === 'Decimal128' || bsonType(b) === 'Decimal128' ? compareDecimals(digitsOf(a), digitsOf(b)) : 0;
}

/** The server compares a decimal with a double by all the digits that a decimal can hold. */
function digitsOf(value: unknown): string {
  return typeof value === 'number' ? value.toPrecision(34) : String(value);
}

function toNumeric(value: unknown): number | bigint {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  return bsonType(value) === 'Long' ? (value as mongo.Long).toBigInt() : Number(String(value));
}

function regexText(value: unknown): string {
  if (value instanceof RegExp) return `${value.source}\0${value.flags}`;
  const { pattern, options } = value as mongo.BSONRegExp;
  return `${pattern}\0${options}`;
}

function compareBinaries(a: unknown, b: unknown): number {
  const [x, y] = [partsOfBinary(a), partsOfBinary(b)];
  return x.bytes.length - y.bytes.length || x.subtype - y.subtype || Buffer.compare(x.bytes, y.bytes);
}

function partsOfBinary(value: unknown): { bytes: Uint8Array; subtype: number } {
  if (value instanceof Uint8Array) return { bytes: value, subtype: 0 };
  return { bytes: (value as mongo.Binary).value(), subtype: (value as mongo.Binary).sub_type };
}
