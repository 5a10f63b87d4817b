import type { AllFields, Boxed, Comparable, ObjectIdFor, OwnFields, Scalar, WhileGeneric, WithKeys } from './paths.js';

declare const matched: unique symbol;
declare const filtered: unique symbol;

type OperatorName =
  | 'gt'
  | 'gte'
  | 'lt'
  | 'lte'
  | 'between'
  | 'not'
  | 'oneOf'
  | 'noneOf'
  | 'startsWith'
  | 'contains'
  | 'containsText'
  | 'ignoringCase'
  | 'some'
  | 'hasLength'
  | 'ifSet';

type FilterName = 'and' | 'or' | 'everything' | 'native';

/** A test of one field. Only the functions of this library make one: JSON cannot. */
export class Operator<out Value> {
  declare readonly [matched]: Value;

  /** @internal */
  readonly name: OperatorName;
  /** @internal */
  readonly operands: readonly unknown[];

  /** @internal */
  constructor(name: OperatorName, ...operands: unknown[]) {
    this.name = name;
    this.operands = operands;
  }

  /** @internal Keeps it from being taken for plain data. */
  get [Symbol.toStringTag](): string {
    return 'Operator';
  }
}

/** Filters that were joined by {@link and} or {@link or}. */
export class Filter<in T> {
  declare readonly [filtered]: (record: T) => void;

  /** @internal */
  readonly name: FilterName;
  /** @internal */
  readonly operands: readonly unknown[];

  /** @internal */
  constructor(name: FilterName, operands: readonly unknown[]) {
    this.name = name;
    this.operands = operands;
  }

  /** @internal Keeps it from being taken for plain data. */
  get [Symbol.toStringTag](): string {
    return 'Filter';
  }
}

/** What a field of type `Value` can be tested with. */
type Condition<Value> = unknown extends Value
  ? Scalar | Operator<unknown>
  : | EqualTo<Value>
    | null
    | Operator<EqualTo<Value> | ObjectIdFor<Value> | null | Tests<Value>>
    | ObjectIdFor<Value>
    | HoldingId<Value>;

type EqualTo<Value> = Value extends bigint ? Value | number : Value extends Comparable ? Value : never;

// What the operators on text and on arrays apply to. These types have no names, so that users' declarations can spell them out.
type Tests<Value> = Value extends string
  ? { readonly prefix: string }
  : Value extends readonly (infer Element)[]
    ? { readonly element: Element }
    : never;

// What `contains` and `some` make of an ObjectId.
type HoldingId<Value> = Value extends readonly (infer Element)[]
  ? string extends Element
    ? Operator<{ readonly element: Element | ObjectIdFor<Element> } | null>
    : never
  : never;

type Conditions<T> = { [Field in AllFields<T> as Field[0]]?: Condition<Field[1]> };

/** A filter: conditions by field, all of which must hold, or the result of `and`, `or` or `everything`. */
export type Where<T> =
  | Filter<T>
  | Conditions<T>
  // The version of a Mongoose document, which is in no record's type.
  | (Conditions<T> & { __v: Condition<number> })
  | WithKeys<WhileGeneric<T, T extends unknown ? Boxed<Conditions<T>> : never>>;

/** What `some` can ask of an array's element: what a field of its type takes, or a filter of its fields. */
export type ElementCondition<Element> = [Element] extends [never]
  ? Scalar | object
  : unknown extends Element
    ? Scalar | object
    : Condition<Element> | (Element extends Scalar | readonly unknown[] ? never : ElementFilter<Element>);

type ElementFilter<Element> =
  | Filter<Element>
  | ({ [Field in OwnFields<Element> as Field[0]]?: Condition<Field[1]> } & ('id' extends keyof Element
      ? { id?: Condition<Element['id' & keyof Element]> }
      : unknown));
