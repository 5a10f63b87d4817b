import {
  childOf,
  chunks,
  clone,
  getOrCreate,
  isList,
  isPlainObject,
  sameValue,
  setAt,
  valueAt,
} from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import { edited, type Edit, type Item } from '../../../records/edits.js';
import { countOwnSetters, heldAt, membersOf, replaceElements } from '../../connection/document-internals.js';
import { defaultOf, isSubdocument } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { MIXED, type Place } from '../../model/layout.js';
import { keepStoredForms } from '../../model/stored-forms.js';
import type { OpenRecord } from './open-record.js';
import { depthOfWhole, inWholes } from './wholes.js';

const ARGUMENTS_PER_CALL = 10_000;

/** Whether a field is left out of an object that replaces another, and so gets its default, as in a new subdocument. */
type IsLeftOut = (path: Path) => boolean;

/** Makes edits to a loaded document as hand-written code would, so that setters and hooks see only what is new. */
export class DocumentEditor {
  /** `before` is the record as its caller saw it. */
  constructor(
    private readonly record: OpenRecord,
    private readonly before: Fields,
    private readonly isLeftOut: IsLeftOut,
  ) {}

  apply(edits: readonly Edit[], base: Path = []): void {
    for (const edit of inWholes(this.record, this.before, edits, base)) {
      const path = [...base, ...edit.path];
      if (edit.items) this.#editElements(path, edit.items);
      else this.#assign(path, edit.value);
    }
  }

  #assign(path: Path, given: unknown): void {
    const { document, stored } = this.record;
    const place = this.record.placeAt(path);
    const [seen, old] = [valueAt(this.before, path), valueAt(stored, path)];
    if (given === undefined) return this.#remove(path, place);
    const hasSetters = countOwnSetters(place.type) > 0;
    if (sameValue(given, seen) && (hasSetters || (old !== undefined && typeof given === 'object'))) return;
    const value = keepStoredForms(place, given, old);
    const isRearranged = place.kind === 'array' && !hasSetters && isList(given) && isList(seen);
    const origins = isRearranged ? equalElements(seen, given) : [];
    const held = heldAt(document, path);
    if (origins.some((from) => from !== undefined) && isList(held) && held.length === (seen as unknown[]).length) {
      const items = (value as unknown[]).map((each, index) => itemOf(origins[index], each));
      return this.#rearrange(path, held, items);
    }
    setPath(document, path, value);
  }

  #remove(path: Path, { type }: Place): void {
    const { document } = this.record;
    const parentPath = path.slice(0, -1);
    const parent = heldAt(document, parentPath);
    // A subdocument that is replaced keeps its identity, and to unset a field must not make its parent.
    if (path.at(-1) === '_id' || parent === undefined || parent === null) return;
    const isLeftOut = this.isLeftOut(path);
    // `overwrite` applies no defaults. A required field gets its own all the same, or the record would be refused.
    const getsDefault = isLeftOut && defaultOf(type) !== undefined && (isSubdocument(parent) || type?.isRequired);
    if (getsDefault) return setPath(document, path, valueOfDefault(defaultOf(type), parent));
    setPath(document, path, undefined);
    // Mongoose stores no empty object, but only notices one that is written whole.
    if (isLeftOut && parentPath.length > 0 && this.#isEmptied(parentPath)) document.markModified(parentPath.join('.'));
  }

  #isEmptied(path: Path): boolean {
    const { document, stored } = this.record;
    const [members, old, seen] = [membersOf(heldAt(document, path)), valueAt(stored, path), valueAt(this.before, path)];
    if (!isPlainObject(members) || Object.values(members).some((member) => member !== undefined)) return false;
    return Object.keys(old ?? {}).every((key) => childOf(seen, key) !== undefined);
  }

  #editElements(path: Path, given: readonly Item[]): void {
    const items = given.map((item): Item => {
      if (item.from === undefined) return item;
      const own = [...path, String(item.from)];
      const isReplaced = item.edits.some((edit) => depthOfWhole(this.record, this.before, own, edit) === own.length);
      return isReplaced ? { value: edited(valueAt(this.before, own), item.edits) } : item;
    });
    for (const item of items) if (item.from !== undefined) this.apply(item.edits, [...path, String(item.from)]);
    const { inner = MIXED } = this.record.placeAt(path);
    const [sibling] = [valueAt(this.record.stored, path)].flat();
    const restored = items.map((item) =>
      item.from === undefined ? { value: keepStoredForms(inner, item.value, sibling) } : item,
    );
    this.#rearrange(path, heldAt(this.record.document, path) as unknown[], restored);
  }

  /** Setting the array anew would run setters on the old elements, and drop what the schema does not know of them. */
  #rearrange(path: Path, array: unknown[], items: readonly Item[]): void {
    const { document, stored } = this.record;
    const { length } = array;
    const added = items.flatMap((item) => (item.from === undefined ? [item.value] : []));
    const keepsOld =
      items.length === length + added.length && items.slice(0, length).every(({ from }, index) => from === index);
    if (keepsOld && added.length === 0) return;
    changeArray(document, path, added, (values) => array.push(...values));
    const old = valueAt(stored, path);
    if (keepsOld && isList(old) && old.length === length) return;
    const members = [...(membersOf(array) as unknown[])];
    let next = length;
    replaceElements(
      array,
      items.map(({ from }) => members[from ?? next++]),
    );
    document.markModified(path.join('.'));
  }
}

