import type { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import type { Editor, RETRY, Target } from '../../../driver/writes.js';
import { matching, type View } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import type { Change } from '../../../records/changes.js';
import { driverErrorOf } from '../../connection/faults.js';
import { allOf } from '../../model/filters.js';
import { entryOf } from '../../model/ids.js';
import { GuardedWrite } from '../guard/guarded-write.js';
import { storedEdits, withTimes } from '../input.js';
import { HIDDEN, lookUp, readBack } from '../loaded/look-up.js';
import { OpenRecord } from '../loaded/open-record.js';
import { queryRevision } from '../loaded/query.js';
import { revisionOfEdits, revisionOfPatch, type Revision } from '../loaded/revision.js';
import { saveRevision } from '../loaded/save.js';
import { isPlain, looksUpThroughHooks, updateQueryOf, type UpdateQuery, type Writer } from '../route.js';
import { PatchCommand, wouldChange } from './patch-command.js';
import { sendUpdate } from './update-query.js';

type Outcome = Entry | null | typeof RETRY;

export async function patch(writer: Writer, target: Target, changes: readonly Change[], call: Call): Promise<Outcome> {
  return (await patchByCommand(writer, target, changes, call)) ?? patchLoaded(writer, target, changes, call);
}

/** The query by which a patch can go to the server with no look-up. */
export function commandQueryOf(writer: Writer, isBulk: boolean): UpdateQuery | undefined {
  if (isPlain(writer)) return isBulk ? 'updateMany' : 'updateOne';
  return looksUpThroughHooks(writer.store) ? undefined : updateQueryOf(writer, isBulk);
}

/** Only a bulk write goes in steps. */
function isPartOfBulk(call: Call): boolean {
  return call.parent !== undefined;
}

/** `undefined` if nothing was written. */
export async function patchByCommand(
  writer: Writer,
  { identity, where, view }: Target,
  changes: readonly Change[],
  call: Call,
): Promise<Entry | undefined> {
  const { store } = writer;
  const name = commandQueryOf(writer, isPartOfBulk(call));
  const command = name && store.identify(identity.id) && PatchCommand.of(store, changes);
  if (!name || !command) return undefined;
  // After a miss the record is loaded, and the hooks would run a second time.
  if (!isPlain(writer) && (command.isChoosy || command.needsParent)) return undefined;
  await store.remote.link.whenConnected(call);
  if ((await call.race(store.remote.link.deployment())).isSharded && isPlain(writer)) return undefined;
  const needed = isPlain(writer) ? wouldChange(store, changes) : {};
  const conditions = allOf([store.filterOf(matching(where)), ...command.guards, needed]);
  const write = new GuardedWrite(store, { key: identity.key, conditions, image: { state: 'after', view } }, call);
  await sendCommand(writer, name, identity, command, write, call);
  if (write.outcome !== 'written') return undefined;
  return write.image ? entryOf(write.image) : readBack(store, entryOf({ _id: identity.key }), view, call);
}

export async function sendCommand(
  writer: Writer,
  name: UpdateQuery,
  { key }: Identity,
  { update, needsValidation }: Pick<PatchCommand, 'update' | 'needsValidation'>,
  write: GuardedWrite,
  call: Call,
  upsert?: true,
): Promise<void> {
  const { store } = writer;
  const options = { runValidators: needsValidation || !isPlain(writer), ...(upsert && { upsert }) };
  try {
    await sendUpdate(store, { model: store.model, name, filter: { _id: key }, update, options }, write, call);
  } catch (error) {
    // Validating a document names the element that is wrong, which an update validator does not.
    if (!isPlain(writer) || !isRefusalByModel(error)) throw error;
  }
}

export function isRefusalByModel(error: unknown): boolean {
  return error instanceof Fault && error.code === 'invalid' && !driverErrorOf(error);
}

export async function patchLoaded(
  writer: Writer,
  target: Target,
  given: readonly Change[],
  call: Call,
): Promise<Outcome> {
  const changes = await withTimes(writer.store, given, call);
  const record = await open(writer, target, changes, call);
  return record ? writeRevision(writer, record, revisionOfPatch(record, changes), target.view, call) : null;
}

export async function edit(
  writer: Writer,
  target: Target,
  changes: readonly Change[],
  editor: Editor,
  call: Call,
): Promise<Outcome> {
  const { store } = writer;
  const record = await open(writer, target, changes, call);
  if (!record) return null;
  const edits = storedEdits(store, await editor(record.entry, store.alias.recordFields(record.stored)));
  const revision = revisionOfEdits(record, await withTimes(store, edits, call), changes);
  return writeRevision(writer, record, revision, target.view, call);
}

async function open(
  { store }: Writer,
  { identity, where }: Target,
  changes: readonly Change[],
  call: Call,
): Promise<OpenRecord | undefined> {
  const found = await lookUp(store, identity, where, call);
  return found && found !== HIDDEN ? new OpenRecord(store, found, changes) : undefined;
}

/** `null` if the hooks of an update query have kept it from the record. */
export function writeRevision(
  writer: Writer,
  record: OpenRecord,
  revision: Revision,
  view: View,
  call: Call,
): Promise<Outcome> {
  const name = updateQueryOf(writer, isPartOfBulk(call));
  return name ? queryRevision(record, revision, name, view, call) : saveRevision(record, revision, view, call);
}
