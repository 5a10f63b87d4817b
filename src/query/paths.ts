declare const generic: unique symbol;

/** A value of a record that has an order. */
export type Ordered = string | number | bigint | boolean | Date;

/** An operand that has an order. */
export type Comparable = Ordered | ObjectIdLike;

/** A value that a field can be compared with. `null` stands for null or absent. */
export type Scalar = Comparable | null;

/** The fields of `T` but for `id`. */
export type WithoutId<T> = { [Key in keyof T as Key extends 'id' | Note ? never : Key]: T[Key] };

/**
 * Keys under which a type lists paths that are special. They exist only for the compiler, and are optional, so a type
 * with a note and the same type without it fit each other.
 */
export type Note = '~hidden' | '~decimal';

/** The paths that `T` lists under a note. */
export type Noted<T, Key extends Note> = Key extends keyof Named<T> ? Named<T>[Key] & string : never;

/** `T` with a note of the paths that its records leave out. `string` stands for paths that are not known. */
export type Hiding<T, Hidden extends string> = string extends Hidden
  ? T
  : [keyof Named<T>] extends [never]
    ? T
    : T & { readonly '~hidden'?: Hidden };

/** `T` without its hidden fields. */
export type Shown<T> = Without<T, Noted<T, '~hidden'>>;

/** The id of a record: its text, or an ObjectId. */
export type Id = string | { toHexString(): string };

type ObjectIdLike = { toHexString(): string };

/**
 * A record shows an id as text, so an ObjectId may stand for any text that is not narrowed to certain values. It has no
 * name, so that users' declarations can spell it out.
 */
export type ObjectIdFor<Value> = string extends Value ? { toHexString(): Value & string } : never;

/**
 * `never` once `T` is known. While `T` is a type parameter, it accepts what `Box` holds for the constraint of `T`.
 *
 * The compiler lets no object fit a type that is mapped over a type parameter, so `{ tenant }` is no filter of a
 * `T extends { tenant: string }`. But it checks a value against `Box[Key]` by the constraints of both, and that of
 * `T extends unknown ? Boxed<Conditions<T>> : never` is `Boxed<Conditions<{ tenant: string }>>`.
 */
export type WhileGeneric<T, Box extends Boxed<unknown>> = Box[keyof T & typeof generic];
export type Boxed<Value> = { [generic]: Value };

/** `Fields`, and a type that only names its keys, since the check for unknown keys does not look into a `WhileGeneric`. */
export type WithKeys<Fields> = Fields | { [Key in keyof Fields]-?: never };

/**
 * A place in a record: its dotted path, what it holds, and its path without the indexes of arrays, which names it in
 * every element. An element itself has no such path.
 */
type Field = [path: string, value: unknown, inEach: string];

/** What no path leads into. */
type Leaf = Scalar | undefined | Uint8Array | ((...args: never) => unknown);

type Shorter = [0, 0, 1, 2, 3, 4];

/**
 * Every field of `T`, five levels down at most. A type that contains itself uses up the levels twice as fast, which
 * keeps recursive records quick to compile.
 */
type FieldsOf<T, Levels extends number = 5, Outer = never> = Levels extends 0
  ? never
  : unknown extends T
    ? [string, unknown, string]
    : T extends Leaf
      ? never
      : T extends readonly (infer Element)[]
        ? ElementFields<Element, Below<Element, Levels, Outer>>
        : [keyof T] extends [never]
          ? [string, unknown, string]
          : NamedFields<Named<T>, Levels, Outer | T> | MapFields<MapKey<T>, T, Levels, Outer | T>;

type Below<Value, Levels extends number, Outer> = FieldsOf<
  Value,
  [Extract<Value, Outer>] extends [never] ? Shorter[Levels] : Shorter[Shorter[Levels]],
  Outer
>;

type NamedFields<T, Levels extends number, Outer> = {
  [Key in keyof T]-?: [Name<Key>, T[Key], Name<Key>] | Prefixed<Name<Key>, Below<T[Key], Levels, Outer>>;
}[keyof T];

type MapFields<Key extends string, T, Levels extends number, Outer> = [Key] extends [never]
  ? never
  : [Key, MapValue<T> | undefined, Key] | Covered<Key, Below<MapValue<T>, Levels, Outer>, false>;

