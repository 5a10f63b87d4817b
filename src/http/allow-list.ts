import type { Filter, Operator, OrderBy, Where } from '../index.js';
import { checkKeys, isRecord, refuse } from './refusal.js';

type Conditions<T> = Exclude<Where<T>, Filter<T>>;

/** The type to declare for a field, from the values that a filter may compare it with. */
type TypeOf<Condition> = Condition extends string
  ? 'string'
  : Condition extends number
    ? 'number'
    : Condition extends boolean
      ? 'boolean'
      : Condition extends Date
        ? 'date'
        : Condition extends Operator<infer Tested>
          ? ListTypeOf<unknown extends Tested ? { element: unknown } : Tested>
          : never;

type ListTypeOf<Tested> = Tested extends { readonly element: infer Element }
  ? ListOf<unknown extends Element ? string | number : Element>
  : never;
type ListOf<Element> = Element extends string ? 'string[]' : Element extends number ? 'number[]' : never;

type Declaration<Type> = Type extends TypeName
  ? Type | { readonly type: Type; readonly operators?: readonly OperatorOf<Type>[] | undefined }
  : never;

type Declarations<Fields> = { readonly [Path in keyof Fields]?: Declaration<TypeOf<Fields[Path]>> };

/**
 * What a query string may ask for. Everything else is `invalid`.
 *
 * @example
 * const allowed: QueryParserOptions<Flight> = {
 *   filters: { origin: 'string', delay: { type: 'number', operators: ['gte'] } },
 *   sorts: ['date'],
 * };
 */
export interface QueryParserOptions<T> {
  /** The fields to filter by, each with its type. `{ type, operators }` allows equality and only those operators. An array, `'string[]'` or `'number[]'`, takes only `contains`. */
  readonly filters?: Declarations<Conditions<T>> | undefined;
  /** The fields that `sort` may name. */
  readonly sorts?: readonly (keyof OrderBy<T> & string)[] | undefined;
  /** The greatest `limit`. Defaults to 100. */
  readonly maxLimit?: number | undefined;
}

/** The options, checked. Maps keep a parameter such as `constructor` from finding something inherited. */
export interface AllowList {
  readonly filters: ReadonlyMap<string, ValueType>;
  readonly sorts: readonly string[];
  readonly maxLimit: number;
}

export const PARSER = 'queryParser';
const RESERVED = ['sort', 'limit', 'after'];
/** A filter may be called `before`, and then keeps that parameter. */
export const PAGING_PARAMETERS = [...RESERVED, 'before'];
const DEFAULT_MAX_LIMIT = 100;

export function toAllowList<T>(options: QueryParserOptions<T>): AllowList {
  checkKeys(PARSER, 'options', options, ['filters', 'sorts', 'maxLimit']);
  const { filters = {}, sorts = [], maxLimit = DEFAULT_MAX_LIMIT } = options;
  if (!isRecord(filters)) refuse(PARSER, 'filters', "must be an object such as { origin: 'string' }");
  if (!isListOf(sorts, isSortable)) {
    refuse(PARSER, 'sorts', "must be an array of field names, with no direction, such as ['date']");
  }
  if (!Number.isSafeInteger(maxLimit) || maxLimit < 1) refuse(PARSER, 'maxLimit', 'must be a whole number from 1 up');
  const declared = Object.entries(filters).filter(([, declaration]) => declaration !== undefined);
  return {
    filters: new Map(declared.map(([field, declaration]) => [field, toValueType(field, declaration)])),
    sorts: [...sorts],
    maxLimit,
  };
}

function toValueType(field: string, declaration: unknown): ValueType {
  const path = `filters.${field}`;
  if (RESERVED.includes(field) || /^$|[[\]]/.test(field)) {
    refuse(PARSER, path, `cannot be told from an operator or from ${RESERVED.join(', ')}. Leave it out`);
  }
  const parts = isRecord(declaration) ? declaration : { type: declaration };
  checkKeys(PARSER, path, parts, ['type', 'operators']);
  if (typeof parts.type !== 'string' || !Object.hasOwn(VALUE_TYPES, parts.type)) {
    refuse(PARSER, path, `must have one of the types ${Object.keys(VALUE_TYPES).join(', ')}`);
  }
  const type = VALUE_TYPES[parts.type as TypeName];
  const { operators = type.operators } = parts;
  if (!isListOf(operators, (name): name is OperatorName => type.operators.includes(name as OperatorName))) {
    refuse(PARSER, `${path}.operators`, `must be an array of some of ${type.operators.join(', ')}`);
  }
  if (type.isArray && operators.length === 0)
    refuse(PARSER, `${path}.operators`, 'allows nothing, since an array takes only contains. Leave the field out');
  return { ...type, operators: [...operators] };
}

