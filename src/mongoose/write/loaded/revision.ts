import type { SchemaType, Types } from 'mongoose';
import { isList, isPlainObject, sameValue, startsWithPath, valueAt } from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import {
  applyChanges,
  identityOf,
  sumOf,
  type Change,
  type Increment as Addition,
  type ListChange,
} from '../../../records/changes.js';
import { diff, patchEdits, type Edit } from '../../../records/edits.js';
import { countOwnSetters, heldAt, membersOf, putMember, replaceElements } from '../../connection/document-internals.js';
import { castOperand, castStored, discriminatorOf, timestampsOf } from '../../connection/schema-internals.js';
import { castToStored } from '../../model/casts.js';
import { hasOwnValidators } from '../../model/hooks.js';
import { equalitiesOf } from '../../model/model-filter.js';
import { traitsOf } from '../../model/schema-types.js';
import { isOwnForm, toPlain } from '../../model/stored-forms.js';
import { virtualAt } from '../../model/virtuals.js';
import { MOST_TO_PULL_ALL } from '../command/patch-command.js';
import { changeArray, DocumentEditor, setPath } from './document-editor.js';
import type { OpenRecord } from './open-record.js';
import { checkWritable } from './refusals.js';

/** What a `set`, a patch or a `modify` makes of one record. */
export interface Revision {
  readonly kind: 'patch' | 'modify' | 'set';
  /** The record as its caller saw it. */
  readonly before: Fields;
  readonly edits: readonly Edit[];
  /** The patch, if there is one. */
  readonly changes: readonly Change[];
}

export function revisionOfPatch(record: OpenRecord, given: readonly Change[]): Revision {
  // Only now is it known which discriminator's field is incremented.
  const changes = given.map((change) => {
    return change.add === undefined
      ? change
      : { ...change, exactly: traitsOf(record.placeAt(change.path).type).exactly };
  });
  const before = record.fields(replacedPaths(changes));
  const after = applyChanges(before, changes, record.stored);
  const wholes = replacedPaths(changes).filter((path) => isWrittenWhole(record, before, after, path));
  const parts = patchEdits(before, after, changes).filter(
    ({ path }) => !wholes.some((whole) => startsWithPath(path, whole)),
  );
  const edits = [...parts, ...wholes.map((path) => ({ path, value: valueAt(after, path) }))];
  // The setter of a virtual may read any field.
  const namesVirtual = changes.some(({ path }) => virtualAt(record.model.schema, path));
  return { kind: namesVirtual ? 'modify' : 'patch', before, edits, changes };
}

/** Mongoose replaces an object in a `Mixed` field in one piece. That is safe unless a `find` hook hides a part of it. */
function isWrittenWhole(record: OpenRecord, before: Fields, after: Fields, path: Path): boolean {
  const { found, stored } = record;
  const areObjects = [before, after, stored].every((fields) => isPlainObject(valueAt(fields, path)));
  return areObjects && !found.shown && record.placeAt(path).kind === 'mixed';
}

/** `changes` is the patch from which a Standard Schema has made the edits, which then depend on the whole record. */
export function revisionOfEdits(record: OpenRecord, edits: readonly Edit[], changes: readonly Change[]): Revision {
  return { kind: 'modify', before: record.fields(replacedPaths(changes)), edits, changes };
}

/** As `overwrite` would have it, but for the fields by which the model's middleware has found the record. */
export function revisionOfSet(record: OpenRecord, data: Fields): Revision {
  const { store, stored, model, found } = record;
  const everything = Object.keys(stored).flatMap((key) => (key === '_id' ? [] : [[key]]));
  const before = record.fields(everything);
  const conditions = found.shown ? equalitiesOf(store, found.conditions).map(({ field }) => field.name) : [];
  const kept = [...conditions, ...timestampsOf(model.schema), discriminatorOf(model.schema)?.key];
  const isFixed = (name: string): boolean => model.schema.path(name)?.options.immutable === true;
  // Of a record that cannot be read nothing was seen, and yet all of it is replaced.
  const unseen = record.visiblePaths
    .filter(([key = '']) => key in stored && !(key in before) && !(key in data) && key !== 'id' && !found.shown)
    .map((path): Edit => ({ path, value: undefined }));
  const edits = [...diff(before, data), ...unseen].filter((edit) => {
    const name = edit.path.join('.');
    const removes = !edit.items && edit.value === undefined;
    return !removes || !(isFixed(name) || kept.some((each) => each === name || each?.startsWith(`${name}.`)));
  });
  return { kind: 'set', before, edits, changes: [] };
}

function replacedPaths(changes: readonly Change[]): Path[] {
  return changes.filter(({ add, list }) => add === undefined && !list).map(({ path }) => path);
}

