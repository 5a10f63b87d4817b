import type { Call } from '../../../async/call.js';
import { Fault, inInput } from '../../../base/fault.js';
import type { Fields } from '../../../base/values.js';
import type { NewRecord } from '../../../driver/writes.js';
import { putMember } from '../../connection/document-internals.js';
import { driverErrorOf, toFault } from '../../connection/faults.js';
import type { WriteOptions } from '../../connection/remote.js';
import { defaultOf } from '../../connection/schema-internals.js';
import { idOf, type AnyDocument } from '../../connection/sdk.js';
import type { Store } from '../../model/store.js';
import { storedFields, withTimes } from '../input.js';
import { plainDocuments } from '../command/plain-insert.js';
import { runningHooks } from '../route.js';
import { insert, withAliasHint, withId } from './create.js';

export async function createMany(
  store: Store,
  records: readonly NewRecord[],
  call: Call,
  onWritten: (count: number) => void,
): Promise<string[]> {
  const { model, hooks } = store;
  const checked = records.map(({ index, identity, data }) => {
    try {
      return withId(storedFields(store, data), identity);
    } catch (error) {
      throw inInput(index, error);
    }
  });
  const all = await withTimes(store, checked, call);
  const makesIds = defaultOf(model.schema.path('_id')) !== undefined;
  // A hook may supply the id. If none does, a bulk insert would make an ObjectId, where `save` refuses.
  if ((!makesIds && records.some(({ identity }) => !identity)) || 'save' in model.schema.methods) {
    const ids: string[] = [];
    for (const fields of all) {
      ids.push((await insert(store, fields, undefined, call)).id);
      onWritten(1);
    }
    return ids;
  }
  let documents: AnyDocument[] = [];
  try {
    const plain = plainDocuments(store, all);
    const inserted = await store.remote.write(call, async (_, options): Promise<{ _id?: unknown }[]> => {
      if (!hooks.onSave) return model.insertMany(plain ?? all, { ...options, lean: Boolean(plain) });
      documents = all.map((fields) => new model(fields) as AnyDocument);
      return runningHooks(true, () => saveAll(store, documents, options));
    });
    onWritten(inserted.length);
    return inserted.map(({ _id }) => idOf(_id));
  } catch (error) {
    const { insertedCount } = (driverErrorOf(error) ?? {}) as { insertedCount?: number };
    onWritten(insertedCount ?? documents.filter(({ isNew }) => !isNew).length);
    const isRefusal = error instanceof Fault && error.code === 'invalid' && !driverErrorOf(error);
    throw withAliasHint(store, (isRefusal && (await firstInvalid(store, records, all))) || error);
  }
}

/** A bulk insert does not say which document it has refused. */
async function firstInvalid(
  { model, remote }: Store,
  records: readonly NewRecord[],
  all: readonly Fields[],
): Promise<unknown> {
  for (const [position, { index }] of records.entries()) {
    try {
      await new model(all[position]).validate();
    } catch (error) {
      return inInput(index, toFault(error, remote.link.address, false));
    }
  }
  return undefined;
}

/** `insertMany` runs no `save` hooks. */
async function saveAll({ model }: Store, documents: AnyDocument[], options: WriteOptions): Promise<AnyDocument[]> {
  const { session } = options;
  const versionKey = model.schema.get('versionKey');
  for (const document of documents) {
    if (session) document.$session(session);
    if (model.schema.get('validateBeforeSave') !== false) await document.validate();
    // The `bulkSave` of Mongoose 8 leaves it out.
    if (typeof versionKey === 'string') putMember(document, versionKey, 0);
  }
  await model.bulkSave(documents as never[], { validateBeforeSave: false, ...options });
  return documents;
}
