import type { Call } from '../../async/call.js';
import type { Issue } from '../../base/errors.js';
import { explainDenial, invalid, rejected, type Fault } from '../../base/fault.js';
import {
  after,
  clone,
  isList,
  sameValue,
  startsWithPath,
  valueAt,
  type Awaitable,
  type Fields,
} from '../../base/values.js';
import {
  ID_ONLY,
  type BatchableWrite,
  type NewRecord,
  type PatchWrite,
  type SetWrite,
  type Target,
} from '../../driver/writes.js';
import { ALWAYS, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { applyChanges, parsePatch, type Change } from '../../records/changes.js';
import { checkRecord, checkValue } from '../../records/check-record.js';
import { diff, edited } from '../../records/edits.js';
import type { Collection } from '../collection.js';
import { checkKept, readToRepair } from './editors.js';

/** The identity of a record that is to be written or deleted, where a bad id is a mistake and not a miss. */
export function requireIdentity(collection: Collection, id: unknown): Identity {
  const identity = collection.identify(id);
  if (identity && !/^\/+$/.test(identity.id)) return identity;
  throw badId(collection);
}

/** An id that only another program could have stored names a record that exists, or is a mistake. */
export async function checkExistsIfForeign(collection: Collection, identity: Identity, call: Call): Promise<void> {
  if (collection.driver.model.identify(identity.id)) return;
  if (!(await readForWrite(collection, identity, ID_ONLY, call))) throw badId(collection);
}

export async function readForWrite(
  collection: Collection,
  identity: Identity,
  view: View,
  call: Call,
): Promise<Entry | undefined> {
  return (await collection.entries([identity], call, { ...view, isForWrite: true })).get(identity.id);
}

function badId({ driver }: Collection): Fault {
  return invalid('id', `cannot be an id of this repository. ${driver.model.idRule}`);
}

/** What to store of a whole record, which may be changed in place. */
function acceptFields({ schema, scope }: Collection, id: string | undefined, fields: Fields): Awaitable<Fields> {
  if (!schema) return scope.stamp(fields);
  // The scope's `null` also stands for an absent value, which is all that an optional field of a schema takes.
  const withNulls = scope.stamp(clone(scope.stamp(fields, false)));
  const accepting = schema.accept(id, withNulls).catch((error: unknown) => {
    if (sameValue(withNulls, fields)) throw error;
    return schema.accept(id, fields);
  });
  return accepting.then((output) => scope.stamp(checkRecord(output).fields, false));
}

export function acceptNew(collection: Collection, record: unknown, index = 0): Awaitable<NewRecord> {
  const { id, fields } = checkRecord(record);
  const given = id === undefined ? undefined : requireIdentity(collection, id);
  if (given && !collection.driver.model.identify(given.id)) throw badId(collection);
  // A schema may ask for the id, so it is made early.
  const identity = given ?? (collection.schema && collection.driver.model.newIdentity());
  const scope = collection.scope.where;
  return after(acceptFields(collection, identity?.id, fields), (data) => {
    return { index, identity, data, scope, isIdNew: !given };
  });
}

export function acceptPatch({ driver, scope }: Collection, patch: unknown, id?: unknown): readonly Change[] {
  return scope.confine(driver.model.prepareChanges(parsePatch(patch, id)));
}

/** Whether a patch has to see the stored record, for the schema to judge it or for its hidden values to be kept. */
export function needsRecord({ schema, hidden }: Collection, changes: readonly Change[]): boolean {
  return schema !== undefined || changes.some((change) => hidden?.isCoveredBy(change));
}

/** What every write of a record starts from. It reaches the record only within the scope. */
export function targetOf({ scope: { where } }: Collection, identity: Identity, view = ID_ONLY): Target {
  return { identity, where, scope: where, view };
}

export function setOf({ scope, schema }: Collection, target: Target, data: Fields): SetWrite {
  return { kind: 'set', ...target, data: scope.stamp(data, !schema) };
}

export function mergeOf({ scope, schema }: Collection, target: Target, changes: readonly Change[]): PatchWrite {
  const onCreate = scope.where === ALWAYS ? undefined : scope.stamp({}, !schema);
  return { kind: 'merge', ...target, changes: scope.confine(changes), onCreate };
}

/** The write, made to keep the hidden values that it would replace without naming them. */
export function keepingHidden({ hidden, driver }: Collection, write: BatchableWrite): BatchableWrite {
  if (!hidden || !('data' in write || 'changes' in write) || ('isIdNew' in write && write.isIdNew)) return write;
  const changes = write.kind === 'set' ? [{ path: [], value: write.data }] : write.changes;
  if (!changes.some((change) => hidden.isCoveredBy(change))) return write;
  const over = (entry: Entry): SetWrite | PatchWrite => {
    const { id, ...before } = driver.model.present(entry, { needs: hidden.fields });
    return write.kind === 'set'
      ? { ...write, data: hidden.keptIn(write.data, before) }
      : { ...write, changes: hidden.keptBy(changes, before) };
  };
  return { ...write, over };
}

/** Makes the checks of a write that need the schema or the server, and has it keep hidden values. */
export async function acceptWrite(collection: Collection, write: BatchableWrite, call: Call): Promise<BatchableWrite> {
  const { identity } = write;
  await checkExistsIfForeign(collection, identity, call);
  if (write.kind === 'merge')
    return keepingHidden(collection, {
      ...write,
      changes: collection.scope.confine(await acceptMerge(collection, write, call)),
    });
  if (write.kind !== 'set') return write;
  return keepingHidden(collection, { ...write, data: await acceptSet(collection, write, call) });
}

/** A schema must see the hidden values that are kept, or it would miss them, or put its defaults in their place. */
async function acceptSet(collection: Collection, write: SetWrite, call: Call): Promise<Fields> {
  const { identity, data } = write;
  if (!collection.schema) return data;
  const { over } = keepingHidden(collection, write) as SetWrite;
  const entry = over && (await readForSchema(collection, identity, call));
  const whole = entry ? (over(entry) as SetWrite).data : data;
  const accepted = await call.userCode.run(acceptFields(collection, identity.id, whole));
  return entry ? (withoutKept(data, whole, accepted) as Fields) : accepted;
}

async function readForSchema(collection: Collection, identity: Identity, call: Call): Promise<Entry | undefined> {
  try {
    return await readForWrite(collection, identity, {}, call);
  } catch (error) {
    throw explainDenial(
      error,
      'The "schema" has to see the stored record. A repository with none writes without reading',
    );
  }
}

/** `given` with what the schema has changed in `whole`. The hidden values may be stale by the time of the write. */
function withoutKept(given: unknown, whole: unknown, accepted: unknown): unknown {
  return edited(given, diff(whole, accepted));
}

/** A schema judges whole records, so a merge is tried on the record as it stands. */
async function acceptMerge(collection: Collection, write: PatchWrite, call: Call): Promise<readonly Change[]> {
  const { identity, changes: given } = write;
  if (!collection.schema) return given;
  const entry = await readForSchema(collection, identity, call);
  const { id, ...before } = entry
    ? await readToRepair(collection, entry, given)
    : { ...write.onCreate, id: identity.id };
  const { over } = keepingHidden(collection, write) as PatchWrite;
  const changes = over && entry ? (over(entry) as PatchWrite).changes : given;
  const verdict = await call.userCode.run(collection.schema.checkInput(id, applyChanges(before, changes)));
  if (verdict.issues) {
    const isWritten = ({ path }: Issue): boolean =>
      changes.some((change) => startsWithPath(path.split('.'), change.path));
    const issues = entry ? verdict.issues : verdict.issues.filter(isWritten);
    if (issues.length > 0) throw rejected('the schema', issues);
    return given;
  }
  checkKept(changes, verdict.value);
  return changes.map((change, index) => {
    const { path, value } = given[index] as Change;
    const accepted = asAccepted(change, valueAt(before, path), valueAt(verdict.value, path));
    return change.value === value ? accepted : { path, value: withoutKept(value, change.value, accepted.value) };
  });
}

/** The change with the values that the schema has made of its own, such as trimmed text. */
function asAccepted(change: Change, before: unknown, output: unknown): Change {
  const { path, value, list } = change;
  if (!list) return value === undefined || value === null ? change : { path, value: checkValue(output, path) };
  if (list.kind === 'without' || !isList(output)) return change;
  const old = isList(before) ? before : [];
  // What the array held when it was read may be gone by the time of the write.
  const held = list.kind === 'append' ? [] : list.values.filter((each) => old.some((other) => sameValue(each, other)));
  return {
    path,
    list: { kind: list.kind, values: checkValue([...held, ...output.slice(old.length)], path) as unknown[] },
  };
}
