import type { Document, Schema, Types } from 'mongoose';
import type { Flat, PathHolding } from '../../query/paths.js';

/**
 * The fields of a model's documents as a repository gives them: plain data, with ids and decimals as strings.
 * It takes the type of the documents, or that of the model.
 */
export type RecordOf<Doc> = unknown extends Doc
  ? Record<string, unknown>
  : Doc extends { readonly modelName: string; castObject(object: never): infer OfModel }
    ? RecordOf<OfModel>
    : PlainFields<Doc, '_id' | '__v'>;

/** `T` with its own field `id` under the name that the `idAlias` option gives it, unless it has that name already. */
export type WithAlias<T, Alias extends string> = string extends Alias
  ? T
  : Alias extends keyof T
    ? T
    : { [Key in keyof T as Key extends 'id' ? Alias : Key]: T[Key] };

/** A note of the paths at which `Doc` has a Decimal128, since a record does not tell one from other text. */
export type Decimals<Doc> = unknown extends Doc
  ? unknown
  : [WithDecimalsAs<Doc, DecimalMark>] extends [WithDecimalsAs<Doc, string>]
    ? unknown
    : { readonly '~decimal'?: PathHolding<WithDecimalsAs<Doc, DecimalMark>, DecimalMark> };

type WithDecimalsAs<Doc, Decimal> = PlainFields<Doc, '_id' | '__v', Decimal>;
type DecimalMark = 128;

/** What a loaded document has beyond its fields and its methods. Its type does not tell which of these have a setter. */
export type Virtuals<Doc, Loaded> = string extends keyof Loaded
  ? unknown
  : [VirtualName<Doc, Loaded>] extends [never]
    ? unknown
    : { [Key in VirtualName<Doc, Loaded>]?: Loaded[Key] | undefined };

type VirtualName<
  Doc,
  Loaded,
  Key = Exclude<keyof Loaded, keyof Doc | keyof Document | 'id' | '__v'>,
> = Key extends keyof Loaded & string ? DataKey<Key, Loaded[Key]> : never;

type Identifier = { _bsontype: 'ObjectId' } | { toHexString(): string } | Schema.Types.ObjectId;

/** An interface may extend `Document` or `Subdocument`, whose members are not data. */
type Hydrated = { $locals: unknown; $isDefault: unknown };

type PlainFields<T, Omitted = never, Decimal = string> = T extends unknown
  ? Flat<{
      [Key in keyof T as Key extends Omitted | MembersOf<T> ? never : DataKey<Key, T[Key]>]: Plain<T[Key], Decimal>;
    }>
  : never;

type MembersOf<T> = T extends { $isSingleNested: true }
  ? keyof Types.ArraySubdocument
  : T extends Hydrated
    ? Exclude<keyof Types.Subdocument, 'parent'>
    : never;

type DataKey<Key, Value> = unknown extends Value ? Key : [Value] extends [(...args: never) => unknown] ? never : Key;

type Plain<Value, Decimal, Whole = Value> = unknown extends Value
  ? unknown
  : Value extends string | number | boolean | bigint | Date | null | undefined
    ? Value
    : Value extends Identifier
      ? string
      : Value extends { _bsontype: 'Decimal128' }
        ? Decimal
        : Value extends { _bsontype: 'Double' | 'Int32' }
          ? number
          : Value extends Uint8Array | { _bsontype: 'Binary' }
            ? Buffer
            : Value extends { isMongooseDocumentArray: true }
              ? Subdocuments<Value, Decimal>
              : Value extends readonly (infer Element)[]
                ? Plain<Element, Decimal>[]
                : Value extends ReadonlyMap<string, infer Entry>
                  ? { [key: string]: Plain<Entry, Decimal> }
                  : // An object beside an id stands for the populated form, which a repository never gives.
                    [Extract<Whole, Identifier>] extends [never]
                    ? PlainFields<Value, never, Decimal>
                    : never;

type Subdocuments<List, Decimal> =
  List extends Types.DocumentArray<infer Raw, infer Element>
    ? Subdocument<Plain<unknown extends Raw ? Element : Raw, Decimal>>[]
    : never;

/** Mongoose adds an `_id` unless the schema turns it off, which an inferred type does not tell. */
type Subdocument<Fields> = '_id' extends keyof Fields ? Fields : Flat<{ _id?: string } & Fields>;

/** What a write to a model takes. Any field may be left out, since its type does not tell whether it has a default. */
export type InputOf<Value> = Value extends Date | Uint8Array
  ? Value
  : Value extends readonly (infer Element)[]
    ? readonly InputOf<Element>[]
    : Value extends object
      ? { [Key in keyof Value]?: InputOf<Value[Key]> | undefined }
      : Value;
