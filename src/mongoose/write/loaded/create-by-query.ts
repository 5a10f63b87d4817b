// Where a model's changes go by an update query, so does the record that a merge or an upsert makes. A hook that hashes a
// password in the one case must do so in the other.

import { invalid, rejected } from '../../../base/fault.js';
import { isPlainObject, overlap, startsWithPath, type Fields, type Path } from '../../../base/values.js';
import { untilDecided, type Attempt } from '../../../driver/writes.js';
import type { View } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import type { Change } from '../../../records/changes.js';
import { countOwnSetters, heldAt } from '../../connection/document-internals.js';
import { isRequiredByFunction } from '../../connection/schema-internals.js';
import type { AnyDocument, AnyModel } from '../../connection/sdk.js';
import { entryOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { checkInvalidated, virtualAt } from '../../model/virtuals.js';
import { inOwnForm } from '../../read/one-shard.js';
import { upsert } from '../command/single.js';
import { pathsOf } from '../guard/guarded-write.js';
import { outermost } from '../guard/unchanged.js';
import type { Job } from '../route.js';
import { readBack } from './look-up.js';
import { variantModelOf } from './open-record.js';

interface NewDocument {
  readonly identity: Identity;
  readonly fields: Fields;
  /** Hooks see each of these under the key that the caller gave it. */
  readonly changes: readonly Change[];
  /** Whether it may lack required fields, as that of a merge may. */
  readonly isPartial: boolean;
}

export async function createByQuery(job: Job, { identity, fields, changes, isPartial }: NewDocument): Promise<Attempt> {
  const model = variantModelOf(job.store.model, fields);
  const values = assignmentsOf(fields, changes);
  const given = values.filter(([path]) => !virtualAt(model.schema, path));
  const $set: Fields = Object.fromEntries(given.map(([path, value]) => [path.join('.'), value]));
  if (given.length < values.length)
    Object.assign($set, assignedByVirtuals(job.store, new model(fields) as AnyDocument, $set));
  const check = isPartial ? undefined : (update: Fields, filter: Fields): void => checkWhole(model, update, filter);
  const command = { model, update: { $set, $setOnInsert: { _id: identity.key } }, needsValidation: true, check };
  // These values are right only for a new record, so the filter matches none.
  const outcome = await upsert(job, inOwnForm(identity), command, { _id: { $exists: false } });
  return outcome === 'overtaken' ? outcome : entryOf({ _id: identity.key });
}

/** The record that an upsert makes. */
export async function upsertNew(
  job: Job,
  given: Identity | undefined,
  fields: Fields,
  changes: readonly Change[],
  view: View,
): Promise<Entry> {
  const identity = given ?? job.store.newIdentity();
  if (!identity) throw invalid('id', 'is required, since the model makes none. Give it in "onCreate"');
  const attempt = (): Promise<Attempt> => createByQuery(job, { identity, fields, changes, isPartial: false });
  return readBack(job, (await untilDecided(job.store.remote.link, job.call, attempt)) as Entry, view);
}

function assignmentsOf(fields: Fields, changes: readonly Change[], base: Path = []): [Path, unknown][] {
  return Object.entries(fields).flatMap(([key, value]): [Path, unknown][] => {
    const path = [...base, key];
    const isEntered = changes.some((change) => change.path.length > path.length && startsWithPath(change.path, path));
    return isEntered && isPlainObject(value) ? assignmentsOf(value, changes, path) : [[path, value]];
  });
}

/** Update validators miss a required field that is left out. The hooks may have supplied it, also through the filter. */
function checkWhole({ schema }: AnyModel, update: Fields, filter: Fields): void {
  const given = pathsOf({ ...update, filter });
  const missing = schema
    .requiredPaths()
    .filter(
      (name) => !isRequiredByFunction(schema.path(name)) && !given.some((path) => overlap(path, name.split('.'))),
    );
  if (missing.length === 0) return;
  throw rejected(
    'the model',
    missing.map((path) => ({ path, message: 'is required' })),
  );
}

/** An update query would drop a virtual, so it gets what the setters have assigned to a new document. */
function assignedByVirtuals({ operands }: Store, document: AnyDocument, given: Fields): Fields {
  checkInvalidated(document);
  const isNew = (path: Path): boolean => Object.keys(given).every((name) => !overlap(name.split('.'), path));
  const paths = outermost(document.directModifiedPaths().map((name) => name.split('.'))).filter(isNew);
  const twice = paths.find((path) => countOwnSetters(operands.placeAt(path).type) > 0);
  if (twice)
    throw invalid(twice.join('.'), 'is set by a virtual, and an upsert would run its own setter twice. Use create()');
  return Object.fromEntries(paths.map((path) => [path.join('.'), heldAt(document, path)]));
}