/** An increment that has been made to the document. */
export interface Increment {
  readonly path: Path;
  readonly amount: number;
  readonly sum: unknown;
}

/** Changes the loaded document. */
export function revise(record: OpenRecord, revision: Revision): Increment[] {
  const { kind, before, edits, changes } = revision;
  const isLeftOut = (path: Path): boolean =>
    kind === 'set' || changes.some((change) => change.path.length < path.length && startsWithPath(path, change.path));
  for (const change of changes) checkWritable(record, before, change);
  for (const edit of edits) if (edit.path.length === 1) checkWritable(record, before, edit);
  const editor = new DocumentEditor(record, before, isLeftOut);
  const operations = changes.filter((change) => isOperation(record, change, kind));
  editor.apply(edits.filter(({ path }) => !operations.some((change) => sameValue(change.path, path))));
  for (const { path, list } of operations) if (list) changeElements(record, path, list);
  // Mongoose runs the validators of a subdocument's own path only if it is written whole.
  for (const parent of edits.flatMap(({ path }) => path.map((_, depth) => path.slice(0, depth)))) {
    const { kind, type } = record.placeAt(parent);
    if (kind === 'object' && type && hasOwnValidators(type)) record.document.markModified(parent.join('.'));
  }
  return operations.flatMap((change) => (change.add === undefined ? [] : increment(record, before, change)));
}

/** Whether a change is made by Mongoose's own means, and not by setting the value that it comes to. */
function isOperation(record: OpenRecord, change: Change, kind: Revision['kind']): boolean {
  const { path, add, list } = change;
  const place = record.placeAt(path);
  if (add !== undefined) return !place.type?.options.immutable && (kind === 'patch' || countOwnSetters(place.type) > 0);
  if (!list || kind !== 'patch' || place.kind !== 'array' || place.type?.options.immutable) return false;
  return place.inner?.kind === 'leaf' || (list.kind === 'append' && place.inner?.kind !== 'mixed');
}

/** As with `$inc`, a setter gets the amount. The sum holds the stored number, which has been through it once. */
function increment(record: OpenRecord, before: Fields, change: Addition): Increment {
  const { path, add } = change;
  const { document, stored } = record;
  const { type, kind } = record.placeAt(path);
  const hasSetters = type !== undefined && kind === 'leaf' && countOwnSetters(type) > 0;
  const amount = hasSetters ? Number(castOperand(type, add)) : add;
  const start = valueAt(before, path) ?? valueAt(stored, path) ?? 0;
  const sum = sumOf(change.exactly ? start : Number(start), { ...change, add: amount });
  if (!hasSetters) setPath(document, path, sum);
  else if (amount !== 0 || valueAt(stored, path) === undefined) {
    const parentPath = path.slice(0, -1);
    if (!heldAt(document, parentPath)) setPath(document, parentPath, {});
    putMember(heldAt(document, parentPath), path.at(-1) ?? '', type.cast(sum));
    document.markModified(path.join('.'));
  }
  return { path, amount, sum };
}

function changeElements(record: OpenRecord, path: Path, { kind, values }: ListChange): void {
  const { document, stored } = record;
  if (!isList(heldAt(document, path))) {
    if (kind === 'without') return;
    setPath(document, path, []);
  }
  const array = heldAt(document, path) as Types.Array<unknown>;
  const method = ({ append: 'push', appendUnique: 'addToSet', without: 'pull' } as const)[kind];
  const isLong = kind === 'without' && values.length > MOST_TO_PULL_ALL;
  changeArray(document, path, values, (chunk) => (isLong ? pullMany(record, path, chunk) : array[method](...chunk)));
  // The server's operators work on what is stored, which may be no array, or hold ids as text.
  const [old, { inner }] = [valueAt(stored, path), record.placeAt(path)];
  const isAsLoaded = isList(old) && old.every((element) => kind === 'append' || !inner || isOwnForm(inner, element));
  if (!isAsLoaded && document.isModified(path.join('.'))) array.splice(0, 0);
}

/** Mongoose's `pull` compares each element with each value. */
function pullMany(record: OpenRecord, path: Path, values: readonly unknown[]): void {
  const array = heldAt(record.document, path) as unknown[];
  const element = record.placeAt([...path, '0']);
  const unwanted = new Set(values.map((value) => identityOf(toPlain(castToStored(element, value)))));
  const isKept = (held: unknown): boolean =>
    !unwanted.has(identityOf(toPlain(castStored(element.type as SchemaType, held))));
  const kept = (membersOf(array) as unknown[]).filter((held) => held === null || isKept(held));
  if (kept.length < array.length) replaceElements(array, kept);
}
