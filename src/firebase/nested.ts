import type { Reference } from 'firebase-admin/database';
import { describe, invalid, publish } from '../base/fault.js';
import type { Fields, Path } from '../base/values.js';
import { construct, openCollection } from '../core/collection.js';
import { checkRef, Definition, nestedDefinitions, OPTIONS } from './definition.js';
import { FirebaseRepository, type DatabaseReference, type FirebaseRepositoryOptions } from './firebase-repository.js';
import { fitsRtdb } from './model/encode.js';
import { isValidKey, isWildcard } from './model/keys.js';

type WildcardNames<Pattern extends string> = Pattern extends `${infer First}/${infer Rest}`
  ? WildcardNames<First> | WildcardNames<Rest>
  : Pattern extends `$${infer Name}`
    ? Name
    : never;

/** A key for each wildcard of a path. Where the path's type is not known, any names will do. */
type Wildcards<Pattern extends string> = string extends Pattern
  ? Readonly<Record<string, string>>
  : { readonly [Name in WildcardNames<Pattern>]: string };

/**
 * The collections at a path with wildcards, as {@link nested} gives them.
 *
 * @example
 * const lobby = nested(db, 'rooms/$room/messages').of({ room: 'lobby' });
 */
export interface Nested<T extends object, Pattern extends string = string, Input = T, Hidden extends string = string> {
  /**
   * The repository of one collection. It costs no round trip, so call it for each request. A value that is not exactly
   * one key, such as `'a/b'` or `''`, is `invalid`.
   */
  of(wildcards: Wildcards<Pattern>): FirebaseRepository<T, Input, Hidden>;
}

/**
 * The collections at a path with wildcards, such as the messages of each room. They share their options, and what is
 * known about their indexes.
 *
 * TypeScript infers all type arguments or none. To have the names in `of` checked by the compiler, give the path as the
 * second one, or let a `schema` give the record type. They are always checked at run time.
 *
 * @example
 * const messages = nested<{ text: string; at: number }>(db, 'rooms/$room/messages', { indexes: ['at'] });
 * await messages.of({ room: 'lobby' }).find({ orderBy: { at: 'desc' }, limit: 20 });
 */
export function nested<
  T extends object = Record<string, unknown>,
  Pattern extends string = string,
  Input = T,
  Hidden extends string = string,
>(
  database: { ref(): DatabaseReference },
  path: Pattern,
  options: FirebaseRepositoryOptions<T, Input, Hidden> = {},
): Nested<T, Pattern, Input, Hidden> {
  return construct('nested', options, OPTIONS, () => {
    const root = rootOf(database);
    const shared = { ...options };
    const pattern = parsePattern(path);
    const definition = new Definition(shared, pattern);
    // This checks the options that the core takes, so that a bad one fails here and not in the first request.
    openCollection(definition.driverAt(root), shared);
    const collections: Nested<T, Pattern, Input, Hidden> = {
      of: (wildcards) => new FirebaseRepository(root.child(fill(pattern, wildcards)), shared),
    };
    nestedDefinitions.set(shared, definition).set(collections, definition);
    return collections;
  });
}

function rootOf(database: unknown): Reference {
  const { ref } = (database ?? {}) as Fields;
  if (typeof ref === 'function') return checkRef(ref.call(database));
  throw invalid('database', `must be a database, as getDatabase() gives it, not ${describe(database)}`);
}

function parsePattern(path: unknown): Path {
  const example = `such as 'rooms/$room/messages'`;
  if (typeof path !== 'string') throw invalid('path', `must be a string, ${example}, not ${describe(path)}`);
  const pattern = path.replace(/^\/|\/$/g, '').split('/');
  const wildcards = pattern.filter(isWildcard);
  if (!pattern.every((part) => isKey(part.replace(/^\$/, '')))) {
    throw invalid('path', `must be made of keys and wildcards, ${example}`);
  }
  if (wildcards.length === 0) throw invalid('path', `needs a wildcard, ${example}. Or use a FirebaseRepository`);
  if (new Set(wildcards).size < wildcards.length) throw invalid('path', 'has two wildcards of one name. Rename one');
  return pattern;
}

/** The values often come from a request. One with a slash, or an empty one, would lead to another user's data. */
function fill(pattern: Path, wildcards: unknown): string {
  try {
    const path = pattern.map((part) => (isWildcard(part) ? keyFor(part.slice(1), wildcards) : part));
    if (!fitsRtdb(path)) throw invalid('wildcards', 'make a path that is longer than RTDB allows. Use shorter keys');
    return path.join('/');
  } catch (error) {
    throw publish(`${pattern.join('/')}.of`, error);
  }
}

function keyFor(name: string, wildcards: unknown): string {
  const value = typeof wildcards === 'object' ? (wildcards as Fields | null)?.[name] : undefined;
  if (typeof value !== 'string') throw invalid(name, `must be a string, not ${describe(value)}`);
  if (!isKey(value)) throw invalid(name, 'must be one RTDB key, which is not empty and has no . # $ [ ] or /');
  return value;
}

function isKey(text: string): boolean {
  return isValidKey(text) && text.isWellFormed();
}
