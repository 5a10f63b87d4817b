import type { Call } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { describe, Fault, idInUse, invalid } from '../../base/fault.js';
import { isList, isPlainData, valueAt, type Fields } from '../../base/values.js';
import { ID_ONLY, type Outcome, type PatchWrite, type Target, type Upsert, type Written } from '../../driver/writes.js';
import { matching, parseField, type Field, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { applyChanges, checkSameId } from '../../records/changes.js';
import { checkRecord, describeKind } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import { keyOf } from '../live/sharing.js';
import { Scope } from '../scope.js';
import { acceptNew, acceptPatch, readForWrite, requireIdentity } from './accept.js';
import { inTurn, send, sendInTurn } from './line.js';
import { patchWriteOf } from './patch-write.js';

/** An update that a hook keeps from a record, and a create that the same record is in the way of, could go on for ever. */
const MOST_ROUNDS = 5;

/** An upsert, with the repository confined to its key. */
export interface KeyedUpsert extends Upsert {
  readonly collection: Collection;
}

export function acceptUpsert(base: Collection, key: unknown, patch: unknown, given: unknown, view: View): KeyedUpsert {
  if (!isPlainData(key)) throw invalid('key', `must be an object such as { id } or { email }, not ${describe(key)}`);
  const { id, ...fields } = key;
  const isById = 'id' in key;
  const isIdAlone = isById && Object.keys(fields).length === 0;
  const collection = isIdAlone ? base : base.within(base.scope.and(Scope.of(base.driver.model, fields, 'key')));
  const { id: newId = id, fields: onCreate } = given === undefined ? { id, fields: {} } : checkRecord(given);
  if (isById) checkSameId(newId, id);
  const { scope, schema } = collection;
  return {
    collection,
    isById,
    identity: isById || newId !== undefined ? requireIdentity(collection, isById ? id : newId) : undefined,
    where: scope.where,
    scope: scope.where,
    changes: acceptPatch(collection, patch, id),
    onCreate: scope.stamp(onCreate, !schema),
    view,
  };
}

export function parseKeyFields(by: unknown = ['id']): Field[] {
  if (isList(by) && by.length > 0) return Array.from(by, (name) => parseField(name, 'by'));
  throw invalid('by', `must be an array with the fields of the key, such as ['sku'], not ${describe(by)}`);
}

/** A record of `upsertMany`, whose fields are the patch. Where its id is not the key, that is only for a new record. */
export function acceptListed(collection: Collection, record: unknown, by: readonly Field[]): KeyedUpsert {
  if (!isPlainData(record)) throw invalid('', `a record must be an object of plain data, not ${describeKind(record)}`);
  const { id, ...patch } = record;
  const key: Fields = {};
  for (const { name, path } of by) {
    const value = valueAt({ ...record }, path) ?? undefined;
    if (value !== undefined) key[name] = value;
    else if (!collection.scope.fixes(name))
      throw invalid(name, 'is missing. Give each record its key, or name another in "by"');
  }
  return acceptUpsert(collection, key, patch, id === undefined ? undefined : { id }, ID_ONLY);
}

/** Whether the server can be left to patch the record, which nothing here then has to see. */
export function isBlind({ collection: { schema, hidden, driver }, changes, identity }: KeyedUpsert): boolean {
  if (identity && !driver.model.identify(identity.id)) return false;
  return !schema && !changes.some((change) => hidden?.isCoveredBy(change));
}

export async function sendUpsert(upsert: KeyedUpsert, call: Call): Promise<Written> {
  const { collection, isById, identity, where, scope, changes, onCreate, view } = upsert;
  const { writes } = collection.driver;
  const own = isById ? identity : undefined;
  const write: PatchWrite | undefined = own && { kind: 'update', identity: own, where, scope, view, changes, onCreate };
  if (write && isBlind(upsert) && writes.paceOf(write) === 'grouped') {
    const outcome = await send(collection, write, call);
    if (outcome === 'no-match') throw idInUse(write.identity.id, true);
    return outcome;
  }
  // Upserts by one key take turns, as the writes of one record do.
  const line = own ?? { id: keyOf(where), key: undefined };
  return inTurn(collection, [line], call, async (turn) => {
    if (!isById) await writes.checkKey(upsert, call);
    const outcome = isBlind(upsert) ? await writes.upsert?.(upsert, call) : undefined;
    return outcome && outcome !== 'declined' ? outcome : patchOrCreate(upsert, call, turn);
  });
}

/** The unique key lets only one of several racing callers create the record. The others go round again, and patch it. */
async function patchOrCreate(upsert: KeyedUpsert, call: Call, turn: Turn): Promise<Written> {
  const { collection, isById, identity, where, scope, changes, view } = upsert;
  // An empty patch only finds the record, so no hook of a write runs and no timestamp moves.
  const patch = (target: Target): Promise<Outcome | undefined> =>
    changes.length === 0
      ? readForWrite(collection, target.identity, view, call)
      : sendInTurn(collection, patchWriteOf(collection, target, changes, call), call, turn);
  for (let round = 1; ; round++) {
    const match = isById ? identity : await findMatch(upsert, call);
    const outcome = match && (await patch({ identity: match, where, scope, view }));
    if (outcome && outcome !== 'no-match') return outcome;
    try {
      return { ...(await create(upsert, call)), isNew: true };
    } catch (error) {
      // A transaction that races another runs again as a whole, and then sees its record.
      const mayBeRival =
        error instanceof Fault && error.code === 'conflict' && !collection.driver.writes.isInTransaction;
      if (!mayBeRival || round === MOST_ROUNDS || !(await findMatch(upsert, call))) throw error;
    }
  }
}

async function findMatch({ collection, isById, identity, where }: KeyedUpsert, call: Call): Promise<Entry | undefined> {
  if (isById) return readForWrite(collection, identity as Identity, ID_ONLY, call);
  const criteria = { ...matching(where), ...ID_ONLY, limit: 1, isUnordered: true, isForWrite: true };
  return (await collection.driver.reads.find(criteria, call))[0];
}

async function create({ collection, identity, changes, onCreate, view }: KeyedUpsert, call: Call): Promise<Entry> {
  const data = { ...applyChanges(onCreate, changes), id: identity?.id };
  const record = await call.userCode.run(acceptNew(collection, data));
  return collection.driver.writes.create({ ...record, upserted: changes }, call, view);
}
