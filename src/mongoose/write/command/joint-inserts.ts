import type { mongo } from 'mongoose';
import { Batcher, type Member } from '../../../async/batcher.js';
import type { Call } from '../../../async/call.js';
import { getOrCreate, type Fields } from '../../../base/values.js';
import type { AnyModel } from '../../connection/sdk.js';

interface Insertion {
  readonly document: Fields;
  readonly bytes: number;
  readonly options: Fields;
  readonly call: Call;
}

type Insert = Member<Insertion, void>;

// Within these, the driver sends one command, so a failure of the connection means the same for every caller.
const MOST_DOCUMENTS = 1000;
const MOST_BYTES = 4 * 2 ** 20;
const batchers = new WeakMap<AnyModel, Batcher<Insertion, void>>();

/**
 * Inserts a document together with the others that come in the same tick, with an outcome for each caller.
 * None of them may be in a transaction, so they all have the same `options`.
 */
export function insertJointly(model: AnyModel, insertion: Insertion): Promise<void> {
  const sendAll = (inserts: readonly Insert[]): Promise<unknown> =>
    Promise.all(perCommand(inserts).map((some) => send(model, some)));
  return getOrCreate(batchers, model, () => new Batcher(sendAll)).add(insertion);
}

function perCommand(inserts: readonly Insert[]): Insert[][] {
  const commands: Insert[][] = [];
  let bytes = 0;
  for (const insert of inserts.filter(isStillWanted)) {
    const last = commands.at(-1);
    const fits = last && last.length < MOST_DOCUMENTS && bytes + insert.item.bytes <= MOST_BYTES;
    bytes = (fits ? bytes : 0) + insert.item.bytes;
    if (fits) last.push(insert);
    else commands.push([insert]);
  }
  return commands;
}

async function send(model: AnyModel, inserts: readonly Insert[]): Promise<void> {
  const alone = inserts.length > 1 ? await insertTogether(model, inserts) : inserts;
  for (const { item, resolve, reject } of alone.filter(isStillWanted))
    model.collection.insertOne(item.document, item.options).then(() => resolve(), reject);
}

/** Gives the inserts that the server has refused. Sent again alone, each gets the very error that it would have had. */
async function insertTogether(model: AnyModel, inserts: readonly Insert[]): Promise<Insert[]> {
  try {
    const documents = inserts.map(({ item }) => item.document);
    await model.collection.insertMany(documents, { ...inserts[0]?.item.options, ordered: false });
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

function isStillWanted({ item, reject }: Insert): boolean {
  try {
    item.call.check();
    return true;
  } catch (reason) {
    reject(reason);
    return false;
  }
}
