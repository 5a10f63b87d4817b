import type { Call } from '../../async/call.js';
import { notFound, type Fault } from '../../base/fault.js';
import { checkFunction } from '../../base/options.js';
import { idText } from '../../base/plain.js';
import { ignore, setAt, valueAt, type Fields, type Row } from '../../base/values.js';
import type { TakeTarget, Target } from '../../driver/writes.js';
import { ALWAYS, NEVER } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { checkSameId, type Change } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import {
  acceptFields,
  acceptMerge,
  acceptNew,
  acceptPatch,
  checkExistsIfForeign,
  parseWriteOptions,
  requireIdentity,
} from './accept.js';
import type { WriteTerms } from './accept.js';
import { modifyEditor } from './editors.js';
import { addToSum, isSummable, type Patched } from './increments.js';
import { inTurn, untilWritten } from './line.js';
import { applyEditor, applyPatch } from './patching.js';

export async function create(collection: Collection, record: unknown, options: unknown, call: Call): Promise<Row> {
  const terms = parseWriteOptions(collection, options, ['select', 'omit']);
  const accepting = Promise.resolve(acceptNew(collection, record));
  // The check may fail while the write still waits for its turn, which would be an unhandled rejection.
  accepting.catch(ignore);
  const write = async (): Promise<Entry> => collection.driver.writes.create(await accepting, call);
  const { id } = record as Fields;
  const entry = await (id === undefined ? write() : inTurn(collection, requireIdentity(collection, id), call, write));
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
  const entry = await inTurn(collection, identity, call, async () => {
    await checkExistsIfForeign(collection, identity, call);
    const data = await acceptFields(collection, identity.id, fields);
    return untilWritten(collection, call, () => collection.driver.writes.set(identity, data, call));
  });
  return readWritten(collection, entry, terms, call);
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
  const { entry, later } = target ? await patchInTurn(collection, target, changes, call) : { entry: null };
  if (!entry) throw missing(id, terms);
  const record = await readWritten(collection, entry, terms, call);
  for (const { path, add } of later ?? []) {
    const number = valueAt(record, path);
    if (add !== undefined && typeof number === 'number') setAt(record, path, number - add);
  }
  return record;
}

export function patchInTurn(
  collection: Collection,
  target: Target,
  changes: readonly Change[],
  call: Call,
): Promise<Patched> {
  if (isSummable(collection, target, changes)) return addToSum(collection, target, changes, call);
  return inTurn(collection, target.identity, call, async (yieldTurn) => ({
    entry: await applyPatch(collection, { ...target, changes, yieldTurn }, call),
  }));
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
  const editor = modifyEditor(collection, fn);
  const entry =
    target &&
    (await inTurn(collection, target.identity, call, (yieldTurn) =>
      applyEditor(collection, target, editor, call, yieldTurn),
    ));
  if (!entry) throw missing(id, terms);
  return readWritten(collection, entry, terms, call);
}

export async function merge(
  collection: Collection,
  id: unknown,
  patch: unknown,
  options: unknown,
  call: Call,
): Promise<void> {
  parseWriteOptions(collection, options, []);
  const identity = requireIdentity(collection, id);
  const given = acceptPatch(collection, patch, id);
  if (given.length === 0) return;
  await inTurn(collection, identity, call, async (yieldTurn) => {
    await checkExistsIfForeign(collection, identity, call);
    const changes = await acceptMerge(collection, identity, given, call);
    const request = { identity, where: ALWAYS, view: { needs: [] }, changes, yieldTurn };
    await untilWritten(collection, call, () => collection.driver.writes.merge(request, call));
  });
}

export async function remove(collection: Collection, id: unknown, options: unknown, call: Call): Promise<void> {
  const { where } = parseWriteOptions(collection, options, ['where']);
  const identity = requireIdentity(collection, id);
  await inTurn(collection, identity, call, async () => {
    await checkExistsIfForeign(collection, identity, call);
    if (where === ALWAYS) await collection.driver.writes.delete(identity, call);
    else if (where !== NEVER) await takeOut(collection, { identity, where, view: { needs: [] } }, call);
  });
}

export async function take(collection: Collection, id: unknown, options: unknown, call: Call): Promise<Row | null> {
  const terms = parseWriteOptions(collection, options, ['where', 'select', 'omit']);
  const target = targetOf(collection.identify(id), terms);
  if (!target) return null;
  const checkReadable = (found: Entry): unknown => collection.read(found, target.view);
  const entry = await inTurn(collection, target.identity, call, () =>
    takeOut(collection, { ...target, checkReadable }, call),
  );
  return entry ? readWritten(collection, entry, terms, call) : null;
}

function takeOut(collection: Collection, target: TakeTarget, call: Call): Promise<Entry | null> {
  return untilWritten(collection, call, () => collection.driver.writes.take(target, call));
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
