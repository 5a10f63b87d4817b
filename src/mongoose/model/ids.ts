import { Fault, invalid } from '../../base/fault.js';
import type { Fields, Path } from '../../base/values.js';
import { ID, type Field } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { driverErrorOf } from '../connection/faults.js';
import { idOf, type AnyModel, type Bson } from '../connection/sdk.js';
import { castToStored, fitsInt64 } from './casts.js';
import { layoutOf, MIXED, placesAlong, type Place } from './layout.js';
import { formsOfText, isOwnForm, TEXT_FORMATS } from './stored-forms.js';

/** An id that a caller has named. Its `key` has the schema's type, but another program may have stored it in another. */
interface NamedIdentity extends Identity {
  readonly forms: readonly unknown[];
}

/** Every `_id` that a record may have. For one that has been read, that is the `_id` that it had. */
export function keysOf(identity: Identity): readonly unknown[] {
  return (identity as Partial<NamedIdentity>).forms ?? [identity.key];
}

export function entryOf(document: Fields): Entry {
  const key = document._id;
  if (key !== undefined) return { id: idOf(key), key, data: document };
  const wayOut = 'Keep _id in the pipeline of the view, and in what a query hook selects';
  throw new Fault('unsupported', `a document came with no _id, and a record needs one. ${wayOut}`);
}

/** Turns the ids of records, which are text, into stored values. */
export class Ids {
  readonly place: Place;
  readonly #bson: Bson;

  constructor(model: AnyModel) {
    this.place = layoutOf(model.schema).fields.get('_id') ?? MIXED;
    this.#bson = model.base.mongo.BSON;
  }

  checkSimple(): void {
    if (this.place.kind === 'leaf' || this.place.kind === 'mixed') return;
    const wayOut = 'Give the documents a simple _id, or use the model itself';
    throw new Fault('unsupported', `the model has a compound _id, and the id of a record is one value. ${wayOut}`);
  }

  /** `undefined` if the schema cannot cast it. */
  identify(text: string): NamedIdentity | undefined {
    if (this.place.type?.instance === 'ObjectId') return this.#identifyObjectId(text);
    this.checkSimple();
    const key = this.#cast(text);
    if (key === undefined || key === null) return undefined;
    const id = idOf(key);
    // Casting would read '1e3' and ' 1000' as the number 1000.
    if (typeof key !== 'object' && typeof key !== 'string' && id !== text) return undefined;
    const isOther = (form: unknown): boolean =>
      form !== key && (this.place.kind === 'mixed' || idOf(form) !== id || !isOwnForm(this.place, form));
    return { id, key, forms: [key, ...this.#formsOf(text).filter(isOther)] };
  }

  /** An id that the schema cannot cast, which only another program can have stored. */
  identifyForeign(text: string): NamedIdentity {
    return { id: text, key: text, forms: this.#formsOf(text) };
  }

  #identifyObjectId(text: string): NamedIdentity | undefined {
    const id = text.toLowerCase();
    if (!TEXT_FORMATS.ObjectId.test(id)) return undefined;
    const key = new this.#bson.ObjectId(id);
    return { id, key, forms: id === text ? [key, id] : [key, id, text] };
  }

  #cast(text: string): unknown {
    try {
      return castToStored(this.place, text);
    } catch {
      return undefined;
    }
  }

  /** Each stored value of which `idOf` gives this text. */
  #formsOf(text: string): unknown[] {
    const forms = formsOfText(this.#bson, text);
    const number = Number(text);
    if (/^-?[1-9]\d{15,18}$/.test(text) && fitsInt64(BigInt(text))) forms.push(BigInt(text));
    else if (Number.isFinite(number) && String(number) === text) forms.push(number);
    if (text.endsWith('Z') && new Date(text).toJSON() === text) forms.push(new Date(text));
    if (this.place.type?.instance === 'Buffer' && /^([0-9a-f]{2})+$/.test(text))
      forms.push(this.#bson.Binary.createFromHexString(text));
    return forms;
  }
}

/** A record's `id` is its `_id`, so a stored field that is itself called `id` needs another name in records. */
export class IdAlias {
  /** With no `name`, every method gives back what it is given. */
  constructor(
    model: AnyModel,
    readonly name: string | undefined,
  ) {
    if (name === undefined) return;
    const root = layoutOf(model.schema);
    if (!placesAlong(root, ['id']))
      throw invalid('idAlias', `is set, but the model ${model.modelName} has no field called "id". Leave it out`);
    if (placesAlong({ fields: root.fields, schema: root.schema, isOpen: false }, [name]))
      throw invalid('idAlias', `names a field that the model ${model.modelName} has already. Choose another name`);
  }

  storedPath(path: Path): Path {
    return this.name !== undefined && path[0] === this.name ? ['id', ...path.slice(1)] : path;
  }

  recordPath(path: Path): Path {
    return this.name !== undefined && path[0] === 'id' ? [this.name, ...path.slice(1)] : path;
  }

  /** It keeps the name that the caller used, for messages. */
  storedField(field: Field): Field {
    const path = this.storedPath(field.path);
    return field === ID || path === field.path ? field : { name: field.name, path };
  }

  storedFields(data: Fields): Fields {
    return this.name === undefined ? data : renamed(data, this.name, 'id');
  }

  recordFields(stored: Fields): Fields {
    return this.name === undefined ? stored : renamed(stored, 'id', this.name);
  }

  /** Mongoose and the server call the field `id`, which a caller would take for the id of the record. */
  inError(error: unknown): unknown {
    const { name } = this;
    if (name === undefined || !(error instanceof Fault) || !blamesStoredId(error)) return error;
    const issues = error.details.issues?.map((issue) => {
      return { ...issue, path: this.recordPath(issue.path.split('.')).join('.') };
    });
    const message = error.message.replace(/"id(?=[".])/g, () => `"${name}`);
    return new Fault(error.code, message, { ...error.details, issues });
  }
}

function renamed(fields: Fields, from: string, to: string): Fields {
  const entries = Object.entries(fields).filter(([key]) => key !== to);
  return Object.fromEntries(entries.map(([key, value]) => [key === from ? to : key, value]));
}

function blamesStoredId(fault: Fault): boolean {
  const cause = (driverErrorOf(fault) ?? fault.details.cause ?? {}) as Error & Record<string, Fields | undefined>;
  const paths = [...Object.keys(cause.errors ?? cause.keyPattern ?? {}), cause.path as unknown];
  if (paths.some((path) => typeof path === 'string' && /^id(\.|$)/.test(path))) return true;
  // The duplicate of a bulk write has its fields only in the message.
  return !cause.keyPattern && /dup key: \{(.*,)? id[:.]/s.test(cause.message ?? '');
}
