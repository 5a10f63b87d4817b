import type { Call } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { describe, Fault, idInUse, invalid } from '../../base/fault.js';
import { keyOf } from '../../base/key-of.js';
import { isPlainData, type Awaitable } from '../../base/values.js';
import {
  ID_ONLY,
  isRecoverableConflict,
  type Outcome,
  type Upsert,
  type Write,
  type Written,
} from '../../driver/writes.js';
import { matching, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { applyChanges, checkSameId } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import { Scope } from '../scope.js';
import { acceptNew, acceptPatch, needsRecord, readForWrite, requireIdentity, targetOf } from './accept.js';
import { checkKept } from './editors.js';
import { inTurn, send, sendInTurn } from './line.js';
import { patchWriteOf } from './patch-write.js';

/** An update that a hook keeps from a record, and a create that the same record is in the way of, could go on for ever. */
const MOST_ROUNDS = 3;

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
    changes: acceptPatch(collection, patch, id),
    onCreate: scope.stamp(onCreate, !schema),
    view,
  };
}

/** Whether the server can be left to patch the record, which nothing here then has to see. */
export function isBlind({ collection, changes, identity }: KeyedUpsert): boolean {
  if (identity && !collection.driver.model.identify(identity.id)) return false;
  return !needsRecord(collection, changes);
}

export function checkKey(upsert: KeyedUpsert, call: Call): Awaitable<void> {
  if (upsert.isById) return;
  const { upserts } = upsert.collection.driver.writes;
  if (upserts) return upserts.checkKey(upsert, call);
  const wayOut = "Make that value the id, with ids: 'escaped' for one such as an e-mail address, and upsert by { id }";
  throw new Fault('unsupported', `RTDB can keep only the id unique, so no other field can be a key. ${wayOut}`);
}

export async function sendUpsert(upsert: KeyedUpsert, call: Call): Promise<Written> {
  const { collection, isById, identity, where } = upsert;
  const { writes } = collection.driver;
  const write = isById && isBlind(upsert) ? patchOf(upsert, identity as Identity, call) : undefined;
  if (write && writes.paceOf(write) === 'grouped') {
    const outcome = await send(collection, write, call);
    if (outcome === 'no-match') throw idInUse(write.identity.id, true);
    return outcome;
  }
  // Upserts by one key take turns, as the writes of one record do.
  const lines = [...(isById ? [] : [{ id: keyOf(where), key: undefined }]), ...(identity ? [identity] : [])];
  return inTurn(collection, lines, call, async (turn) => {
    await checkKey(upsert, call);
    const outcome = isBlind(upsert) ? await writes.upserts?.one(upsert, call) : undefined;
    return outcome && outcome !== 'declined' ? outcome : patchOrCreate(upsert, call, turn);
  });
}

function patchOf({ collection, changes, onCreate, view }: KeyedUpsert, identity: Identity, call: Call): Write {
  const write = patchWriteOf(collection, targetOf(collection, identity, view), changes, call);
  return write.kind === 'update' && !write.over ? { ...write, onCreate } : write;
}

/** The unique key lets only one of several racing callers create the record. The others go round again, and patch it. */
async function patchOrCreate(upsert: KeyedUpsert, call: Call, turn: Turn): Promise<Written> {
  const { collection, isById, identity, changes, view } = upsert;
  // An empty patch only finds the record, so no hook of a write runs and no timestamp moves.
  const patch = (match: Identity): Promise<Outcome | undefined> =>
    changes.length === 0
      ? readForWrite(collection, match, view, call)
      : sendInTurn(collection, patchOf(upsert, match, call), call, turn);
  for (let round = 1; ; round++) {
    const match = isById ? identity : await findMatch(upsert, call);
    const outcome = match && (await patch(match));
    if (outcome && outcome !== 'no-match') return outcome;
    try {
      return { ...(await create(upsert, call)), isNew: true };
    } catch (error) {
      if (!isRecoverableConflict(error, collection.driver.writes.isInTransaction)) throw error;
      if (round < MOST_ROUNDS && (await findMatch(upsert, call))) continue;
      const hint = 'If that is the key, a scope or a hook keeps this call from its record';
      throw new Fault('conflict', `${error.message}. ${hint}`, error.details);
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
  // Otherwise a misspelt field would pass for a new record, and fail only once that is there.
  if (collection.schema) checkKept(changes, record.data);
  return collection.driver.writes.create({ ...record, upserted: changes }, call, view);
}
