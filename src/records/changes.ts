import { describe, invalid } from '../base/fault.js';
import {
  childOf,
  clone,
  idText,
  isBson,
  isList,
  isPlainData,
  isPlainObject,
  sameValue,
  setAt,
  startsWithPath,
  valueAt,
} from '../base/values.js';
import type { Fields, Path } from '../base/values.js';
import { parseField } from '../query/criteria.js';
import { checkValue, describeKind } from './check-record.js';
import { addDecimals } from './decimal.js';
import { PatchOperator, SERVER_TIME } from './patch.js';

type AnyOperator = PatchOperator<never>;

/** One key of a checked patch: it sets a `value`, adds to a number or changes a `list`. With none of them it unsets. */
export type Change =
  | { readonly path: Path; readonly value: unknown; readonly add?: undefined; readonly list?: undefined }
  | Increment
  | { readonly path: Path; readonly value?: undefined; readonly add?: undefined; readonly list: ListChange };

export interface Increment {
  readonly path: Path;
  readonly value?: undefined;
  readonly add: number;
  readonly list?: undefined;
  /** Set for a field whose numbers are exact, and which a record shows as text or as a bigint. */
  readonly exactly?: 'decimal' | 'bigint' | undefined;
}

/** An absent array counts as empty, and `without` leaves it absent. Only `append` takes values that are no scalars. */
export interface ListChange {
  readonly kind: 'append' | 'appendUnique' | 'without';
  readonly values: readonly unknown[];
  /** The elements are subdocuments, and the values are their ids. */
  readonly isById?: boolean;
}

export function isRemoval({ value, add, list }: Change): boolean {
  return value === undefined && add === undefined && list === undefined;
}

/** `id` is the record's own, which a patch may repeat but not change. */
export function parsePatch(patch: unknown, id?: unknown): Change[] {
  if (!isPlainData(patch)) throw invalid('patch', `must be an object of plain data, not ${describeKind(patch)}`);
  checkSameId(patch.id, id);
  const entries = Object.entries(patch).filter(([name, value]) => name !== 'id' && value !== undefined);
  const names = new Set(entries.map(([name]) => name));
  return entries.map(([name, value]) => {
    const { path } = parseField(name, 'patch');
    const outer = path.map((_, depth) => path.slice(0, depth).join('.')).find((prefix) => names.has(prefix));
    if (outer !== undefined) throw invalid(name, `lies inside "${outer}", which the patch also sets. Keep one of them`);
    return value instanceof PatchOperator
      ? parseOperator(path, value as AnyOperator)
      : { path, value: checkValue(value, path) };
  });
}

function parseOperator(path: Path, { name, operands }: AnyOperator): Change {
  if (name === 'unset') return { path, value: undefined };
  if (name === 'increment') {
    const [add] = operands;
    if (Number.isFinite(add)) return { path, add: add as number };
    throw invalid(path.join('.'), `must be incremented by a finite number, not ${describe(add)}`);
  }
  const values = checkValue(operands, path) as unknown[];
  const odd = values.findIndex(
    (value) => value === null || value === SERVER_TIME || isList(value) || isPlainObject(value),
  );
  if (name === 'append' || odd < 0) return { path, list: { kind: name, values } };
  const wayOut = 'Pass strings, numbers, booleans or dates, one by one, or use modify()';
  throw invalid(path.join('.'), `cannot be compared with ${describe(values[odd])} by ${name}(). ${wayOut}`);
}

export function checkSameId(given: unknown, id: unknown): void {
  if (given !== undefined && idText(given) !== idText(id)) throw invalid('id', 'cannot be changed. Leave it out');
}

/** A copy of `record` with the changes made. A change to a hidden number or array starts from its value in `stored`. */
export function applyChanges<T extends Fields>(record: T, changes: readonly Change[], stored: Fields = {}): T {
  const next = clone(record);
  for (const change of changes) {
    const { path, value, add, list } = change;
    checkReachable(next, path, isRemoval(change));
    const current = valueAt(next, path) ?? valueAt(stored, path);
    if (list) setAt(next, path, changeList(current, list, path) ?? valueAt(next, path));
    else setAt(next, path, add === undefined ? clone(value) : sumOf(current, change));
  }
  return next;
}

