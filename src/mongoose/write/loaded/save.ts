import type { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import { overlap, valueAt, type Fields, type Path } from '../../../base/values.js';
import type { Attempt } from '../../../driver/writes.js';
import { ALWAYS, type View } from '../../../query/criteria.js';
import type { Entry } from '../../../query/dialect.js';
import { divertSave, forgetShardKey, type Commands } from '../../connection/document-internals.js';
import { entryOf } from '../../model/ids.js';
import { countLoss, dependenciesOf, watchReads } from '../guard/dependencies.js';
import { GuardedWrite } from '../guard/guarded-write.js';
import { loadingOf, type Job } from '../route.js';
import { HIDDEN, lookUp, readBack } from './look-up.js';
import type { OpenRecord } from './open-record.js';
import { revise, type Increment, type Revision } from './revision.js';

/** Changes a loaded document and saves it, unless what the change depends on has been written since. */
export async function saveRevision(job: Job, record: OpenRecord, revision: Revision, view: View): Promise<Attempt> {
  const { call } = job;
  const { store, stored, found } = record;
  let increments: Increment[] = [];
  let reads: ReadonlySet<string> = new Set();
  const guard = new GuardedWrite(job, {
    key: stored._id,
    conditions: found.conditions,
    basis: { stored, pathsFor: (update) => dependenciesOf(record, revision, update, reads, call) },
    amend(update) {
      dropInsideCleared(update);
      restoreHidden(record, update);
      sendAsIncrements(record, update, increments);
    },
    image: { state: 'after', view },
  });
  try {
    await store.remote.write(call, (options) => {
      increments = revise(record, revision);
      if (loadingOf(store).isWatched) reads = watchReads(record.document);
      // With nothing to write, `save` asks whether the document exists, by a read that passes the guard by.
      record.document.$where = { ...record.document.$where, ...guard.address };
      return throughGuard(job, record, guard, () => record.document.save({ ...options }));
    });
    // An error hook of the model may have swallowed the miss.
    if (guard.outcome !== 'overtaken') return await resultOf(job, record, guard, view);
  } catch (error) {
    const isMiss = guard.outcome === 'overtaken' || (await missedWithNothingToWrite(record, guard, error, call));
    if (!isMiss && guard.outcome === 'unsent' && isOwnNotFound(record, error))
      return resultOf(job, record, guard, view);
    if (!isMiss) throw withWayOut(error, revision);
  }
  countLoss(call);
  return 'overtaken';
}

/** Runs the document's own methods, with whatever they save going through `guard`. */
export async function throughGuard(
  { call }: Job,
  record: OpenRecord,
  guard: GuardedWrite,
  work: () => PromiseLike<unknown>,
): Promise<void> {
  const { model, document, stored } = record;
  // With nothing to write, `save` only checks that the document exists, and would do so by the cast id.
  document.$where = { ...document.$where, _id: stored._id };
  // The guard names the shard, by the values that are stored. Mongoose's may be defaults, or of another type.
  forgetShardKey(document);
  const undo = divertSave(model, document, (real) => withoutVersion(record, guard.wrap(real)));
  try {
    await call.userCode.run(work());
  } finally {
    undo();
  }
}

/**
 * Mongoose writes to an array only while `__v` is unchanged, which a change to any other array ends. Our guard covers
 * the array itself. Under `optimisticConcurrency` the model has asked for more, and gets it.
 */
function withoutVersion({ model: { schema } }: OpenRecord, commands: Commands): Commands {
  const [versionKey, { updateOne }] = [schema.get('versionKey'), commands];
  if (typeof versionKey !== 'string' || schema.get('optimisticConcurrency') || !updateOne) return commands;
  return { ...commands, updateOne: ({ [versionKey]: version, ...filter } = {}, ...rest) => updateOne(filter, ...rest) };
}

export function restoreHidden({ hidden, document }: OpenRecord, update: Fields): void {
  const assigned = (update.$set ?? {}) as Fields;
  if (hidden.paths.length === 0) return;
  for (const [name, value] of Object.entries(assigned))
    assigned[name] = hidden.restore(document, name.split('.'), value);
}

/** `$inc` keeps a stored double or long what it is, where `$set` would store the smallest type that fits. */
function sendAsIncrements({ stored }: OpenRecord, update: Fields, increments: readonly Increment[]): void {
  const assigned = (update.$set ?? {}) as Fields;
  for (const { path, amount, sum } of increments) {
    const [name, old] = [path.join('.'), valueAt(stored, path)];
    if (assigned[name] !== sum || typeof old !== 'number' || old + amount !== sum) continue;
    delete assigned[name];
    update.$inc = { ...(update.$inc as Fields | undefined), [name]: amount };
  }
  if (Object.keys(assigned).length === 0) delete update.$set;
}

/** A hook may throw the very errors by which Mongoose reports a miss, so the record itself has to tell. */
async function missedWithNothingToWrite(
  { store, stored, model }: OpenRecord,
  { outcome }: GuardedWrite,
  error: unknown,
  call: Call,
): Promise<boolean> {
  if (outcome !== 'unsent' || !(error instanceof Error) || !/^(DocumentNotFound|Version)Error$/.test(error.name))
    return false;
  const current = await lookUp(store, entryOf(stored), ALWAYS, call);
  const versionKey = String(model.schema.get('versionKey'));
  return current === undefined || current === HIDDEN || current.stored[versionKey] !== stored[versionKey];
}

/** With nothing to write, Mongoose looks for the document where reads go, and a secondary may not have it yet. */
function isOwnNotFound({ model, stored }: OpenRecord, error: unknown): boolean {
  if (!(error instanceof model.base.Error.DocumentNotFoundError)) return false;
  const { filter, result } = error as { filter?: Fields; result?: Fields };
  return filter?._id === stored._id && result?.matchedCount === 0;
}

/** The record after a write. */
export function resultOf(job: Job, record: OpenRecord, guard: GuardedWrite, view: View): Promise<Entry> | Entry {
  const { store, stored, found } = record;
  if (guard.outcome !== 'written') return found.shown ?? entryOf(record.hidden.visible());
  const written = entryOf(guard.image ?? stored);
  return !guard.image || guard.isRewritten || loadingOf(store).isShaped ? readBack(job, written, view) : written;
}

/** A document is validated whole, so a record may be refused for a field that the caller has not touched. */
function withWayOut(error: unknown, { kind, edits }: Revision): unknown {
  if (!(error instanceof Fault) || error.code !== 'invalid' || kind === 'set') return error;
  const { cause, issues = [] } = error.details;
  const isEdited = (path: Path): boolean => edits.some((edit) => overlap(edit.path, path));
  if ((cause as Error | undefined)?.name !== 'ValidationError' || issues.some(({ path }) => isEdited(path.split('.'))))
    return error;
  const wayOut = "or set updates: 'query' on the repository, which validates only the fields that it writes";
  return new Fault('invalid', `${error.message}, ${wayOut}`, error.details);
}

/**
 * Where a field inside an object is changed, and a save hook then clears the object, as one that encrypts it does,
 * Mongoose 8 sends both and the server refuses the update. Clearing the object is all that is left to do.
 */
function dropInsideCleared(update: Fields): void {
  const nulls = Object.entries(update.$set ?? {}).flatMap(([name, value]) => (value === null ? [name] : []));
  const cleared = new Set([...Object.keys(update.$unset ?? {}), ...nulls]);
  if (cleared.size === 0) return;
  const isInside = (name: string): boolean =>
    name.split('.').some((_, depth, path) => cleared.has(path.slice(0, depth).join('.')));
  for (const [operator, fields] of Object.entries(update)) {
    const kept = Object.entries(fields as Fields).filter(([name]) => !isInside(name));
    if (kept.length > 0) update[operator] = Object.fromEntries(kept);
    else delete update[operator];
  }
}