type ElementFields<Element, Inner> =
  | [`${number}`, Element, never]
  // In an array of arrays, the path `0.1` also fits the pattern `${number}`, which must then accept the inner values.
  | (Element extends readonly unknown[] ? Covered<`${number}`, Inner, true> : Prefixed<`${number}`, Inner, true>);

type Prefixed<Key extends string, Inner, IsArray = false> = Inner extends Field
  ? [`${Key}.${Inner[0]}`, Inner[1], IsArray extends true ? Inner[2] : `${Key}.${Inner[2]}`]
  : never;

/** A pattern such as `seats.${string}` also matches the longer paths below it, so it must accept their values too. */
type Covered<Key extends string, Inner, IsArray> = Inner extends Field
  ? Prefixed<Key, Inner, IsArray> | [Key, Inner[1], never]
  : never;

type Name<Key> = `${Key & (string | number)}`;
type Named<T> = { [Key in keyof T as string extends Key ? never : number extends Key ? never : Key]: T[Key] };
type MapKey<T> = string extends keyof T ? string : number extends keyof T ? `${number}` : never;
type MapValue<T> = T[(string extends keyof T ? string : number) & keyof T];

// `infer` keeps the compiler from unfolding the recursion while `T` is still generic.
export type OwnFields<T> = FieldsOf<WithoutId<T>> extends infer Fields extends Field ? Fields : never;
export type AllFields<T> = OwnFields<T> | ['id', string, 'id'];

/** A field of `T`, or `id`. Dots lead into objects, maps and, by index, arrays, five levels down at most. */
export type FieldPath<T> = AllFields<T>[0];

/** A field of `T` that `select` can name. A path through an array has no index, and names that field of each element. */
export type SelectPath<T> = OwnFields<T>[2] | 'id';

/** The paths of `T` that lead through an array, to a field of each element that can hold a `Value`. */
export type PathInEach<T, Value> = InEach<OwnFields<T>, Value>;
type InEach<Each, Value> = Each extends Field
  ? Each[0] extends Each[2]
    ? never
    : Holding<[Each[2], Each[1], never], Value>
  : never;

/** The paths of `T` that can hold a `Value`. */
export type PathHolding<T, Value> = Holding<AllFields<T>, Value>;
type Holding<Each, Value> = Each extends Field
  ? unknown extends Each[1]
    ? Each[0]
    : [Extract<Each[1], Value>] extends [never]
      ? never
      : Each[0]
  : never;

/** The part of `T` that lies along `Paths`. A key of a map may turn out to be absent. */
export type PickPaths<T, Paths> = unknown extends T
  ? unknown
  : T extends Leaf
    ? T
    : T extends readonly unknown[]
      ? { [Index in keyof T]: PickPaths<T[Index], Paths> }
      : Flat<
          {
            [Key in keyof Named<T> as Name<Key> extends Head<Paths> | Note ? Key : never]: Along<
              Named<T>[Key],
              Key,
              Paths
            >;
          } & {
            [Key in Exclude<Extract<Head<Paths>, MapKey<T>>, Name<keyof Named<T>>>]?: Along<MapValue<T>, Key, Paths>;
          }
        >;

/**
 * `T` without what lies at `Paths`. The compiler can see that any `T` fits this, which is what lets a subclass override a
 * method with a signature that has no `omit`.
 */
export type Without<T, Paths> = [Paths] extends [never]
  ? T
  : [NonNullable<T>] extends [readonly unknown[]]
    ? { [Index in keyof T]: Without<T[Index], Paths> }
    : { [Key in keyof T as Key extends Paths ? never : Key]: Without<T[Key], Tail<Paths, Name<Key>>> };

/** The fields of `T` that `omit` can name. */
export type OmitPath<T> = Exclude<SelectPath<T>, 'id'>;

type Along<Value, Key, Paths> = Name<Key> extends Paths ? Value : PickPaths<Value, Tail<Paths, Name<Key>>>;
type Head<Paths> = Paths extends `${infer First}.${string}` ? First : Paths;
type Tail<Paths, Key extends string> = Paths extends `${Key}.${infer Rest}` ? Rest : never;

/** One object type, which editors and errors show field by field. */
export type Flat<T> = { [Key in keyof T]: T[Key] } & {};