function isSortable(field: unknown): field is string {
  return typeof field === 'string' && /^[^-,][^,]*$/.test(field);
}

function isListOf<Item>(list: unknown, isItem: (item: unknown) => item is Item): list is readonly Item[] {
  return Array.isArray(list) && list.every(isItem);
}

export type Value = string | number | boolean | Date;
type TypeName = 'string' | 'number' | 'boolean' | 'date' | 'string[]' | 'number[]';

export const LIST_OPERATORS = ['oneOf', 'noneOf'] as const;
const EQUALITY_OPERATORS = ['not', ...LIST_OPERATORS] as const;
const ORDER_OPERATORS = ['gt', 'gte', 'lt', 'lte', ...EQUALITY_OPERATORS] as const;
const TEXT_OPERATORS = [...ORDER_OPERATORS, 'startsWith', 'containsText'] as const;

export type OperatorName = (typeof TEXT_OPERATORS)[number] | 'contains';
type OperatorOf<Type extends TypeName> = Type extends 'string'
  ? (typeof TEXT_OPERATORS)[number]
  : Type extends `${string}[]`
    ? 'contains'
    : Type extends 'boolean'
      ? (typeof EQUALITY_OPERATORS)[number]
      : (typeof ORDER_OPERATORS)[number];

/** How the text of a parameter becomes a value. */
export interface ValueType {
  /** Gives `undefined` for text that is not of this type. */
  readonly read: (text: string) => Value | undefined;
  /** Completes "must be …". */
  readonly expected: string;
  readonly operators: readonly OperatorName[];
  /** The field is an array of such values, and so equals none of them. */
  readonly isArray?: boolean;
}

const TEXT = { read: readString, expected: 'text without a null character' };
const NUMERIC = { read: readNumber, expected: 'a number, such as 60 or -1.5' };

const VALUE_TYPES: Readonly<Record<TypeName, ValueType>> = {
  string: { ...TEXT, operators: TEXT_OPERATORS },
  number: { ...NUMERIC, operators: ORDER_OPERATORS },
  boolean: { read: readBoolean, expected: 'true or false', operators: EQUALITY_OPERATORS },
  date: {
    read: readDate,
    expected: 'a date such as 2001-01-31, or a time with its zone such as 2001-01-31T08:00:00Z. Write a + as %2B',
    operators: ORDER_OPERATORS,
  },
  'string[]': { ...TEXT, operators: ['contains'], isArray: true },
  'number[]': { ...NUMERIC, operators: ['contains'], isArray: true },
};

const WHOLE_NUMBER = /^-?\d+$/;
const NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;
const DATE = /^(\d{4}-\d\d-\d\d)(T([01]\d|2[0-3]):\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d))?$/;

function readString(text: string): string | undefined {
  return text.includes('\0') ? undefined : text;
}

/** `Number` alone would take '' for 0 and '0x10' for 16, and round a long id to its neighbour. */
function readNumber(text: string): number | undefined {
  const number = NUMBER.test(text) ? Number(text) : NaN;
  const isExact = WHOLE_NUMBER.test(text) ? Number.isSafeInteger(number) : Number.isFinite(number);
  // Adding 0 turns -0 into 0.
  return isExact ? number + 0 : undefined;
}

function readBoolean(text: string): boolean | undefined {
  return text === 'true' || text === 'false' ? text === 'true' : undefined;
}

/** `Date` alone would take 30 February for a day in March, and read a time without a zone in the server's. */
function readDate(text: string): Date | undefined {
  const day = DATE.exec(text)?.[1];
  const date = new Date(text);
  if (day === undefined || Number.isNaN(date.getTime())) return undefined;
  return new Date(day).toISOString().startsWith(day) ? date : undefined;
}
