import type { mongo } from 'mongoose';
import type { Call } from '../../../async/call.js';
import { endOfTick } from '../../../base/timers.js';
import { getOrCreate, type Fields } from '../../../base/values.js';
import type { AnyModel } from '../../connection/sdk.js';

interface Insert {
  readonly document: Fields;
  readonly call: Call;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

interface Group {
  readonly inserts: Insert[];
  bytes: number;
}

// Within these, the driver sends one command, so a failure of the connection means the same for every caller.
const MOST_DOCUMENTS = 1000;
const MOST_BYTES = 4 * 2 ** 20;
const openGroups = new WeakMap<AnyModel, Group>();

/**
 * Inserts a document of `bytes` bytes together with the others that come in the same tick. Each
 * caller gets its own outcome. None of them may be in a transaction, so they all have the same `options`.
 */
export function insertJointly(
  model: AnyModel,
  document: Fields,
  bytes: number,
  options: Fields,
  call: Call,
): Promise<void> {
  const open = openGroups.get(model);
  if (open && (open.inserts.length === MOST_DOCUMENTS || open.bytes + bytes > MOST_BYTES)) openGroups.delete(model);
  const group = getOrCreate(openGroups, model, (): Group => {
    const started: Group = { inserts: [], bytes: 0 };
    void sendAtEndOfTick(model, started, options);
    return started;
  });
  group.bytes += bytes;
  return new Promise((resolve, reject) => group.inserts.push({ document, call, resolve, reject }));
}

async function sendAtEndOfTick(model: AnyModel, group: Group, options: Fields): Promise<void> {
  await endOfTick();
  if (openGroups.get(model) === group) openGroups.delete(model);
  const inserts = group.inserts.filter(isStillWanted);
  const alone = inserts.length > 1 ? await insertTogether(model, inserts, options) : inserts;
  for (const { document, resolve, reject } of alone.filter(isStillWanted))
    model.collection.insertOne(document, options).then(() => resolve(), reject);
}

/** Gives the inserts that the server has refused. Sent again alone, each gets the very error that it would have had. */
async function insertTogether(model: AnyModel, inserts: readonly Insert[], options: Fields): Promise<Insert[]> {
  try {
    const documents = inserts.map(({ document }) => document);
    await model.collection.insertMany(documents, { ...options, ordered: false });
    for (const { resolve } of inserts) resolve();
    return [];
  } catch (error) {
    const { writeErrors = [], result } = error as Partial<mongo.MongoBulkWriteError>;
    const refused = new Set([writeErrors].flat().map(({ index }) => inserts[index]));
    const others = inserts.filter((insert) => !refused.has(insert));
    const areOthersStored = result?.insertedCount === others.length && !result.getWriteConcernError();
    for (const { resolve, reject } of others) {
      if (areOthersStored) resolve();
      else reject(error);
    }
    return inserts.filter((insert) => refused.has(insert));
  }
}

function isStillWanted({ call, reject }: Insert): boolean {
  try {
    call.check();
    return true;
  } catch (reason) {
    reject(reason);
    return false;
  }
}
