import { isList, isPlainObject, type Fields, type Path } from '../../base/values.js';
import { isIndex } from '../../query/criteria.js';
import { CUT, pairsOf, type Abridged } from './abridged.js';

/** What an update has done, whichever operators it used. Its names are dotted paths, such as `tags.3`. */
export interface UpdateDescription {
  readonly updatedFields?: Abridged;
  readonly removedFields?: readonly string[];
  readonly truncatedArrays?: readonly { readonly field: string; readonly newSize: number }[];
  /** The true steps of each path in which a key has a dot or is a number. It is absent before MongoDB 6.1, and under the strict API. */
  readonly disambiguatedPaths?: Readonly<Record<string, readonly (string | number)[]>>;
}

/** One step of an update: an array is cut down to `length`, or else the path gets `value`, or none. */
export interface Edit {
  readonly path: Path;
  readonly value?: unknown;
  readonly length?: number;
}

export function editsOf(update: UpdateDescription): Edit[] {
  const { updatedFields = {}, removedFields = [], truncatedArrays = [], disambiguatedPaths: paths } = update;
  function editsAt(name: string, edit: Omit<Edit, 'path'>): Edit[] {
    const path = (paths && Object.hasOwn(paths, name) ? paths[name]?.map(String) : undefined) ?? name.split('.');
    if (paths || path.length === 1) return [{ path, ...edit }];
    // `a.b` may as well be one key, even a new one, so either field that it may mean has to be read.
    return [path.slice(0, 1), [name]].map((field) => ({ path: field, value: CUT }));
  }
  return [
    ...truncatedArrays.flatMap(({ field, newSize }) => editsAt(field, { length: newSize })),
    ...removedFields.flatMap((name) => editsAt(name, {})),
    ...pairsOf(updatedFields).flatMap(([name, value]) => editsAt(name, { value })),
  ];
}

/**
 * A document after some edits, which shares with `data` all that they leave alone. `undefined` if a value has been cut,
 * or if an edit does not fit the document, so that only the server knows the result.
 */
export function withEdits(data: Fields, edits: readonly Edit[]): Fields | undefined {
  const copies = new Set<object>();
  const own = <T extends Fields | unknown[]>(value: T): T => {
    const copy = copies.has(value) ? value : ((isList(value) ? [...value] : { ...value }) as T);
    copies.add(copy);
    return copy;
  };
  const root = own(data);
  return edits.every((edit) => edit.value !== CUT && applyEdit(root, edit, own)) ? root : undefined;
}

function applyEdit(root: Fields, { path, value, length }: Edit, own: (value: Fields) => Fields): boolean {
  let parent = root;
  for (const [depth, key] of path.entries()) {
    if (key === '__proto__' || (isList(parent) && !isIndex(key))) return false;
    if (depth === path.length - 1 && length === undefined) return put(parent, key, value);
    const child = Object.hasOwn(parent, key) ? parent[key] : undefined;
    if (!(isPlainObject(child) || isList(child))) return false;
    parent = parent[key] = own(child as Fields);
  }
  if (!Array.isArray(parent)) return false;
  parent.length = Math.min(parent.length, length as number);
  return true;
}

function put(parent: Fields, key: string, value: unknown): true {
  if (Array.isArray(parent)) while (parent.length < Number(key)) parent.push(null);
  if (value === undefined && !Array.isArray(parent)) delete parent[key];
  else parent[key] = value ?? null;
  return true;
}
