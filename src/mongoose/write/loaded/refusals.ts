import { invalid } from '../../../base/fault.js';
import { childOf, sameValue, valueAt, type Fields, type Path } from '../../../base/values.js';
import { keyProblem } from '../../../query/criteria.js';
import { isRemoval, type Change } from '../../../records/changes.js';
import { kindKeyOf, variantFor } from '../../model/layout.js';
import { virtualAt } from '../../model/virtuals.js';
import type { OpenRecord } from './open-record.js';

/** Mongoose would refuse these with a misleading error, or pass over them in silence. */
export function checkWritable(
  record: OpenRecord,
  before: Fields,
  { path, value }: { path: Path; value?: unknown },
): void {
  const [name, old] = [path.join('.'), valueAt(before, path)];
  if (path.length === 1 && keyProblem(name))
    throw invalid(name, `${keyProblem(name)}. It is at the top of the document, so only replaceOne() can remove it`);
  // Mongoose lets a document of no kind be given one.
  if (old !== undefined) checkSameKind(record, path, value, old);
}

export function checkSameKind(record: OpenRecord, path: Path, value: unknown, old: unknown): void {
  if (path.at(-1) !== kindKeyOf(record.placeAt(path.slice(0, -1)).layout) || sameValue(value, old)) return;
  const wayOut =
    path.length > 1 ? 'Replace the whole subdocument' : 'Delete the record, and create one of the other kind';
  throw invalid(path.join('.'), `is the discriminator key, which cannot be changed. ${wayOut}`);
}

/** Mongoose would drop a field that only another discriminator has. */
export function checkOwnFields(record: OpenRecord, changes: readonly Change[]): void {
  for (const { path } of changes.filter((change) => !isRemoval(change))) {
    for (const [depth, key] of path.entries()) {
      const [{ layout }, stored] = [record.placeAt(path.slice(0, depth)), valueAt(record.stored, path.slice(0, depth))];
      if (!layout || childOf(stored, kindKeyOf(layout) ?? '') === undefined) continue;
      const { fields, isOpen } = variantFor(stored as Fields, layout);
      if (isOpen || fields.has(key) || virtualAt(record.model.schema, path)) continue;
      throw invalid(path.join('.'), 'is a field of another discriminator than that of this record. Leave it out');
    }
  }
}
