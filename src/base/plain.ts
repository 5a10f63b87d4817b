import { types } from 'node:util';
import { getOrCreate, isList, isPlainObject, type Fields } from './values.js';

const DEEPER_THAN_ANY_RECORD = 200;
const isDataOnly = new WeakMap<object, boolean>();

/** Whether an object is its own fields and nothing more: a plain object, or an instance of a class such as a DTO. */
export function isPlainData(value: unknown): value is Fields {
  if (isPlainObject(value)) return true;
  if (Object.prototype.toString.call(value) !== '[object Object]' || '_bsontype' in (value as object)) return false;
  const prototype = Object.getPrototypeOf(value) as object;
  return getOrCreate(isDataOnly, prototype, () => hidesNothing(prototype));
}

/** Getters, private fields, an iterator or a `toJSON` are signs of data that the own fields would not carry. */
function hidesNothing(prototype: object): boolean {
  const parent = Object.getPrototypeOf(prototype) as object | null;
  if (!parent) return true;
  if (Symbol.iterator in prototype || 'toJSON' in prototype) return false;
  const members = Object.values(Object.getOwnPropertyDescriptors(prototype));
  const hasPrivateFields = /this\.#|classPrivateField|privateGet/i.test(String(prototype.constructor));
  return !hasPrivateFields && members.every((member) => !('get' in member)) && hidesNothing(parent);
}

/** The value with a plain object for each DTO in it, and a local `Date` for each foreign one, so that it can be compared. */
export function unwrapInstances(value: unknown, ancestors: readonly unknown[] = []): unknown {
  if (typeof value !== 'object' || ancestors.includes(value) || ancestors.length > DEEPER_THAN_ANY_RECORD) return value;
  if (isValidDate(value)) return new Date(value.getTime());
  const unwrap = (child: unknown): unknown => unwrapInstances(child, [...ancestors, value]);
  if (isList(value)) return value.map(unwrap);
  if (!isPlainData(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, unwrap(child)]));
}

/** Also a `Date` of another realm, as `structuredClone` gives under Jest. */
export function isValidDate(value: unknown): value is Date {
  return types.isDate(value) && !Number.isNaN(value.getTime());
}

/** An instance of one of MongoDB's value classes. JSON cannot make one, since it has only own members. */
export function isBson(value: unknown): value is { readonly _bsontype: string } {
  return typeof value === 'object' && value !== null && '_bsontype' in value && !isPlainObject(value);
}

/** The text of an ObjectId, and any other value as it is. */
export function idText(id: unknown): unknown {
  return isBson(id) && /^ObjectId$/i.test(id._bsontype)
    ? (id as unknown as { toHexString(): string }).toHexString()
    : id;
}