function valueOfDefault(declared: unknown, owner: unknown): unknown {
  return typeof declared === 'function' ? (declared.call(owner, owner) as unknown) : clone(declared);
}

/** An array's methods throw a cast error at once, where `set` keeps it for validation, which names the field. */
export function changeArray(
  document: AnyDocument,
  path: Path,
  values: readonly unknown[],
  change: (values: unknown[]) => unknown,
): void {
  try {
    for (const chunk of chunks(values, ARGUMENTS_PER_CALL)) change(chunk);
  } catch (error) {
    document.invalidate(path.join('.'), error as Error);
  }
}

/** For each new element, an old one that is equal to it and not yet taken. */
function equalElements(before: readonly unknown[], after: readonly unknown[]): (number | undefined)[] {
  const keyOf = (value: unknown): unknown =>
    typeof value === 'object' ? (value instanceof Date ? value.getTime() : 'an object') : value;
  const untaken = new Map<unknown, number[]>();
  for (const [index, element] of before.entries()) getOrCreate(untaken, keyOf(element), () => []).push(index);
  return after.map((element) => {
    const candidates = untaken.get(keyOf(element)) ?? [];
    const position = candidates.findIndex((index) => sameValue(before[index], element));
    return position < 0 ? undefined : candidates.splice(position, 1)[0];
  });
}

function itemOf(from: number | undefined, value: unknown): Item {
  return from === undefined ? { value } : { from, edits: [] };
}

/** `document.set`, but for the places where that would lose the change. `undefined` removes the field. */
export function setPath(document: AnyDocument, path: Path, value: unknown): void {
  const [parent, key] = [heldAt(document, path.slice(0, -1)), path.at(-1) ?? ''];
  // Mongoose can miss a change that is set from the top, deep in arrays of arrays.
  if (isSubdocument(parent)) (parent as AnyDocument).set(key, value);
  // A key that is only set to `undefined` is stored as null when the map is written whole.
  else if (parent instanceof Map && value === undefined) parent.delete(key);
  else {
    const depth = depthOfLostMap(document, path);
    if (depth < 0) document.set(path.join('.'), value);
    else setInMap(document, path.slice(0, depth), path.slice(depth), value);
  }
}

/** A discriminator's schema does not know the keys of the maps that it inherits, and drops what is set on them. */
function depthOfLostMap({ schema }: AnyDocument, path: Path): number {
  const typeAt = (depth: number): string | undefined => schema.path(path.slice(0, depth).join('.'))?.instance;
  return path.findIndex((_, depth) => depth > 0 && typeAt(depth) === 'Map' && typeAt(depth + 1) === undefined);
}

function setInMap(document: AnyDocument, mapPath: Path, [key = '', ...rest]: Path, value: unknown): void {
  if (!heldAt(document, mapPath)) document.set(mapPath.join('.'), {});
  const [map, entry] = [heldAt(document, mapPath) as Map<string, unknown>, heldAt(document, [...mapPath, key])];
  if (rest.length > 0 && isSubdocument(entry)) return setPath(entry as AnyDocument, rest, value);
  const holder: Fields = {
    [key]: entry instanceof Map ? Object.fromEntries(entry as Map<string, unknown>) : clone(membersOf(entry)),
  };
  setAt(holder, [key, ...rest], value);
  map.set(key, holder[key]);
}
