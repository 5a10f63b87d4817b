import type { Where } from './conditions.js';
import type { AllFields, Flat, Ordered, PathHolding } from './paths.js';
import type { Uninferred } from './types.js';

declare const measured: unique symbol;
declare const bucketed: unique symbol;
declare const spread: unique symbol;

export type MeasureKind = 'count' | 'sum' | 'average' | 'min' | 'max';

/** A length of time that {@link byDate} groups by. A week starts on Monday. */
export type DateUnit = 'minute' | 'hour' | 'day' | 'week' | 'month' | 'year';

/** Something to compute for each group. Only `count`, `sum`, `average`, `min` and `max` make one. */
export class Measure<out Kind extends MeasureKind, out Field> {
  declare readonly [measured]: [Kind, Field];

  /** @internal */
  readonly kind: MeasureKind;
  /** @internal */
  readonly field: unknown;

  /** @internal */
  constructor(kind: Kind, field?: Field) {
    this.kind = kind;
    this.field = field;
  }
}

/** A way to group by a date, which {@link byDate} makes. */
export class DateGroup<out Field> {
  declare readonly [bucketed]: Field;

  /** @internal */
  readonly definition: { readonly field: unknown; readonly unit: unknown; readonly timeZone: unknown };

  /** @internal */
  constructor(field: Field, unit: DateUnit, timeZone: string) {
    this.definition = { field, unit, timeZone };
  }
}

/** A way to group by the elements of an array, which {@link eachOf} makes. */
export class ElementGroup<out Field> {
  declare readonly [spread]: Field;

  /** @internal */
  readonly field: unknown;

  /** @internal */
  constructor(field: Field) {
    this.field = field;
  }
}

/** What records of `T` can be grouped by, under the names that the keys get in the result. */
export type GroupBy<T> = {
  readonly [name: string]:
    PathHolding<T, Ordered> | DateGroup<PathHolding<T, Date | number>> | ElementGroup<ListPath<AllFields<T>>>;
};

type ListPath<Each> = Each extends [infer Path, infer Value, unknown]
  ? [ElementKey<Value>] extends [never]
    ? never
    : Path
  : never;

type ElementKey<Value> = unknown extends Value
  ? Ordered
  : Value extends readonly (infer Element)[]
    ? Only<Element, Ordered>
    : never;

/** What can be computed from records of `T`, under the names that the values get in the result. `Decimal` names text that is a number. */
export type Compute<T, Decimal = never> = {
  readonly [name: string]:
    | Measure<'count', never>
    | Measure<'sum' | 'average', PathHolding<T, number | bigint> | Decimal>
    | Measure<'min' | 'max', PathHolding<T, number | bigint | string | Date>>;
};

/** The query of `aggregate` and `liveAggregate`. */
export interface AggregateQuery<T, Groups = GroupBy<T> | undefined, Computed = Compute<T>> {
  /** Which records count. */
  readonly where?: Where<T> | undefined;
  /** Without it, the result is one object for all matches. */
  readonly groupBy?: Groups;
  /** Without it, the result is the distinct groups. */
  readonly compute?: Computed;
  /** Names from `groupBy` and `compute`. Groups that tie are in the order of their keys. */
  readonly orderBy?:
    NoInfer<{ readonly [Name in keyof NonNullable<Groups> | keyof Computed]?: 'asc' | 'desc' }> | undefined;
  /** The most groups to return. */
  readonly limit?: number | undefined;
  /** How many groups to pass over first. */
  readonly offset?: number | undefined;
}

/** What an aggregate with that `groupBy` and `compute` gives: a row for each group, or one object if it has no groups. */
export type AggregateResult<T, Groups, Computed> = Uninferred<
  [Groups] extends [undefined] ? Flat<Measured<T, Computed>> : Flat<Keys<T, Groups> & Measured<T, Computed>>[]
>;

type Keys<T, Groups> = {
  -readonly [Name in keyof Groups]: Groups[Name] extends DateGroup<infer Field>
    ? Date | NullIfOdd<ValueAt<T, Field>, Date | number>
    : Groups[Name] extends ElementGroup<infer Field>
      ? ElementKey<ValueAt<T, Field>>
      : Only<ValueAt<T, Groups[Name]>, Ordered> | NullIfOdd<ValueAt<T, Groups[Name]>, Ordered>;
};

type Measured<T, Computed> = {
  -readonly [Name in keyof Computed]: Computed[Name] extends Measure<'count' | 'sum', unknown>
    ? number
    : Computed[Name] extends Measure<'min' | 'max', infer Field>
      ? Only<ValueAt<T, Field>, number | bigint | string | Date> | null
      : number | null;
};

type Only<Value, Kept> = unknown extends Value ? Kept : Extract<Value, Kept>;
type NullIfOdd<Value, Usual> = [Value] extends [Usual] ? never : null;

type ValueAt<T, Path> = Path extends 'id' ? string : Below<T, Path>;
type Below<T, Path> = Path extends `${infer Key}.${infer Rest}` ? Below<Child<T, Key>, Rest> : Child<T, Path>;
type Child<T, Key> = unknown extends T
  ? unknown
  : T extends readonly (infer Element)[]
    ? Element | undefined
    : Key extends keyof T
      ? T[Key] | (string extends keyof T ? undefined : never)
      : undefined;
