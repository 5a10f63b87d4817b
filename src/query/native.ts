// What can be told of a filter in MongoDB's own language without a schema or a server.

import { describe, invalid } from '../base/fault.js';
import { isList, isPlainObject, type Fields } from '../base/values.js';
import { Filter, Operator } from './conditions.js';
import { nativesOf, type Predicate } from './criteria.js';

// As deep as MongoDB nests a document.
const MAX_DEPTH = 100;
const BY_DISTANCE = ['$near', '$nearSphere', '$geoNear'];

/** A deep copy. It refuses what the driver would leave out in silence, since the filter would then match more. */
export function copyNative(filter: unknown): Fields {
  if (isPlainObject(filter)) return copyValue(filter, []) as Fields;
  throw invalid('where', `needs an object in native(), such as { $text: { $search } }, not ${describe(filter)}`);
}

function copyValue(value: unknown, path: readonly string[]): unknown {
  if (path.length > MAX_DEPTH) throw invalid('where', `is circular, or more than ${MAX_DEPTH} deep in native()`);
  const problem = problemOf(value, path.at(-1));
  if (problem) throw invalid(path.join('.'), problem);
  if (isList(value)) return Array.from(value, (item, index) => copyValue(item, [...path, String(index)]));
  if (value instanceof Date) return new Date(value.getTime());
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (!isPlainObject(value)) return value;
  // The spread keeps the symbol by which Mongoose knows what is `trusted()`.
  const copy = { ...value };
  for (const key of Object.keys(copy)) copy[key] = copyValue(copy[key], [...path, key]);
  return copy;
}

function problemOf(value: unknown, key: string | undefined): string | undefined {
  if (key === '__proto__') return 'cannot be a key in native(). Rename it';
  if (value === undefined) return 'is undefined in native(). Leave it out, or use null to match an absent value';
  if (value instanceof Operator || value instanceof Filter)
    return "is one of liverepo's operators inside native(). Use MongoDB's own, or join the two with and()";
  const isLeftOut = typeof value === 'symbol' || (typeof value === 'function' && key !== '$where');
  return isLeftOut ? `is ${describe(value)}, which native() cannot send. Give it a value` : undefined;
}

/** Whether the server gives the matches in an order of its own, which is by distance. */
export function isNearestFirst(where: Predicate): boolean {
  return nativesOf(where).some(({ filter }) => hasKey(filter, BY_DISTANCE));
}

/** Whether it has `$text` or `$near`. The server takes those only once in a filter, and never under `$nor`. */
export function isSearch(where: Predicate): boolean {
  return nativesOf(where).some(({ filter }) => hasKey(filter, ['$text', ...BY_DISTANCE]));
}

function hasKey(value: unknown, keys: readonly string[]): boolean {
  if (isList(value)) return value.some((item) => hasKey(item, keys));
  return (
    isPlainObject(value) && Object.entries(value).some(([key, child]) => keys.includes(key) || hasKey(child, keys))
  );
}

/** Whether it has no condition that a record could fail, as `{}` and `{ $or: [{}, { a: 1 }] }` have none. */
export function asksNothing(filter: unknown): boolean {
  if (!isPlainObject(filter)) return false;
  return Object.entries(filter).every(([key, parts]) => {
    if (key === '$and') return isList(parts) && parts.every(asksNothing);
    return key === '$or' ? isList(parts) && parts.some(asksNothing) : key === '$comment';
  });
}
