import { Fault, shorten } from '../../../base/fault.js';
import type { Attempt, ModifyWrite, PatchWrite, SetWrite } from '../../../driver/writes.js';
import { ALWAYS, NEVER } from '../../../query/criteria.js';
import type { Identity } from '../../../query/dialect.js';
import { applyChanges } from '../../../records/changes.js';
import { hasLostClaim } from '../guard/guarded-write.js';
import { storedEdits, withTimes } from '../input.js';
import { warnOfSkipped, type Job } from '../route.js';
import { createByQuery } from './create-by-query.js';
import { insert } from './create.js';
import { HIDDEN, lookUp } from './look-up.js';
import { OpenRecord } from './open-record.js';
import { queryRevision } from './query.js';
import { checkOwnFields } from './refusals.js';
import { revisionOfEdits, revisionOfPatch, revisionOfSet, type Revision } from './revision.js';
import { saveRevision } from './save.js';

type Changing = SetWrite | PatchWrite | ModifyWrite;

/** Loads the record, changes it, and sends that by `save` or by a query. A `set` or a `merge` makes one that is missing. */
export async function changeLoaded(job: Job, given: Changing): Promise<Attempt> {
  const { store, route, call } = job;
  const { identity, where, view } = given;
  const write = await withServerTimes(job, given);
  const mayCreate = write.kind === 'set' || write.kind === 'merge';
  if (write.kind === 'set' && write.isIdNew) return insert(job, write.data, identity, { keepsId: true });
  const found = where === NEVER ? undefined : await lookUp(store, identity, where, call);
  if (!found) return mayCreate ? createMissing(job, write) : 'no-match';
  let outcome: Attempt = 'no-match';
  if (found !== HIDDEN && !hasLostClaim(job, found.stored)) {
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

function mergeNew(job: Job, { identity, changes, onCreate = {} }: PatchWrite): Promise<Attempt> {
  const fields = applyChanges(onCreate, changes);
  if (job.route.query && Object.keys(fields).length > 0)
    return createByQuery(job, { identity, fields, changes, isPartial: true });
  return insert(job, fields, identity, { keepsId: true, validateModifiedOnly: true });
}
