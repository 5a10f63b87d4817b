import { describe, invalid } from '../base/fault.js';
import { isList, isPlainObject, type Fields } from '../base/values.js';
import { BY_ID, ID, nativesOf, parseField, RANK, type Criteria, type Field, type Sort } from './criteria.js';
import { isNearestFirst } from './native.js';
import { parseWhere } from './parse-where.js';

export const WATCH_KEYS = ['where', 'orderBy', 'limit', 'offset', 'select', 'omit'];
export const QUERY_KEYS = [...WATCH_KEYS, 'include', 'reveal'];

// MongoDB sorts on 32 fields at most, and the id is one.
const MAX_SORT_FIELDS = 31;
const MAX_SELECTED = 1000;
const BY_RANK: readonly Sort[] = [{ field: RANK, direction: 1 }];

export function checkQueryKeys(query: unknown, known: readonly string[]): Fields {
  if (query === undefined) return {};
  if (!isPlainObject(query)) throw invalid('query', `must be an object such as { where }, not ${describe(query)}`);
  const unknown = Object.keys(query).find((key) => !known.includes(key));
  if (unknown === undefined) return query;
  const wayOut = `The keys are ${known.join(', ')}. Options such as signal go in the last argument`;
  throw invalid(unknown, `is not a key of this query. ${wayOut}`);
}

export function parseCriteria(query: Fields): Criteria {
  const criteria = {
    where: parseWhere(query.where),
    sort: parseOrderBy(query.orderBy),
    offset: parseCount('offset', query.offset) ?? 0,
    limit: parseCount('limit', query.limit) ?? Infinity,
  };
  return Object.keys(query.orderBy ?? {}).length > 0 ? criteria : inServerOrder(criteria);
}

/** With a native filter, the order is left to the server. */
function inServerOrder(criteria: Criteria): Criteria {
  if (nativesOf(criteria.where).length === 0) return criteria;
  return { ...criteria, isUnordered: true, sort: isNearestFirst(criteria.where) ? BY_RANK : BY_ID };
}

export function parseFields(key: 'select' | 'omit' | 'reveal', names: unknown): Field[] | undefined {
  if (names === undefined) return undefined;
  if (!isList(names)) throw invalid(key, `must be an array of field names, not ${describe(names)}`);
  if (names.length > MAX_SELECTED) throw invalid(key, `names more than ${MAX_SELECTED} fields. Name fewer`);
  if (key !== 'select' && names.includes('id'))
    throw invalid(key, 'names the id, which every record has. Leave it out');
  return Array.from(names, (name) => parseField(name, key));
}

export function parseCount(key: string, value: unknown): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'number') throw invalid(key, `must be a number, not ${describe(value)}. Convert it first`);
  if (!Number.isSafeInteger(value) || value < 0) throw invalid(key, 'must be a whole number from 0 up');
  return value;
}

export function parseDirection(name: string, direction: unknown): 1 | -1 {
  if (direction !== 'asc' && direction !== 'desc') throw invalid(name, `must be sorted 'asc' or 'desc'`);
  return direction === 'asc' ? 1 : -1;
}

function parseOrderBy(orderBy: unknown): readonly Sort[] {
  if (orderBy === undefined) return BY_ID;
  if (!isPlainObject(orderBy)) {
    throw invalid('orderBy', `must be an object such as { name: 'asc' }, not ${describe(orderBy)}`);
  }
  const entries = Object.entries(orderBy);
  if (entries.length > MAX_SORT_FIELDS) throw invalid('orderBy', `has more than ${MAX_SORT_FIELDS} fields. Use fewer`);
  const sort = entries.map(([name, given]): Sort => {
    const direction = parseDirection(name, given);
    return { field: parseField(name, 'orderBy'), direction };
  });
  const idAt = sort.findIndex(({ field }) => field === ID);
  return idAt >= 0 ? sort.slice(0, idAt + 1) : [...sort, { field: ID, direction: sort.at(-1)?.direction ?? 1 }];
}
