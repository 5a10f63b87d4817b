import { childOf, clone, getOrCreate, isList, isPlainObject, sameValue, setAt } from '../base/values.js';
import { overlap, valueAt, type Fields, type Path } from '../base/values.js';
import { isRemoval, type Change } from './changes.js';

/**
 * What to do to a stored record. Edits touch only what the caller saw, so that hidden fields survive, also inside the
 * elements of an array. A `value` of `undefined` removes the field.
 */
export type Edit =
  | { readonly path: Path; readonly value: unknown; readonly items?: undefined }
  | { readonly path: Path; readonly items: readonly Item[] };

/** An element of an edited array: a new value, or the old element at `from` with edits that are relative to it. */
export type Item =
  { readonly value: unknown; readonly from?: undefined } | { readonly from: number; readonly edits: readonly Edit[] };

/**
 * The edits that turn `before` into `after`. `stored` is what they will be applied to, which differs from `before`
 * where a schema has filled in a default or rearranged a value.
 */
export function diff(before: unknown, after: unknown, stored = before): Edit[] {
  return compare(before, after, stored, [], false);
}

/** The edits for a patch. They restate values that seem unchanged, since what was read may be a default. */
export function patchEdits(before: Fields, after: Fields, changes: readonly Change[], stored = before): Edit[] {
  const own = changes.flatMap((change) => {
    const { path } = change;
    const depth = path.findIndex((_, index) =>
      isMadeUp(valueAt(before, path.slice(0, index)), valueAt(stored, path.slice(0, index))),
    );
    if (depth >= 0) return [{ path: path.slice(0, depth), value: valueAt(after, path.slice(0, depth)) }];
    if (isRemoval(change)) return [{ path, value: undefined }];
    return compare(valueAt(before, path), valueAt(after, path), valueAt(stored, path), path, true);
  });
  // A schema may work out other fields from those of the patch.
  const isApart = ({ path }: Edit): boolean => [...changes, ...own].every((other) => !overlap(path, other.path));
  return [...own, ...diff(before, after, stored).filter(isApart)];
}

function compare(before: unknown, after: unknown, stored: unknown, path: Path, restate: boolean): Edit[] {
  if (!restate && sameValue(before, after)) return [];
  if (isMadeUp(before, stored)) return [{ path, value: after }];
  if (isPlainObject(before) && isPlainObject(after)) {
    const keys = [...new Set([...Object.keys(before), ...Object.keys(after)])];
    const edits = keys.flatMap((key) =>
      compare(childOf(before, key), childOf(after, key), childOf(stored, key), [...path, key], restate),
    );
    return keys.length > 0 ? edits : [{ path, value: after }];
  }
  if (isList(before) && isList(after) && holdsObjects(before) && holdsObjects(after)) {
    const items = originsOf(before, after).map((from, index): Item => {
      const value: unknown = after[index];
      return from === undefined ? { value } : { from, edits: diff(before[from], value, childOf(stored, String(from))) };
    });
    return [{ path, items }];
  }
  return [{ path, value: after }];
}

/** Whether a container that was read has no counterpart in the store, so that it can only be written whole. */
function isMadeUp(read: unknown, stored: unknown): boolean {
  if (read === stored) return false;
  if (isPlainObject(read)) return !isPlainObject(stored);
  if (!isList(read)) return false;
  return (
    !isList(stored) || stored.length !== read.length || read.some((element, index) => isMoved(element, stored[index]))
  );
}

function isMoved(read: unknown, stored: unknown): boolean {
  if (!isPlainObject(read) || !isPlainObject(stored))
    return isMadeUp(read, stored) || (!isList(read) && !sameValue(read, stored));
  return Object.entries(stored).some(([key, value]) => typeof value !== 'object' && key in read && read[key] !== value);
}

/** The same edits, with each new value passed through `convert`. */
export function mapEdits(
  edits: readonly Edit[],
  convert: (value: unknown, path: Path) => unknown,
  base: Path = [],
): Edit[] {
  return edits.map((edit) => {
    const path = [...base, ...edit.path];
    if (!edit.items)
      return { path: edit.path, value: edit.value === undefined ? undefined : convert(edit.value, path) };
    const items = edit.items.map((item, index): Item => {
      const place = [...path, String(index)];
      if (item.from === undefined) return { value: convert(item.value, place) };
      return { from: item.from, edits: mapEdits(item.edits, convert, place) };
    });
    return { path: edit.path, items };
  });
}

/** A copy of plain data with the edits made. */
export function edited(before: unknown, edits: readonly Edit[]): unknown {
  const holder: Fields = { value: clone(before) };
  for (const edit of edits) {
    const path = ['value', ...edit.path];
    const old = valueAt(holder, path);
    const rebuilt = edit.items?.map((item) =>
      item.from === undefined ? item.value : edited(childOf(old, String(item.from)), item.edits),
    );
    setAt(holder, path, edit.items ? rebuilt : edit.value);
  }
  return holder.value;
}

function holdsObjects(value: unknown): boolean {
  return isPlainObject(value) || (isList(value) && value.some(holdsObjects));
}

/**
 * Which element of an old array each element of a new one was, so that its hidden fields go with it. That is told by
 * its id, its whole content, a text that only it has, or else by its place if the length is the same.
 */
function originsOf(before: readonly unknown[], after: readonly unknown[]): (number | undefined)[] {
  const byPrint = new Map<string, number[]>();
  const byText = new Map<string, number[]>();
  for (const [index, element] of before.entries()) {
    if (holdsObjects(element)) getOrCreate(byPrint, fingerprint(element), () => []).push(index);
    for (const text of textsOf(element)) getOrCreate(byText, text, () => []).push(index);
  }
  const origins = Array.from(after, (item) =>
    holdsObjects(item) ? byPrint.get(fingerprint(item))?.shift() : undefined,
  );
  const unclaimed = new Set([...byPrint.values()].flat().filter((index) => isAnonymous(before[index])));
  const edited = [...after.keys()].filter((index) => origins[index] === undefined && isAnonymous(after[index]));

  function claim(index: number, origin: number | undefined): void {
    if (origins[index] === undefined && origin !== undefined && unclaimed.delete(origin)) origins[index] = origin;
  }
  for (const index of edited) {
    const owners = textsOf(after[index]).map((text) => byText.get(text));
    claim(index, owners.find((indexes) => indexes?.length === 1)?.[0]);
  }
  if (before.length === after.length) for (const index of edited) claim(index, index);
  return origins;
}

function isAnonymous(element: unknown): boolean {
  return holdsObjects(element) && idOf(element) === undefined;
}

function textsOf(element: unknown): string[] {
  const fields = isPlainObject(element) ? Object.entries(element) : [];
  return fields.flatMap(([key, value]) => (typeof value === 'string' ? [`${key}.${value}`] : []));
}

function idOf(element: unknown): unknown {
  return childOf(element, '_id') ?? childOf(element, 'id');
}

function fingerprint(element: unknown): string {
  try {
    return JSON.stringify(idOf(element) ?? element, (_, value: unknown) =>
      typeof value === 'bigint' ? `${value}` : value,
    );
  } catch {
    // It is circular, which the check of the edits reports with its path.
    return '';
  }
}
