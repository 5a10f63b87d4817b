import { Fault } from '../../base/fault.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Fields } from '../../base/values.js';
import { idOf, type AnyModel, type Bson } from '../connection/sdk.js';
import { castToStored, fitsInt64 } from './casts.js';
import { layoutOf, MIXED, type Place } from './layout.js';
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
