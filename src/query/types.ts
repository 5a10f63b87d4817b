import type { Where } from './conditions.js';
import type {
  Boxed,
  Flat,
  Noted,
  OmitPath,
  Ordered,
  PathHolding,
  PathInEach,
  PickPaths,
  SelectPath,
  Shown,
  WhileGeneric,
  Without,
  WithoutId,
} from './paths.js';

/** A record as it is read: the fields of `T` that are not hidden, and a string `id`. */
export type WithId<T> = T extends unknown ? Flat<{ id: string } & WithoutId<Shown<T>>> : never;

/** Sort fields, the most significant first. */
export type OrderBy<T> = { [Path in PathHolding<T, Ordered> | SortableByConstraint<T>]?: 'asc' | 'desc' };

// Of the keys of a mapped type, the compiler looks at the constraint only behind a `keyof`.
type SortableByConstraint<T> = Literal<
  keyof WhileGeneric<T, T extends unknown ? Boxed<Record<PathHolding<T, Ordered>, 0>> : never>
>;
type Literal<Key> = Key extends string ? (string extends Key ? never : Key) : never;

/** Relations to load with each record of `T`, by the name that they get in the result. */
export type Includes<T> = {
  readonly [name: string]: Relation<
    | 'id'
    | PathHolding<T, string | number>
    | { readonly list: PathHolding<T, IdList> | PathInEach<T, string | number | IdList> },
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
  Revealed = never,
> {
  /** The fields to return. `id` always comes too. */
  readonly select?: readonly Selected[] | undefined;
  /** The fields to leave out, in the place of `select`. */
  readonly omit?: readonly Omitted[] | undefined;
  /** Hidden fields to give too, or `__v`, the version of a Mongoose document. Live queries refuse it. */
  readonly reveal?: readonly Revealed[] | readonly SelectPath<T>[] | undefined;
  /** Related records to load, in batches. */
  readonly include?: Included | undefined;
}

/** Which records to read, in which order and shape. */
export interface Query<
  T,
  Selected extends SelectPath<T> | undefined = undefined,
  Included = NoIncludes,
  Omitted = never,
  Revealed = never,
> extends Shape<T, Selected, Included, Omitted, Revealed> {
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
  Revealed = never,
> extends Query<T, Selected, Included, Omitted, Revealed> {
  /** The size of the page. */
  readonly limit: number;
  /** The `next` of the previous page of the same query. */
  readonly after?: string | null | undefined;
  /** The `previous` of the following page of the same query, in the place of `after`. */
  readonly before?: string | null | undefined;
  /** Whether to give a cursor for the page before this one too. */
  readonly previous?: boolean | undefined;
  /** Whether to count all matches too. */
  readonly total?: boolean | undefined;
}

/** The options of a call by id that acts only if the record matches. */
export interface Conditional<T> {
  /** A record that does not match is treated as if there were none. A write checks it at the moment that it writes. */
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
  /** If the query says `previous: true`: a cursor to pass as `before`, or `null` on the first page. */
  previous?: string | null;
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

/** What `reveal` can name. */
export type RevealPath<T> = SelectPath<T> | '__v';

/** A record of `T` as a one-shot read returns it. */
export type Found<T, Selected, Included, Omitted, Revealed> = [Revealed] extends [never]
  ? Without<Result<T, Selected, Included>, Omitted>
  : Revelation<T, Selected, Included, Omitted, Revealed> & Without<Result<T, Selected, Included>, Omitted>;

type Revelation<T, Selected, Included, Omitted, Revealed> =
  | (Unhidden<T, Selected, Included, Omitted, Revealed> & Version<Selected, Revealed>)
  // Lets a subclass override a method with a signature that knows nothing of `Revealed`.
  | WhileGeneric<Revealed, Boxed<unknown>>;

// Two notes on one type list only the paths that both name.
type Unhidden<T, Selected, Included, Omitted, Revealed> = [Noted<T, '~hidden'> & Revealed] extends [never]
  ? unknown
  : Uninferred<
      Without<Result<T & { readonly '~hidden'?: Exclude<Noted<T, '~hidden'>, Revealed> }, Selected, Included>, Omitted>
    >;

// `ReturnType`, which mocks use, takes `Revealed` to be every path. No real call reveals `id`.
type Version<Selected, Revealed> = ['__v', undefined] extends [Revealed, Selected]
  ? 'id' extends Revealed
    ? unknown
    : { __v: number }
  : unknown;

/**
 * The `hidden` option. Names that are written out must be fields of `T`. A list that is typed as `readonly string[]`,
 * as in `RepositoryOptions`, is taken on trust: unlike an array literal, it has no `push`.
 */
export type HiddenOption<T, Hidden> =
  | (readonly Hidden[] & readonly NoInfer<OmitPath<T>>[])
  | (readonly string[] & { readonly push?: never; readonly '~hidden'?: Hidden });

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
