import type { Call } from '../../../async/call.js';
import { Fault, shorten } from '../../../base/fault.js';
import { valueAt, type Fields } from '../../../base/values.js';
import { RETRY, type Target } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { applyChanges, type Change } from '../../../records/changes.js';
import { isInTransaction } from '../../connection/transaction.js';
import { allOf } from '../../model/filters.js';
import { keysOf } from '../../model/ids.js';
import { PatchCommand } from '../command/patch-command.js';
import { insert } from './create.js';
import { GuardedWrite } from '../guard/guarded-write.js';
import { withTimes } from '../input.js';
import { HIDDEN, lookUp } from './look-up.js';
import { OpenRecord } from './open-record.js';
import { isPlain, updateQueryOf, warnOfReplacing } from '../route.js';
import type { UpdateQuery, Writer } from '../route.js';
import { revisionOfPatch, revisionOfSet } from './revision.js';
import { saveRevision } from './save.js';
import { commandQueryOf, patchByCommand, sendCommand, writeRevision } from '../command/update.js';

export async function set(
  writer: Writer,
  identity: Identity,
  given: Fields,
  call: Call,
): Promise<Entry | typeof RETRY> {
  const { store } = writer;
  const data = await withTimes(store, given, call);
  const found = await lookUp(store, identity, ALWAYS, call);
  if (found === HIDDEN) throw keptByHooks(identity);
  if (!found) return unlessRaced(writer, identity, insert(store, data, identity, call, { keepsId: true }), call);
  warnOfReplacing(writer);
  const record = new OpenRecord(store, found);
  return saveRevision(record, revisionOfSet(record, data), {}, call);
}

/** Writes fields to a record, or makes one of just those fields. */
export async function merge(
  writer: Writer,
  identity: Identity,
  changes: readonly Change[],
  call: Call,
): Promise<void | typeof RETRY> {
  if (await mergeByCommand(writer, identity, changes, call)) return undefined;
  const target = { identity, where: ALWAYS, view: { needs: [] } };
  // A command that misses would run the query hooks for nothing.
  if (isPlain(writer) && (await patchByCommand(writer, target, changes, call))) return undefined;
  const outcome = await mergeLoaded(writer, target, await withTimes(writer.store, changes, call), call);
  return outcome === RETRY ? RETRY : undefined;
}

async function mergeLoaded(
  writer: Writer,
  { identity, view }: Target,
  changes: readonly Change[],
  call: Call,
): Promise<unknown> {
  const found = await lookUp(writer.store, identity, ALWAYS, call);
  if (!found) return unlessRaced(writer, identity, mergeNew(writer, identity, changes, call), call);
  const record = found !== HIDDEN && new OpenRecord(writer.store, found, changes);
  const outcome = record && (await writeRevision(writer, record, revisionOfPatch(record, changes), view, call));
  if (!outcome) throw keptByHooks(identity);
  return outcome;
}

function keptByHooks({ id }: Identity): Fault {
  const message = `the "id" "${shorten(id)}" belongs to a record that the model's hooks keep from this write. Choose another`;
  return new Fault('conflict', message, { issues: [{ path: 'id', message: 'is in use' }] });
}

/** An upsert whose guard fails on the existing document tries to insert another, which its `_id` prevents. */
async function mergeByCommand(
  writer: Writer,
  identity: Identity,
  changes: readonly Change[],
  call: Call,
): Promise<boolean> {
  const { store } = writer;
  const name = commandQueryOf(writer, false);
  const command = name && store.identify(identity.id) && PatchCommand.of(store, changes);
  if (!name || !command || !command.canInsert || store.hooks.needsDocuments || hasDependentDefaults(writer))
    return false;
  // In a transaction, that error would abort everything.
  const isRecoverable = !isInTransaction(store.model.db);
  await store.remote.link.whenConnected(call);
  if ((command.guards.length > 0 && !isRecoverable) || (await call.race(store.remote.link.deployment())).isSharded)
    return false;
  try {
    return await upsert(writer, name, identity, command, allOf(command.guards), call);
  } catch (error) {
    if (isRecoverable && error instanceof Fault && error.code === 'conflict') return false;
    throw error;
  }
}

/** An upsert has no document for a default to look at. */
function hasDependentDefaults({ store }: Writer): boolean {
  return Object.values(store.model.schema.paths).some(({ options }) => {
    const declared: unknown = options.default;
    return typeof declared === 'function' && (declared.length > 0 || /\bthis\b/.test(String(declared)));
  });
}

async function upsert(
  writer: Writer,
  name: UpdateQuery,
  identity: Identity,
  command: Pick<PatchCommand, 'update' | 'needsValidation'>,
  conditions: Fields,
  call: Call,
): Promise<boolean> {
  const keys = keysOf(identity);
  const amend = (update: Fields): void =>
    void (update.$setOnInsert = { ...(update.$setOnInsert as Fields | undefined), _id: identity.key });
  const terms = keys.length > 1 ? { key: { $in: keys }, conditions, amend } : { key: identity.key, conditions };
  const write = new GuardedWrite(writer.store, terms, call);
  await sendCommand(writer, name, identity, command, write, call, true);
  return write.outcome === 'written';
}

async function mergeNew(writer: Writer, identity: Identity, changes: readonly Change[], call: Call): Promise<unknown> {
  const fields = applyChanges({}, changes);
  const name = updateQueryOf(writer, false);
  const values = changes
    .map(({ path }) => [path.join('.'), valueAt(fields, path)])
    .filter(([, value]) => value !== undefined);
  if (!name || values.length === 0)
    return insert(writer.store, fields, identity, call, { keepsId: true, validateModifiedOnly: true });
  const update = { $set: Object.fromEntries(values) as Fields };
  // These values are right only for a new record, so the filter matches none.
  return upsert(writer, name, identity, { update, needsValidation: true }, { _id: { $exists: false } }, call);
}

/** Another writer may have made the record since it was looked up. */
async function unlessRaced<T>(
  { store }: Writer,
  identity: Identity,
  making: Promise<T>,
  call: Call,
): Promise<T | typeof RETRY> {
  try {
    return await making;
  } catch (error) {
    if (!(error instanceof Fault) || error.code !== 'conflict' || isInTransaction(store.model.db)) throw error;
    const found = await lookUp(store, identity, ALWAYS, call);
    if (found === undefined || found === HIDDEN) throw error;
    return RETRY;
  }
}
