import { types } from 'node:util';
import { Fault, shorten } from '../base/fault.js';
import { isBson, isList, isPlainData, isPlainObject } from '../base/values.js';

/** `T`, read-only all the way down. */
export type Frozen<T> = T extends string | number | bigint | boolean | Date | RegExp | Uint8Array
  ? T
  : T extends ReadonlyMap<infer Key, infer Value>
    ? ReadonlyMap<Key, Frozen<Value>>
    : T extends ReadonlySet<infer Value>
      ? ReadonlySet<Frozen<Value>>
      : T extends (...args: never) => unknown
        ? T
        : T extends object
          ? { readonly [Key in keyof T]: Frozen<T[Key]> }
          : T;

function refuseToSet(): never {
  throw new TypeError('Cannot change a Date of a frozen record, which others share. Copy it with new Date(date)');
}

// A subclass would be cheaper, but a strict comparison would tell its dates from plain ones. These are not enumerable.
const DATE_GUARDS = Object.fromEntries(
  Object.getOwnPropertyNames(Date.prototype)
    .filter((name) => name.startsWith('set'))
    .map((name) => [name, { value: refuseToSet }]),
);

/**
 * A deep copy that many may hold, since none of them can change it. The original stays as it is: a schema may have put
 * the user's own default into it.
 */
export function frozenCopy<T>(value: T, name = ''): T {
  if ((typeof value !== 'object' && typeof value !== 'function') || value === null) return value;
  if (types.isDate(value)) return Object.freeze(Object.defineProperties(new Date(value.getTime()), DATE_GUARDS)) as T;
  const copy = emptyLike(value, name) as Record<PropertyKey, unknown>;
  for (const key of isBson(value) ? Reflect.ownKeys(value) : Object.keys(value)) {
    if (key === '__proto__') continue;
    const child = (value as typeof copy)[key];
    const field = isList(value) ? name : String(key);
    const get = typeof child === 'object' ? copierOf(child, field) : undefined;
    if (get) Object.defineProperty(copy, key, { get, enumerable: true });
    else copy[key] = frozenCopy(child, field);
  }
  return Object.freeze(copy) as T;
}

function emptyLike(value: object, name: string): object {
  if (isList(value)) return [];
  if (isPlainObject(value)) return {};
  if (isBson(value) || isPlainData(value)) return Object.create(Object.getPrototypeOf(value) as object) as object;
  const problem = `"${shorten(name)}" holds an instance of ${value.constructor.name}, which cannot be frozen`;
  throw new Fault('unsupported', `${problem}. Leave that field out with "select" or "omit", or leave out "frozen"`);
}

/** `Object.freeze` does not reach what these hold, so their field gives a new copy each time that it is read. */
function copierOf(value: unknown, name: string): (() => unknown) | undefined {
  // Unlike `Buffer.from`, this takes no memory from Node's pool, where a copy would lie beside the original.
  if (types.isUint8Array(value)) return () => Uint8Array.prototype.slice.call(value);
  if (types.isRegExp(value)) return () => new RegExp(value);
  if (!types.isMap(value) && !types.isSet(value)) return undefined;
  const items = frozenCopy([...value], name);
  return types.isMap(value) ? () => new Map(items as [unknown, unknown][]) : () => new Set(items);
}
