import type { Where } from './conditions.js';
import type { Comparable, Flat, PathHolding, PickPaths, SelectPath, WithoutId } from './paths.js';

/** A record as it is read: the fields of `T`, and a string `id`. */
export type WithId<T> = T extends unknown ? Flat<{ id: string } & WithoutId<T>> : never;

/** Sort fields, the most significant first. */
export type OrderBy<T> = { [Path in PathHolding<T, Comparable>]?: 'asc' | 'desc' };

/** Relations to load with each record of `T`, by the name that they get in the result. */
export type Includes<T> = {
  readonly [name: string]: Relation<
    'id' | PathHolding<T, string | number> | { readonly list: PathHolding<T, IdList> },
    unknown
  >;
} & { readonly id?: never };
type IdList = readonly unknown[] | Readonly<Record<string, unknown>>;

/** No relations. */
export type NoIncludes = Record<never, never>;

/** Which fields and relations a record comes with. */
export interface Shape<
  T,
  Selected extends SelectPath<T> | undefined = undefined,
  Included = NoIncludes,
  Omitted = never,
> {
  /** The fields to return. `id` always comes too. */
  readonly select?: readonly Selected[] | undefined;
  /** The fields to leave out, in the place of `select`. */
  readonly omit?: readonly Omitted[] | undefined;
  /** Fields with `select: false` to give too. Only one-shot reads of a Mongoose model take it. */
  readonly reveal?: readonly SelectPath<T>[] | undefined;
  /** Related records to load, in batches. */
  readonly include?: Included | undefined;
}

/** Which records to read, in which order and shape. */
export interface Query<
  T,
  Selected extends SelectPath<T> | undefined = undefined,
  Included = NoIncludes,
  Omitted = never,
> extends Shape<T, Selected, Included, Omitted> {
  /** Which records match. */
  readonly where?: Where<T> | undefined;
  /** Absent values sort first. Ties go by id, in the direction of the last field. */
  readonly orderBy?: OrderBy<T> | undefined;
  /** The most records to return. */
  readonly limit?: number | undefined;
  /** How many matching records to pass over first. */
  readonly offset?: number | undefined;
}

/** The query of `page`. */
export interface PageQuery<
  T,
  Selected extends SelectPath<T> | undefined = undefined,
  Included = NoIncludes,
  Omitted = never,
> extends Query<T, Selected, Included, Omitted> {
  /** The size of the page. */
  readonly limit: number;
  /** The `next` of the previous page of the same query. */
  readonly after?: string | null | undefined;
  /** Whether to count all matches too. */
  readonly total?: boolean | undefined;
}

/** The options of a write that acts only if the record matches. */
export interface Conditional<T> {
  /** Checked at the moment of the write. A record that does not match is treated as if there were none. */
  readonly where?: Where<T> | undefined;
}

/** The options of a write that gives only some fields of its record. */
export type Projected<Selected, Omitted> =
  | { readonly select: readonly Selected[]; readonly omit?: undefined }
  | { readonly omit: readonly Omitted[]; readonly select?: undefined };

/** One page of records. */
export interface Page<Item> {
  /** The records, in the order of the query. */
  items: Item[];
  /** An opaque, URL-safe cursor for the following page, or `null` at the end. */
  next: string | null;
  /** How many records match on all pages together, if the query says `total: true`. */
  total?: number;
}

/** A record of `T` as a query with that `select` and `include` returns it. */
export type Result<T, Selected = undefined, Included = NoIncludes> = [Selected, keyof Included] extends [
  undefined,
  never,
]
  ? [Selected] extends [never]
    ? { id: string }
    : WithId<T>
  : Uninferred<Joined<undefined extends Selected ? WithId<T> : WithId<PickPaths<T, Selected>>, Included>>;

/** `T`, which the compiler does not infer from the type that is expected. Unlike `NoInfer`, it leaves no trace. */
export type Uninferred<T> = T extends infer Same ? Same : never;

type Joined<Own, Included> = Own extends unknown
  ? Flat<
      { [Key in keyof Own as Key extends keyof Included ? never : Key]: Own[Key] } & {
        -readonly [Name in keyof Included]: Included[Name] extends Relation<unknown, infer Loaded> ? Loaded : never;
      }
    >
  : never;

/** How a query would run. */
export interface Explanation {
  /** What the database does, a step a line. */
  server: string[];
  /** What this process does with the records that the database sends. */
  local: string[];
  /** The index that would help, as you would declare it, or `null` if none is missing. */
  index: string | null;
}

declare const followed: unique symbol;
declare const loaded: unique symbol;

/** A way from one record to others, for `include`. `Field` is the field of the parent that it follows. */
export class Relation<out Field, out Loaded> {
  declare readonly [followed]: Field;
  declare readonly [loaded]: Loaded;

  /** @internal */
  readonly definition: RelationDefinition;

  /** @internal */
  constructor(definition: RelationDefinition) {
    this.definition = definition;
  }
}

export interface RelationDefinition {
  readonly kind: 'one' | 'listed' | 'many' | 'countOf';
  readonly repository: unknown;
  readonly field: unknown;
  readonly query: unknown;
}
