import { Fault, inInput, invalid } from '../../../base/fault.js';
import { clone, valueAt, type Fields } from '../../../base/values.js';
import type { NewRecord } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { divertSave, putMember, type Commands } from '../../connection/document-internals.js';
import { driverErrorOf, isRefusedLocally, toFault } from '../../connection/faults.js';
import { DECODING, type WriteOptions } from '../../connection/remote.js';
import { idOf, type AnyDocument, type AnyModel } from '../../connection/sdk.js';
import { entryOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { checkInvalidated } from '../../model/virtuals.js';
import { insertJointly } from '../command/joint-inserts.js';
import { plainDocuments } from '../command/plain-insert.js';
import { checkingEach, checkInScope } from '../guard/in-scope.js';
import { storedFields, withTimes } from '../input.js';
import { loadingOf, routeOf, type Job } from '../route.js';
import { HiddenFields, hiddenPathsOf } from './hidden-fields.js';
import { readBack } from './look-up.js';

interface InsertOptions {
  /** The caller has named the record, so a hook that gives it another id makes the write wrong. */
  readonly keepsId?: true;
  readonly validateModifiedOnly?: true;
}

function withId(data: Fields, identity: Identity | undefined): Fields {
  return identity ? { ...clone(data), _id: identity.key } : data;
}

/** Saves a new document, and gives it as it was stored. */
export async function insert(
  job: Job,
  data: Fields,
  identity: Identity | undefined,
  { keepsId, ...saving }: InsertOptions = {},
): Promise<Entry> {
  const { store, call } = job;
  const { model } = store;
  // A `set`, a `merge` or a `createMany` may have led here.
  const { steps } = routeOf(job, { kind: 'create' });
  const { BSON } = model.base.mongo;
  const fields = withId(data, identity);
  let stored: Fields | undefined;
  let isRewritten = false;

  async function insertOne(real: Commands, document: Fields, options: Fields): Promise<unknown> {
    if (keepsId && identity && idOf(document._id) !== identity.id) throw idReplaced();
    checkInScope(job, document);
    call.check();
    const bytes = BSON.serialize(document);
    if (options.session || steps.includes('save')) await (real.insertOne as Commands[string])(document, options);
    else await insertJointly(model, { document, bytes: bytes.length, options, call });
    stored = BSON.deserialize(bytes, { bsonRegExp: DECODING.bsonRegExp });
    return { acknowledged: true, insertedId: document._id };
  }
  const divert = (real: Commands): Commands => ({
    insertOne: (document = {}, options = {}) => call.userCode.interrupt(insertOne(real, document, options)),
    updateOne(...args) {
      isRewritten = true;
      return (real.updateOne as Commands[string])(...args);
    },
  });

  const document = await store.remote
    .write(call, async (options) => {
      const [plain] =
        (steps.includes('insert') && !model.schema.get('writeConcern') && plainDocuments(store, [fields])) || [];
      const collection = model.collection as unknown as Commands;
      if (plain?._id !== undefined) return void (await insertOne(collection, plain, { ...options }));
      const made = new model(fields) as AnyDocument;
      if (saving.validateModifiedOnly) checkInvalidated(made);
      const undo = divertSave(model, made, divert);
      return call.userCode.run(made.save({ ...saving, ...options })).finally(undo);
    })
    .catch((error: unknown) => Promise.reject(withAliasHint(store, error)));
  // A model that replaces `save` may have written in some way of its own.
  const entry = entryOf(new HiddenFields(hiddenPathsOf(model.schema), stored ?? document?.toBSON() ?? {}).visible());
  return !stored || isRewritten || loadingOf(store).isShaped ? readBack(job, entry, {}) : entry;
}

function idReplaced(): Fault {
  return invalid(
    'id',
    'is replaced by a hook of the model when a record is new. Use create(), and let it choose the id',
  );
}

/** No record can supply a stored field called `id` without the option. */
function withAliasHint({ alias }: Store, error: unknown): unknown {
  if (alias.name !== undefined || !(error instanceof Fault)) return error;
  const { errors = {} } = (error.details.cause ?? {}) as { errors?: Fields };
  if (!('id' in errors)) return error;
  const wayOut = `The model has a field of its own called "id": set "idAlias" to the name that records use for it`;
  return new Fault(error.code, `${error.message}. ${wayOut}`, error.details);
}

export async function createMany(
  job: Job,
  records: readonly NewRecord[],
  onWritten: (count: number) => void,
): Promise<string[]> {
  const { store, call } = job;
  const [model, { steps }] = [confinedModel(job, records), job.route];
  const checked = records.map(({ index, identity, data }) => {
    try {
      return withId(storedFields(store, data), identity);
    } catch (error) {
      throw inInput(index, error);
    }
  });
  const all = await withTimes(store, checked, call);
  if (steps.includes('save-each')) {
    const ids: string[] = [];
    for (const fields of all) {
      ids.push((await insert(job, fields, undefined)).id);
      onWritten(1);
    }
    return ids;
  }
  let documents: AnyDocument[] = [];
  try {
    const plain = steps.includes('insert') ? plainDocuments(store, all) : undefined;
    const inserted = await store.remote.write(call, async (options): Promise<{ _id?: unknown }[]> => {
      if (steps.includes('insert-many')) return model.insertMany(plain ?? all, { ...options, lean: Boolean(plain) });
      documents = all.map((fields) => new model(fields) as AnyDocument);
      // Validating a document takes longer than all else, and values that can be judged without one need none of it.
      const isValid = !loadingOf(store).validatesByHand && plainDocuments(store, all) !== undefined;
      return saveAll(model, documents, options, isValid);
    });
    onWritten(inserted.length);
    return inserted.map(({ _id }) => idOf(_id));
  } catch (error) {
    const { insertedCount } = (driverErrorOf(error) ?? {}) as { insertedCount?: number };
    onWritten(insertedCount ?? documents.filter(({ isNew }) => !isNew).length);
    throw withAliasHint(store, (isRefusedLocally(error) && (await firstInvalid(store, records, all))) || error);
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

/** The model, made to refuse records that its setters or hooks take out of their scope. */
function confinedModel(job: Job, records: readonly NewRecord[]): AnyModel {
  if (job.scope === ALWAYS) return job.store.model;
  return checkingEach(job.store, (each, position) => {
    try {
      checkInScope(job, (valueAt(each, ['insertOne', 'document']) ?? each) as Fields);
    } catch (error) {
      throw inInput(records[position]?.index ?? position, error);
    }
  });
}

async function saveAll(
  model: AnyModel,
  documents: AnyDocument[],
  options: WriteOptions,
  isValid: boolean,
): Promise<AnyDocument[]> {
  const { session } = options;
  const versionKey = model.schema.get('versionKey');
  for (const document of documents) {
    if (session) document.$session(session);
    if (!isValid && model.schema.get('validateBeforeSave') !== false) await document.validate();
    // The `bulkSave` of Mongoose 8 leaves it out.
    if (typeof versionKey === 'string') putMember(document, versionKey, 0);
  }
  await model.bulkSave(documents as never[], { validateBeforeSave: false, ...options });
  return documents;
}