/** `undefined` if there is no array, and the change makes none. */
function changeList(current: unknown, { kind, values, isById }: ListChange, path: Path): unknown[] | undefined {
  if (kind === 'without' && (current === undefined || current === null)) return undefined;
  const old = clone(current ?? []);
  if (!isList(old)) throw invalid(path.join('.'), `holds ${describe(old)}, and ${kind}() needs an array`);
  if (kind === 'append') return old.concat(clone(values));
  if (kind === 'without') {
    const unwanted = new Set(values.map(identityOf));
    return old.filter((element) => !unwanted.has(identityOf(isById ? childOf(element, '_id') : element)));
  }
  const held = new Set(old.map(identityOf));
  for (const value of values) if (held.size < held.add(identityOf(value)).size) old.push(clone(value));
  return old;
}

/** The same for two equal scalars, so that long lists can be compared through a set. */
export function identityOf(given: unknown): unknown {
  const value = idText(given);
  if (typeof value === 'string') return `text ${value}`;
  if (value instanceof Date) return `date ${value.getTime()}`;
  if (Buffer.isBuffer(value)) return `bytes ${value.toString('latin1')}`;
  return isBson(value) ? `${value._bsontype} ${JSON.stringify(value)}` : value;
}

/** What an increment makes of a value. */
export function sumOf(current: unknown, { path, add, exactly }: Increment): number | bigint | string {
  const start = (current ?? 0) as number;
  const name = path.join('.');
  if (exactly === 'bigint' && !Number.isInteger(add))
    throw invalid(name, 'holds whole numbers, so it cannot be incremented by a fraction');
  const exact = exactly && addDecimals(String(start), add);
  if (exact) return exactly === 'bigint' ? BigInt(exact) : exact;
  if (typeof start !== 'number') throw invalid(name, `holds ${describe(start)}, so it cannot be incremented`);
  if (!Number.isFinite(start + add)) throw invalid(name, 'would grow past the largest number');
  return start + add;
}

/** 0.1 and 0.2 must come to 0.3 in a decimal. */
function addAmounts({ add, exactly }: Increment, more: number): number {
  return exactly ? Number(addDecimals(String(add), more)) : add + more;
}

function checkReachable(record: Fields, path: Path, removes: boolean): void {
  let parent: unknown = record;
  for (const [depth, key] of path.entries()) {
    if (parent === undefined || parent === null) return;
    if (isList(parent)) {
      const exists = /^(0|[1-9]\d*)$/.test(key) && Number(key) < parent.length;
      const leavesHole = removes && depth === path.length - 1;
      if (!exists || leavesHole) throw invalid(path.join('.'), 'would leave a hole in an array. Set the whole array');
    } else if (!isPlainObject(parent) && !removes) {
      throw invalid(path.join('.'), `leads into ${describe(parent)}. Set "${path.slice(0, depth).join('.')}" itself`);
    }
    parent = childOf(parent, key);
  }
}

/** Changes that have the effect of `earlier` and then `later`, and of which none lies inside another. */
export function combineChanges(earlier: readonly Change[], later: Change): Change[] {
  const { path, add, list } = later;
  const outer = earlier.find((change) => startsWithPath(path, change.path));
  const isSamePath = outer?.path.length === path.length;
  if (!outer || (isSamePath && add === undefined && !list)) {
    const apart = earlier.filter((change) => !startsWithPath(change.path, path));
    if (list && apart.length < earlier.length) throw cannotCombine(later);
    return [...apart, later];
  }
  const others = earlier.filter((change) => change !== outer);
  if (isSamePath && outer.add !== undefined && add !== undefined)
    return [...others, { ...outer, add: addAmounts(outer, add) }];
  if (outer.list) {
    if (!isSamePath || outer.list.kind !== list?.kind) throw cannotCombine(outer);
    return [...others, { path, list: { ...list, values: [...outer.list.values, ...list.values] } }];
  }
  const holder: Fields = {};
  setAt(holder, ['record', ...outer.path], outer.add ?? outer.value);
  const record = applyChanges((holder.record ?? {}) as Fields, [later]);
  const isStillGone = isRemoval(outer) && (isRemoval(later) || list?.kind === 'without');
  return isStillGone ? [...earlier] : [...others, { path: outer.path, value: valueAt(record, outer.path) }];
}

function cannotCombine({ path, list }: Change): Error {
  const problem = `is changed by ${list?.kind}() and also in another way, which one batch cannot do`;
  return invalid(path.join('.'), `${problem}. Set the whole array, or use a transaction`);
}

/**
 * Whether two patches differ only in how much they add, or in the values of an array operator. Steps in opposite
 * directions are not alike: they could cancel out, and so get past a limit that would have stopped one of them.
 */
export function areAlike(a: readonly Change[], b: readonly Change[]): boolean {
  const shapeOf = ({ path, value, add, list }: Change): unknown[] => [path, value, add && Math.sign(add), list?.kind];
  return sameValue(a.map(shapeOf), b.map(shapeOf));
}
