import type { Boxed, Comparable, Flat, Id, ObjectIdFor, OwnFields, WhileGeneric, WithKeys } from '../query/paths.js';

type OneValue<Value> = unknown extends Value ? Comparable : Extract<Value, Comparable> | ObjectIdFor<Value>;

type Equalities<T, Also> = { readonly [Field in OwnFields<T> as Field[0]]?: OneValue<Field[1]> | Also };

/** One value for each of some fields. It also serves while `T` is a type parameter. */
type OfAny<T, Also> =
  Equalities<T, Also> | WithKeys<WhileGeneric<T, T extends unknown ? Boxed<Equalities<T, Also>> : never>>;

/** The fields of a scope, and their values. `null` stands for null or absent. */
export type ScopeValues<T, Missing = never> = OfAny<T, null | Missing>;

/** Values, or a function that gives them at each call. One that it turns out to lack makes that call `invalid`. */
export type ScopeOption<T> = ScopeValues<T> | (() => ScopeValues<T, undefined>);

/** What a write takes in a scope, which supplies the fields `Key`. */
export type Scoped<Input, Key> = [Key] extends [never] ? Input : WithOptional<Input, Key>;

type WithOptional<Input, Key> = Input extends unknown
  ? Flat<
      { [Name in keyof Input as Name extends Key ? never : Name]: Inside<Input[Name], Key, Name> } & {
        [Name in keyof Input as Name extends Key ? Name : never]?: Input[Name] | undefined;
      }
    >
  : never;

type Inside<Value, Key, Name> = Scoped<Value, Key extends `${Name & string}.${infer Rest}` ? Rest : never>;

/** The key of an upsert: the id, or fields that a unique index covers. */
export type UpsertKey<T> = OfAny<T, never> | ({ readonly id: Id } & Equalities<T, never>);
