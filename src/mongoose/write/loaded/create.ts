import type { Call } from '../../../async/call.js';
import { Fault, invalid } from '../../../base/fault.js';
import { clone, type Fields } from '../../../base/values.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { divertSave, type Commands } from '../../connection/document-internals.js';
import { DECODING } from '../../connection/remote.js';
import { idOf, type AnyDocument } from '../../connection/sdk.js';
import { entryOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { HiddenFields, hiddenPathsOf } from './hidden-fields.js';
import { insertJointly } from '../command/joint-inserts.js';
import { isShapedByHooks, readBack } from './look-up.js';
import { plainDocuments } from '../command/plain-insert.js';
import { runningHooks } from '../route.js';

interface InsertOptions {
  /** The caller has named the record, so a hook that gives it another id makes the write wrong. */
  readonly keepsId?: true;
  readonly validateModifiedOnly?: true;
}

export function withId(data: Fields, identity: Identity | undefined): Fields {
  return identity ? { ...clone(data), _id: identity.key } : data;
}

/** Saves a new document, and gives it as it was stored. */
export async function insert(
  store: Store,
  data: Fields,
  identity: Identity | undefined,
  call: Call,
  { keepsId, ...saving }: InsertOptions = {},
): Promise<Entry> {
  const { model, hooks } = store;
  const { BSON } = model.base.mongo;
  const fields = withId(data, identity);
  let stored: Fields | undefined;
  let isRewritten = false;

  async function insertOne(real: Commands, document: Fields, options: Fields): Promise<unknown> {
    if (keepsId && identity && idOf(document._id) !== identity.id) throw idReplaced();
    call.check();
    const bytes = BSON.serialize(document);
    if (options.session || hooks.onSave) await real.insertOne?.(document, options);
    else await insertJointly(model, document, bytes.length, options, call);
    stored = BSON.deserialize(bytes, { bsonRegExp: DECODING.bsonRegExp });
    return { acknowledged: true, insertedId: document._id };
  }
  const divert = (real: Commands): Commands => ({
    insertOne: (document = {}, options = {}) => insertOne(real, document, options),
    updateOne(...args) {
      isRewritten = true;
      return (real.updateOne as Commands[string])(...args);
    },
  });

  const document = await store.remote
    .write(call, async (session, options) => {
      const [plain] = (!session && !model.schema.get('writeConcern') && plainDocuments(store, [fields])) || [];
      if (plain?._id !== undefined) return void (await insertOne({}, plain, { ...options }));
      const made = new model(fields) as AnyDocument;
      const undo = divertSave(model, made, divert);
      return runningHooks(hooks.onChange, () => made.save({ ...saving, ...options })).finally(undo);
    })
    .catch((error: unknown) => Promise.reject(withAliasHint(store, error)));
  // A model that replaces `save` may have written in some way of its own.
  const entry = entryOf(new HiddenFields(hiddenPathsOf(model.schema), stored ?? document?.toBSON() ?? {}).visible());
  return !stored || isRewritten || isShapedByHooks(store) ? readBack(store, entry, {}, call) : entry;
}

function idReplaced(): Fault {
  return invalid(
    'id',
    'is replaced by a hook of the model when a record is new. Use create(), and let it choose the id',
  );
}

/** No record can supply a stored field called `id` without the option. */
export function withAliasHint({ alias }: Store, error: unknown): unknown {
  const { errors = {} } = (error instanceof Fault ? (error.details.cause ?? {}) : {}) as { errors?: Fields };
  if (alias.name !== undefined || !(error instanceof Fault) || !('id' in errors)) return error;
  const wayOut = `The model has a field of its own called "id": set "idAlias" to the name that records use for it`;
  return new Fault(error.code, `${error.message}. ${wayOut}`, error.details);
}
