import { isList, isPlainObject, type Path } from '../base/values.js';
import type {
  Boxed,
  Comparable,
  Flat,
  Note,
  Noted,
  ObjectIdFor,
  OwnFields,
  WhileGeneric,
  WithKeys,
  WithoutId,
} from '../query/paths.js';
import type { Uninferred } from '../query/types.js';

declare const effect: unique symbol;

type OperatorName = 'increment' | 'unset' | 'append' | 'appendUnique' | 'without';

/** A patch value that a function such as {@link increment} or {@link append} made. JSON cannot make one. */
export class PatchOperator<Effect extends 'increment' | 'unset' | { readonly element: unknown }> {
  declare readonly [effect]: Effect;

  /** @internal */
  readonly name: OperatorName;
  /** @internal */
  readonly operands: readonly unknown[];

  /** @internal */
  constructor(name: OperatorName, operands: readonly unknown[]) {
    this.name = name;
    this.operands = operands;
  }

  /** @internal Keeps it from being taken for plain data. */
  get [Symbol.toStringTag](): string {
    return 'PatchOperator';
  }
}

/**
 * Adds to a number or a Decimal128, atomically. An absent field counts as 0.
 *
 * @example
 * await airports.update('SFO', { departures: increment(1) });
 */
export function increment(amount = 1): PatchOperator<'increment'> {
  return new PatchOperator('increment', [amount]);
}

/** Removes a field. */
export function unset(): PatchOperator<'unset'> {
  return new PatchOperator('unset', []);
}

/**
 * Adds values to the end of an array, atomically. An absent array counts as empty.
 *
 * @example
 * await posts.update(id, { tags: append('new') });
 */
export function append<Element>(...values: Element[]): PatchOperator<{ readonly element: Element }> {
  return new PatchOperator('append', values);
}

/** Adds those of the values that an array does not hold yet, atomically. */
export function appendUnique<Element extends Comparable>(
  ...values: Element[]
): PatchOperator<{ readonly element: Element }> {
  return new PatchOperator('appendUnique', values);
}

/** Takes every occurrence of the values out of an array, atomically. */
export function without<Element extends Comparable>(
  ...values: Element[]
): PatchOperator<{ readonly element: Element }> {
  return new PatchOperator('without', values);
}

/**
 * The database's clock, as a value in a record or a patch. It fits a field of dates or of milliseconds, but it is only a
 * marker: read the time from the record that the write gives.
 *
 * @example
 * const { date } = await posts.update(id, { date: serverTime() });
 */
export function serverTime(): Date & number {
  return SERVER_TIME as Date & number;
}

type PatchValue<Value> = unknown extends Value
  ? unknown
  : | Value
    | ([Extract<Value, number>] extends [never] ? never : PatchOperator<'increment'>)
    | (Value extends readonly (infer Element)[]
        ? PatchOperator<{ readonly element: Element | ObjectIdFor<Element> }>
        : never)
    | (undefined extends Value ? PatchOperator<'unset'> : null extends Value ? PatchOperator<'unset'> : never);

/** New values by field. A dotted key reaches into a nested object, and a nested object as a value replaces it. */
export type Patch<T> = { [Field in OwnFields<T> as Field[0]]?: PatchValue<Field[1]> };

/** What a write takes as its patch: a `Patch<T>`, or one of the forms that a mapped type cannot describe. */
export type PatchArgument<T, Input> =
  | Uninferred<OrComputed<Patch<T> | WiderPatch<T, Noted<Input, '~decimal'>, WriteOnly<T, Input>>>>
  | Patch<T>
  | WithKeys<WhileGeneric<T, T extends unknown ? Boxed<Patch<T>> : never>>;

/** A patch that can also add to decimals, which `T` has as text, and set the fields of `Extra`. */
type WiderPatch<T, Decimal, Extra> = [Decimal | keyof Extra] extends [never]
  ? never
  : {
      [Field in OwnFields<T> as Field[0]]?:
        PatchValue<Field[1]> | (Field[0] extends Decimal ? PatchOperator<'increment'> : never);
    } & Partial<Extra>;

/** The fields that can be written and are not in a record, such as virtuals with a setter. */
type WriteOnly<T, Input> = Pick<Input, Exclude<keyof Input, keyof T | 'id' | Note>>;

/**
 * The compiler types a computed key, such as `items.${i}.qty`, as any string, so its value would have to fit every
 * pattern of the patch at once. Here one pattern, which no real path matches, stands for them all.
 */
type OrComputed<Fields> = Fields extends unknown
  ? [Pattern<keyof Fields>] extends [never]
    ? Fields
    : | Fields
      | ({ [Key in keyof Fields as Exclude<Key, Pattern<Key>>]: Fields[Key] } & {
          [path: `${string}.`]: Fields[keyof Fields];
        })
  : never;
type Pattern<Key> = Key extends string ? (Record<never, never> extends Record<Key, 0> ? Key : never) : never;

/** The data of a new record. Without an `id`, the database makes one. */
export type Draft<Input> = Input extends unknown ? Flat<{ id?: string | undefined } & WithoutId<Input>> : never;

class ServerTimeMarker {
  /** A record that is logged or sent on must not show the marker as an empty object. */
  toJSON(): string {
    return 'serverTime()';
  }
}

/** Stands for the database's clock, anywhere in the data of a record or in a value of a patch. */
export const SERVER_TIME: object = Object.freeze(new ServerTimeMarker());

/** Where in a checked value the marker is. */
export function serverTimePaths(value: unknown, base: Path = []): Path[] {
  if (value === SERVER_TIME) return [base];
  if (!isList(value) && !isPlainObject(value)) return [];
  return Object.entries(value).flatMap(([key, child]) =>
    typeof child === 'object' ? serverTimePaths(child, [...base, key]) : [],
  );
}

/** The value with each marker replaced. Containers that hold none are shared, not copied. */
export function replaceServerTimes<T>(value: T, replace: (path: Path) => unknown, base: Path = []): T {
  if (value === SERVER_TIME) return replace(base) as T;
  if (serverTimePaths(value).length === 0) return value;
  const below = (child: unknown, key: string | number): unknown =>
    replaceServerTimes(child, replace, [...base, `${key}`]);
  if (isList(value)) return value.map(below) as T;
  return Object.fromEntries(Object.entries(value as object).map(([key, child]) => [key, below(child, key)])) as T;
}
