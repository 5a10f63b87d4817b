import { isDeepStrictEqual, types } from 'node:util';

export type Fields = Record<string, unknown>;
export type Row = Fields & { id: string };
export type Path = readonly string[];
export type Awaitable<T> = T | Promise<T>;

export function isPlainObject(value: unknown): value is Fields {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // The last test admits objects of another realm, as test runners make them.
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

export const isList: (value: unknown) => value is unknown[] = Array.isArray;

export function childOf(value: unknown, key: string): unknown {
  const isContainer = isList(value) ? key !== 'length' : isPlainObject(value);
  return isContainer && Object.hasOwn(value as Fields, key) ? (value as Fields)[key] : undefined;
}

export function valueAt(root: unknown, path: Path): unknown {
  let value = root;
  for (const key of path) value = childOf(value, key);
  return value;
}

/** Sets a value in place, making the objects on the way. `undefined` removes it. */
export function setAt(root: Fields, path: Path, value: unknown): void {
  let parent = root;
  for (const key of path.slice(0, -1)) {
    const child = childOf(parent, key);
    if (!isPlainObject(child) && !isList(child)) {
      if (value === undefined) return;
      parent[key] = {};
    }
    parent = parent[key] as Fields;
  }
  const last = path.at(-1) ?? '';
  if (value === undefined) delete parent[last];
  else parent[last] = value;
}

/** The order of UTF-8 bytes. JavaScript's own, by UTF-16 units, differs where a surrogate meets U+E000 and up. */
export function compareCodePoints(a: string, b: string): number {
  const length = Math.min(a.length, b.length);
  let index = 0;
  while (index < length && a.charCodeAt(index) === b.charCodeAt(index)) index++;
  return index === length ? a.length - b.length : (a.codePointAt(index) ?? 0) - (b.codePointAt(index) ?? 0);
}

export function startsWithPath(path: Path, prefix: Path): boolean {
  return prefix.every((key, depth) => path[depth] === key);
}

export function commonPrefix([first = [], ...others]: readonly Path[]): Path {
  const end = first.findIndex((key, depth) => others.some((path) => path[depth] !== key));
  return end < 0 ? first : first.slice(0, end);
}

/** Whether two paths are the same, or one lies inside the other. */
export function overlap(a: Path, b: Path): boolean {
  return startsWithPath(a, b) || startsWithPath(b, a);
}

/** A deep copy. Instances other than dates and buffers, such as ObjectIds, are shared. */
export function clone<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  if (isList(value)) return value.map(clone) as T;
  if (value instanceof Date) return new Date(value.getTime()) as T;
  if (Buffer.isBuffer(value)) return Buffer.from(value) as T;
  if (!isPlainObject(value)) return value;
  // A spread copies all scalars in one step, several times faster than assigning each.
  const copy: Fields = { ...value };
  for (const key in copy) {
    const child = copy[key];
    if (key === '__proto__') delete copy[key];
    else if (typeof child === 'object' && Object.hasOwn(copy, key)) copy[key] = clone(child);
  }
  return copy as T;
}

export function sameValue(a: unknown, b: unknown): boolean {
  if (a === b || Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object') return false;
  if (isList(a) && isList(b)) return a.length === b.length && sameEntries(a, b);
  if (a instanceof Date && b instanceof Date) return Object.is(a.getTime(), b.getTime());
  return isPlainObject(a) && isPlainObject(b) ? sameEntries(a, b) : isDeepStrictEqual(a, b);
}

function sameEntries(a: object, b: object): boolean {
  const keys = Object.keys(a);
  if (keys.length !== Object.keys(b).length) return false;
  return keys.every((key) => Object.hasOwn(b, key) && sameValue((a as Fields)[key], (b as Fields)[key]));
}

/** Goes on at once with a value that is there already, which spares hot paths a promise per record. */
export function after<T, U>(value: Awaitable<T>, next: (value: T) => Awaitable<U>): Awaitable<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

export function mapAll<T, U>(items: readonly T[], map: (item: T, index: number) => Awaitable<U>): Awaitable<U[]> {
  const results: Awaitable<U>[] = [];
  let isPending = false;
  for (const item of items) {
    const result = map(item, results.length);
    if (result instanceof Promise) {
      isPending = true;
      // A later item may throw before anything awaits this one.
      result.catch(ignore);
    }
    results.push(result);
  }
  return isPending ? Promise.all(results as Promise<U>[]) : (results as U[]);
}

/** Leaves out each `undefined`, several times faster than `flatMap` would. */
export function mapDefined<T, U>(items: readonly T[], map: (item: T) => U | undefined): U[] {
  const results: U[] = [];
  for (const item of items) {
    const result = map(item);
    if (result !== undefined) results.push(result);
  }
  return results;
}

/** As `flatMap`, which V8 runs several times slower. */
export function mapFlat<T, U>(items: readonly T[], map: (item: T) => readonly U[]): U[] {
  const results: U[] = [];
  for (const item of items) for (const result of map(item)) results.push(result);
  return results;
}

export function chunks<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size));
}

/** The first index at which `isBefore` turns false, in a list that is sorted by it. */
export function bisect<T>(sorted: readonly T[], isBefore: (item: T) => boolean): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isBefore(sorted[middle] as T)) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function getOrCreate<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  create: () => V,
): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create()));
  return value;
}

export function ignore(): void {}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === 'function';
}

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
