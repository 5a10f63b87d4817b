import { clone, setAt, type Fields, type Path } from '../../../base/values.js';
import { heldAt, membersOf } from '../../connection/document-internals.js';
import { isSubdocument } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';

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
