import { AsyncResource } from 'node:async_hooks';
import type { Call } from '../../async/call.js';
import { idInUse, notFound, type Fault } from '../../base/fault.js';
import { checkFunction } from '../../base/options.js';
import { idText } from '../../base/plain.js';
import { clearTimeout, setTimeout } from '../../base/timers.js';
import { ignore, type Fields, type Row } from '../../base/values.js';
import { ID_ONLY } from '../../driver/writes.js';
import type { BatchWrite, Editor, Outcome, SetWrite, Target, Write } from '../../driver/writes.js';
import { ALWAYS, NEVER } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { checkSameId, type Change } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import {
  acceptNew,
  acceptPatch,
  acceptWrite,
  checkExistsIfForeign,
  parseWriteOptions,
  requireIdentity,
} from './accept.js';
import type { WriteTerms } from './accept.js';
import { modifyEditor, patchEditor } from './editors.js';
import { inTurn, send } from './line.js';

// The function of a `modify` may itself write to the same record, and would wait for its own turn for ever. So after
// this many milliseconds, the next write in line may start.
const LONGEST_MODIFY = 50;

export async function create(collection: Collection, record: unknown, options: unknown, call: Call): Promise<Row> {
  const terms = parseWriteOptions(collection, options, ['select', 'omit']);
  const accepting = acceptNew(collection, record);
  // The check may fail while the write still waits for its turn, which would be an unhandled rejection.
  if (accepting instanceof Promise) accepting.catch(ignore);
  const { id } = record as Fields;
  const entry = await inTurn(collection, id === undefined ? [] : [requireIdentity(collection, id)], call, async () =>
    collection.driver.writes.create(collection.schema ? await call.userCode.run(accepting) : await accepting, call),
  );
  return readWritten(collection, entry, terms, call);
}

export async function set(
  collection: Collection,
  id: unknown,
  record: unknown,
  options: unknown,
  call: Call,
): Promise<Row> {
  const terms = parseWriteOptions(collection, options, ['select', 'omit']);
  const identity = requireIdentity(collection, id);
  const { id: ownId, fields } = checkRecord(record);
  checkSameId(ownId, id);
  const write: SetWrite = { kind: 'set', identity, where: terms.where, view: terms.view, data: fields };
  const outcome = await sendAccepted(collection, write, call);
  if (outcome === 'no-match') throw idInUse(identity.id);
  return readWritten(collection, outcome, terms, call);
}

export async function update(
  collection: Collection,
  id: unknown,
  patch: unknown,
  options: unknown,
  call: Call,
): Promise<Row> {
  const terms = parseWriteOptions(collection, options, ['where', 'select', 'omit']);
  const target = targetOf(collection.identify(id), terms);
  const changes = acceptPatch(collection, patch, id);
  const outcome = target ? await sendPatch(collection, target, changes, call) : 'no-match';
  if (outcome === 'no-match') throw missing(id, terms);
  return readWritten(collection, outcome, terms, call);
}

export function sendPatch(
  collection: Collection,
  target: Target,
  changes: readonly Change[],
  call: Call,
): Promise<Outcome> {
  if (!collection.schema) return send(collection, { kind: 'update', ...target, changes }, call);
  // A schema has to see the whole record first.
  const editor = timed(patchEditor(collection, collection.schema, changes), call);
  return send(collection, { kind: 'modify', ...target, changes, editor }, call);
}

export async function modify(
  collection: Collection,
  id: unknown,
  fn: (record: Row) => unknown,
  options: unknown,
  call: Call,
): Promise<Row> {
  checkFunction('fn', fn);
  const terms = parseWriteOptions(collection, options, ['where', 'select', 'omit']);
  const target = targetOf(collection.identify(id), terms);
  if (!target) throw missing(id, terms);
  // The function is no hook: what it writes joins its caller's lines. But the one line of a transaction is ours by then.
  const caller = collection.driver.writes.isInTransaction ? undefined : new AsyncResource('liverepo.modify');
  let leave = ignore;
  async function runFn(record: Row): Promise<unknown> {
    const timer = setTimeout(leave, LONGEST_MODIFY);
    try {
      return await (caller ? caller.runInAsyncScope(fn, undefined, record) : fn(record));
    } finally {
      clearTimeout(timer);
    }
  }
  const write: Write = { kind: 'modify', ...target, changes: [], editor: timed(modifyEditor(collection, runFn), call) };
  const outcome = await send(collection, write, call, (turn) => {
    leave = turn.leave;
    return write;
  });
  if (outcome === 'no-match') throw missing(id, terms);
  return readWritten(collection, outcome, terms, call);
}

export async function merge(
  collection: Collection,
  id: unknown,
  patch: unknown,
  options: unknown,
  call: Call,
): Promise<void> {
  const { where } = parseWriteOptions(collection, options, []);
  const identity = requireIdentity(collection, id);
  const changes = acceptPatch(collection, patch, id);
  if (changes.length === 0) return;
  const outcome = await sendAccepted(collection, { kind: 'merge', identity, where, view: ID_ONLY, changes }, call);
  if (outcome === 'no-match') throw idInUse(identity.id);
}

export async function remove(collection: Collection, id: unknown, options: unknown, call: Call): Promise<void> {
  const { where } = parseWriteOptions(collection, options, ['where']);
  const identity = requireIdentity(collection, id);
  if (where === NEVER) await checkExistsIfForeign(collection, identity, call);
  else await sendAccepted(collection, { kind: 'delete', identity, where, view: ID_ONLY }, call);
}

export async function take(collection: Collection, id: unknown, options: unknown, call: Call): Promise<Row | null> {
  const terms = parseWriteOptions(collection, options, ['where', 'select', 'omit']);
  const target = targetOf(collection.identify(id), terms);
  if (!target) return null;
  const checkReadable = (found: Entry): unknown => collection.read(found, target.view);
  const outcome = await send(collection, { kind: 'take', ...target, checkReadable }, call);
  return outcome === 'no-match' ? null : readWritten(collection, outcome, terms, call);
}

function sendAccepted(collection: Collection, write: BatchWrite['write'], call: Call): Promise<Outcome> {
  const isReady = !collection.schema && collection.driver.model.identify(write.identity.id);
  return send(collection, write, call, isReady ? undefined : () => acceptWrite(collection, write, call));
}

function timed(editor: Editor, call: Call): Editor {
  return (entry, stored) => call.race(call.userCode.run(editor(entry, stored)));
}

/** `undefined` if no record can match. */
function targetOf(identity: Identity | undefined, { where, view }: WriteTerms): Target | undefined {
  return identity && where !== NEVER ? { identity, where, view } : undefined;
}

function missing(id: unknown, { where }: WriteTerms): Fault {
  return notFound(idText(id) as string, where !== ALWAYS);
}

/** If the result cannot be read, the error says `written: 1`, so that the caller does not repeat a write that landed. */
async function readWritten(
  collection: Collection,
  entry: Entry,
  { view, project }: WriteTerms,
  call: Call,
): Promise<Row> {
  try {
    const record = await collection.read(entry, view);
    return project ? project(record) : record;
  } catch (error) {
    call.written = 1;
    throw error;
  }
}
