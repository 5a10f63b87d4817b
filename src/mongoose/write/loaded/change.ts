import { Fault, invalid, shorten } from '../../../base/fault.js';
import { overlap, valueAt, type Fields, type Path } from '../../../base/values.js';
import type { Attempt, ModifyWrite, PatchWrite, SetWrite } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Identity } from '../../../query/dialect.js';
import { applyChanges } from '../../../records/changes.js';
import { countOwnSetters, heldAt } from '../../connection/document-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { entryOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { checkInvalidated, virtualAt } from '../../model/virtuals.js';
import { inOwnForm } from '../../read/one-shard.js';
import { upsert } from '../command/single.js';
import { outermost } from '../guard/unchanged.js';
import { storedEdits, withTimes } from '../input.js';
import { warnOfSkipped, type Job } from '../route.js';
import { insert } from './create.js';
import { HIDDEN, lookUp } from './look-up.js';
import { OpenRecord, variantModelOf } from './open-record.js';
import { queryRevision } from './query.js';
import { revisionOfEdits, revisionOfPatch, revisionOfSet, type Revision } from './revision.js';
import { saveRevision } from './save.js';
import { checkOwnFields } from './refusals.js';

type Changing = SetWrite | PatchWrite | ModifyWrite;

/** Loads the record, changes it, and sends that by `save` or by a query. A `set` or a `merge` makes one that is missing. */
export async function changeLoaded(job: Job, given: Changing): Promise<Attempt> {
  const { store, route, call } = job;
  const { identity, where, view } = given;
  const write = await withServerTimes(job, given);
  const mayCreate = write.kind === 'set' || write.kind === 'merge';
  const found = await lookUp(store, identity, where, call);
  if (!found) return mayCreate ? createMissing(job, write) : 'no-match';
  let outcome: Attempt = 'no-match';
  if (found !== HIDDEN) {
    const record = new OpenRecord(store, found, write.kind === 'set' ? [] : write.changes);
    if (write.kind !== 'set' && !write.bulk) checkOwnFields(record, write.changes);
    const send = route.query ? queryRevision : saveRevision;
    const kept = 'over' in given && given.over ? await withServerTimes(job, given.over(record.entry)) : write;
    outcome = await send(job, record, await revisionOf(job, record, kept), view);
  }
  if (outcome === 'no-match' && mayCreate) throw keptByHooks(identity);
  return outcome;
}

async function withServerTimes({ store, call }: Job, write: Changing): Promise<Changing> {
  if (write.kind === 'set') return { ...write, data: await withTimes(store, write.data, call) };
  return write.kind === 'modify' ? write : { ...write, changes: await withTimes(store, write.changes, call) };
}

async function revisionOf(job: Job, record: OpenRecord, write: Changing): Promise<Revision> {
  const { store, call } = job;
  if (write.kind === 'set') {
    // Only now is it known that the `set` replaces a record.
    warnOfSkipped(job);
    return revisionOfSet(record, write.data);
  }
  if (write.kind !== 'modify') return revisionOfPatch(record, write.changes);
  const edits = storedEdits(store, await write.editor(record.entry, store.alias.recordFields(record.stored)));
  return revisionOfEdits(record, await withTimes(store, edits, call), write.changes);
}

function keptByHooks({ id }: Identity): Fault {
  const message = `the "id" "${shorten(id)}" belongs to a record that the model's hooks keep from this write. Choose another`;
  return new Fault('conflict', message, { issues: [{ path: 'id', message: 'is in use' }] });
}

async function createMissing(job: Job, write: SetWrite | PatchWrite): Promise<Attempt> {
  const { store, isInTransaction, call } = job;
  const { identity, where } = write;
  if (where !== ALWAYS && (await lookUp(store, identity, ALWAYS, call)))
    return (await lookUp(store, identity, where, call)) ? 'overtaken' : 'no-match';
  try {
    return await (write.kind === 'set' ? insert(job, write.data, identity, { keepsId: true }) : mergeNew(job, write));
  } catch (error) {
    if (!(error instanceof Fault) || error.code !== 'conflict' || isInTransaction) throw error;
    // Another writer may have made the record since it was looked up.
    const found = await lookUp(store, identity, ALWAYS, call);
    if (found === undefined || found === HIDDEN) throw error;
    return 'overtaken';
  }
}

async function mergeNew(job: Job, { identity, changes }: PatchWrite): Promise<Attempt> {
  const fields = applyChanges({}, changes);
  const values = changes
    .map(({ path }): [Path, unknown] => [path, valueAt(fields, path)])
    .filter(([, value]) => value !== undefined);
  if (!job.route.query || values.length === 0)
    return insert(job, fields, identity, { keepsId: true, validateModifiedOnly: true });
  const model = variantModelOf(job.store.model, fields);
  const given = values
    .filter(([path]) => !virtualAt(model.schema, path))
    .map(([path, value]) => [path.join('.'), value]);
  const $set = Object.fromEntries(given) as Fields;
  if (given.length < values.length)
    Object.assign($set, assignedByVirtuals(job.store, new model(fields) as AnyDocument, $set));
  const command = { model, update: { $set }, needsValidation: true };
  // These values are right only for a new record, so the filter matches none.
  const outcome = await upsert(job, inOwnForm(identity), command, { _id: { $exists: false } });
  return outcome === 'overtaken' ? outcome : entryOf({ _id: identity.key });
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
