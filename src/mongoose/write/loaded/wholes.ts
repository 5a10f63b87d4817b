import { sameValue, startsWithPath, valueAt, type Fields, type Path } from '../../../base/values.js';
import { keyProblem } from '../../../query/criteria.js';
import { edited, type Edit } from '../../../records/edits.js';
import { countOwnSetters } from '../../connection/document-internals.js';
import { kindKeyOf } from '../../model/layout.js';
import { virtualAt } from '../../model/virtuals.js';
import { outermost } from '../guard/unchanged.js';
import type { OpenRecord } from './open-record.js';

/** The edits, with one new value in the place of all those that lead into something that can only be written whole. */
export function inWholes(record: OpenRecord, before: Fields, edits: readonly Edit[], base: Path): readonly Edit[] {
  const wholes = outermost(
    edits.flatMap((edit) => {
      const depth = depthOfWhole(record, before, base, edit, base.length + 1);
      return depth === undefined ? [] : [edit.path.slice(0, depth - base.length)];
    }),
  );
  if (wholes.length === 0) return edits;
  const after = edited(valueAt(before, base), edits);
  const apart = edits.filter(({ path }) => !wholes.some((whole) => startsWithPath(path, whole)));
  return [...apart, ...wholes.map((path) => ({ path, value: valueAt(after, path) }))];
}

/** The length of the path of the outermost value that an edit below `base` leads into, and that has to be written whole. */
export function depthOfWhole(
  record: OpenRecord,
  before: Fields,
  base: Path,
  edit: Edit,
  from = base.length,
): number | undefined {
  const path = [...base, ...edit.path];
  for (let depth = from; depth < path.length; depth++) {
    const [{ type, isUnion, layout }, key = ''] = [record.placeAt(path.slice(0, depth)), path[depth]];
    // A setter must get all of its field, and so must a union, to choose among its types.
    if (depth > base.length && (isUnion === true || countOwnSetters(type) > 0)) return depth;
    // Mongoose makes a missing subdocument for a field of it, but not for a virtual.
    const isMissing = depth > base.length && layout?.schema && !valueAt(before, path.slice(0, depth));
    if (isMissing && virtualAt(record.model.schema, path)) return depth;
    // No path can name a key with a dot in it, which another program may have stored.
    if (keyProblem(key)) return depth;
    // A subdocument is of one kind for life.
    if (key === kindKeyOf(layout) && !edit.items && !sameValue(edit.value, valueAt(before, path))) return depth;
  }
  const { kind, type, inner } = record.placeAt(path);
  // Only an array of subdocuments has elements that can be edited.
  const hasElements = kind === 'array' && inner?.kind !== 'mixed' && countOwnSetters(type) === 0;
  return edit.items && !hasElements ? path.length : undefined;
}
