import type { Filter, OrderBy, Where } from '../index.js';
import { checkKeys, isRecord, refuse } from './refusal.js';
import { VALUE_TYPES, type OperatorName, type OperatorOf, type TypeName, type ValueType } from './value-types.js';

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
        : never;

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
  /** The fields to filter by, each with its type. `{ type, operators }` allows equality and only those operators. */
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
export const PAGING_PARAMETERS = ['sort', 'limit', 'after'];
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
  if (PAGING_PARAMETERS.includes(field) || /^$|[[\]]/.test(field)) {
    refuse(PARSER, path, `cannot be told from an operator or from ${PAGING_PARAMETERS.join(', ')}. Leave it out`);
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
  return { ...type, operators: [...operators] };
}

function isSortable(field: unknown): field is string {
  return typeof field === 'string' && /^[^-,][^,]*$/.test(field);
}

function isListOf<Item>(list: unknown, isItem: (item: unknown) => item is Item): list is readonly Item[] {
  return Array.isArray(list) && list.every(isItem);
}
