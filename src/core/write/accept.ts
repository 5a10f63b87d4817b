import type { Call } from '../../async/call.js';
import type { Issue } from '../../base/errors.js';
import { invalid, rejected, type Fault } from '../../base/fault.js';
import { after, isList, sameValue, startsWithPath, valueAt, type Awaitable, type Fields } from '../../base/values.js';
import { ID_ONLY, type BatchableWrite, type NewRecord, type PatchWrite } from '../../driver/writes.js';
import type { Identity } from '../../query/dialect.js';
import { applyChanges, parsePatch, type Change } from '../../records/changes.js';
import { checkRecord, checkValue } from '../../records/check-record.js';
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
  const { model, reads } = collection.driver;
  if (model.identify(identity.id)) return;
  if (!(await reads.get([identity], call, ID_ONLY)).has(identity.id)) throw badId(collection);
}

function badId({ driver }: Collection): Fault {
  return invalid('id', `cannot be an id of this repository. ${driver.model.idRule}`);
}

function acceptFields({ schema }: Collection, id: string | undefined, fields: Fields): Awaitable<Fields> {
  return schema ? schema.accept(id, fields).then((output) => checkRecord(output).fields) : fields;
}

export function acceptNew(collection: Collection, record: unknown, index = 0): Awaitable<NewRecord> {
  const { id, fields } = checkRecord(record);
  const given = id === undefined ? undefined : requireIdentity(collection, id);
  if (given && !collection.driver.model.identify(given.id)) throw badId(collection);
  // A schema may ask for the id, so it is made early.
  const identity = given ?? (collection.schema && collection.driver.model.newIdentity());
  return after(acceptFields(collection, identity?.id, fields), (data) => ({ index, identity, data, isIdNew: !given }));
}

export function acceptPatch({ driver }: Collection, patch: unknown, id?: unknown): Change[] {
  const changes = parsePatch(patch, id);
  driver.model.checkChanges(changes);
  return changes;
}

/** Makes the checks of a write that need the schema or the server. */
export async function acceptWrite(collection: Collection, write: BatchableWrite, call: Call): Promise<BatchableWrite> {
  const { identity } = write;
  await checkExistsIfForeign(collection, identity, call);
  if (write.kind === 'merge') return { ...write, changes: await acceptMerge(collection, write, call) };
  if (write.kind !== 'set') return write;
  return { ...write, data: await call.userCode.run(acceptFields(collection, identity.id, write.data)) };
}

/** A schema judges whole records, so a merge is tried on the record as it stands. */
async function acceptMerge(
  collection: Collection,
  { identity, changes }: PatchWrite,
  call: Call,
): Promise<readonly Change[]> {
  if (!collection.schema) return changes;
  const entry = (await collection.driver.reads.get([identity], call)).get(identity.id);
  const { id, ...before } = entry ? await readToRepair(collection, entry, changes) : { id: identity.id };
  const verdict = await call.userCode.run(collection.schema.checkInput(id, applyChanges(before, changes)));
  if (verdict.issues) {
    const isWritten = ({ path }: Issue): boolean =>
      changes.some((change) => startsWithPath(path.split('.'), change.path));
    const issues = entry ? verdict.issues : verdict.issues.filter(isWritten);
    if (issues.length > 0) throw rejected('the schema', issues);
    return changes;
  }
  checkKept(changes, verdict.value);
  return changes.map((change) => asAccepted(change, valueAt(before, change.path), valueAt(verdict.value, change.path)));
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
