import type { Reference } from 'firebase-admin/database';
import { Reader } from '../api/reader.js';
import { Lifetime } from '../async/lifetime.js';
import { describe, invalid, publish } from '../base/fault.js';
import type { Fields, Path } from '../base/values.js';
import { construct, openCollection } from '../core/collection.js';
import type { Hiding } from '../query/paths.js';
import { checkRef, Definition, firebaseDriver, nestedDefinitions, OPTIONS } from './definition.js';
import { FirebaseRepository, type DatabaseReference, type FirebaseRepositoryOptions } from './firebase-repository.js';
import { fitsRtdb } from './model/encode.js';
import { isWellFormedKey, isWildcard } from './model/keys.js';
import { openAcrossParents } from './nested-view.js';

type WildcardNames<Pattern extends string> = Pattern extends `${infer First}/${infer Rest}`
  ? WildcardNames<First> | WildcardNames<Rest>
  : Pattern extends `$${infer Name}`
    ? Name
    : never;

/** A key for each wildcard of a path. Where the path's type is not known, any names will do. */
type Wildcards<Pattern extends string> = string extends Pattern
  ? Readonly<Record<string, string>>
  : { readonly [Name in WildcardNames<Pattern>]: string };

/** `T` with a string for each of the wildcards, in the place of any field of that name. */
type WithWildcards<T, Names extends string> = [Names] extends [never]
  ? T
  : { [Key in keyof T as Exclude<Key, Names>]: T[Key] } & { [Name in Names]: string };

/**
 * The collections at a path with wildcards, as {@link nested} gives them.
 *
 * @example
 * const lobby = nested(db, 'rooms/$room/messages').of({ room: 'lobby' });
 */
export interface Nested<
  T extends object,
  Pattern extends string = string,
  Input = T,
  Hidden extends string = string,
> extends AsyncDisposable {
  /**
   * The repository of one collection. It costs no round trip, so call it for each request. A value that is not exactly
   * one key, such as `'a/b'` or `''`, is `invalid`.
   */
  of(wildcards: Wildcards<Pattern>): FirebaseRepository<T, Input, Hidden>;

  /**
   * A read-only view of all the collections. Each wildcard reads as a field, and an id is the keys joined by `/`. A filter
   * that names the wildcards reads only those parents. Any other downloads them all, within `maxScan`.
   *
   * Where the path's type is not known, give the names of the wildcards as the type argument.
   *
   * @example
   * const messages = nested<{ text: string }>(db, 'rooms/$room/messages').all<'room'>();
   * await messages.find({ where: { room: oneOf(['lobby', 'help']) } }); // [{ id: 'help/m1', room: 'help', text }, …]
   */
  all<Names extends string = WildcardNames<Pattern>>(): Reader<Hiding<WithWildcards<T, NoInfer<Names>>, Hidden>>;

  /** Closes every repository and view that has come from here, or will. The app stays open. */
  close(): Promise<void>;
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
    const lifetime = new Lifetime();
    const definition = new Definition(shared, pattern, lifetime);
    const atRoot = definition.readsAt(root);
    // This checks the options that the core takes, so that a bad one fails here and not in the first request.
    openCollection(firebaseDriver(atRoot), shared);
    // There is one view, so that equal live queries on it share their listeners.
    let view: Reader<object> | undefined;
    const openView = (): Reader<object> => new Reader(openAcrossParents(atRoot, shared, lifetime));
    const collections: Nested<T, Pattern, Input, Hidden> = {
      of: (wildcards) => new FirebaseRepository(root.child(fill(pattern, wildcards)), shared),
      all: () => (view ??= construct(`${pattern.join('/')}.all`, {}, [], openView)) as never,
      close: () => lifetime.close(),
      [Symbol.asyncDispose]: () => lifetime.close(),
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
  if (!pattern.every((part) => isWellFormedKey(part.replace(/^\$/, '')))) {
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
  if (!isWellFormedKey(value))
    throw invalid(name, 'must be one RTDB key, which is not empty and has no . # $ [ ] or /');
  return value;
}
