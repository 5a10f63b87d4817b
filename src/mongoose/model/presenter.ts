import type { SchemaType } from 'mongoose';
import { describe, invalid, inStoredRecord, type Fault } from '../../base/fault.js';
import { childOf, isList, isPlainObject, type Fields, type Path, type Row } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { OWN_KEY } from '../../driver/leases.js';
import type { View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { castStored } from '../connection/schema-internals.js';
import { bsonType, type AnyDocument, type AnyModel } from '../connection/sdk.js';
import { defaultsOf, defaultValueOf, NEEDS_DOCUMENT } from './defaults.js';
import type { IdAlias } from './ids.js';
import { layoutOf, MIXED, placesAlong, variantFor, type Layout, type Place } from './layout.js';
import { asDecoded, decodedCopy, toPlain } from './stored-forms.js';
import { isInView, isRevealed } from './views.js';

const WHOLE: View = {};

/**
 * Turns stored documents into records, as hydrating them would: with defaults and casts, and without the fields that
 * the schema hides or does not know. It is several times faster, and hydrates only where a hook or a default needs it.
 */
export class Presenter {
  readonly #root: Layout;
  readonly #versionKey: unknown;
  // The state of the record in hand. The path has the record's names.
  #path: string[] = [];
  #view = WHOLE;
  #isHydrated = false;

  constructor(
    private readonly model: AnyModel,
    private readonly alias: IdAlias,
    private readonly alwaysHydrates: () => boolean,
  ) {
    this.#root = layoutOf(model.schema);
    this.#versionKey = model.schema.get('versionKey');
  }

  present({ id, key, data }: Entry, view = WHOLE): Row {
    if (view.needs?.length === 0 && !view.reveals) return { id };
    this.#view = view;
    if (isPlainObject(key)) this.#warnOfCompoundId();
    try {
      const document = finished.get(data);
      if (isPlainObject(document)) return this.#record(id, document, view, true);
      if (document ?? this.alwaysHydrates()) return this.#hydrated(id, data, view, document);
      try {
        return this.#record(id, data, view, false);
      } catch (error) {
        if (error !== NEEDS_DOCUMENT) throw error;
        return this.#hydrated(id, data, view);
      }
    } catch (error) {
      throw inStoredRecord(id, error);
    }
  }

  #hydrated(id: string, data: Fields, view: View, document: AnyDocument = hydrate(this.model, data)): Row {
    // Hydrating drops a value that it cannot cast, and only notes its path.
    for (const name of Object.keys(document.errors ?? {})) {
      const stored = name.split('.');
      const path = this.alias.recordPath(stored);
      const isKept = ({ isHidden }: Place, depth: number): boolean =>
        isHidden && !isRevealed(view.reveals, path.slice(0, depth + 1));
      const isShown = this.#nameOf(stored[0] ?? '') !== undefined && !placesAlong(this.#root, stored)?.some(isKept);
      if (isShown && isInView(view, path)) throw misfit(path, 'a value that the model cannot cast');
    }
    return this.#record(id, fieldsOfDocument(document, data), view, true);
  }

  #record(id: string, data: Fields, view: View, isHydrated: boolean): Row {
    // A failure leaves its path behind, and an `init` hook may have shown another record.
    this.#view = view;
    if (this.#path.length > 0) this.#path = [];
    this.#isHydrated = isHydrated;
    return this.#object(data, this.#root, { id }, true) as Row;
  }

  #object(stored: Fields, base: Layout, target: Fields, isRoot = false): Fields {
    const layout = variantFor(stored, base);
    const { fields } = layout;
    for (const key in stored) {
      const place = fields.get(key) ?? (layout.isOpen && key !== '__proto__' ? MIXED : undefined);
      const value = stored[key];
      const name = place && isRoot ? this.#nameOf(key) : key;
      if (!place || name === undefined || value === undefined || this.#hides(place, name)) continue;
      if (typeof value === place.jsType) target[name] = value;
      else if (place.jsType === 'Date' && value instanceof Date) target[name] = new Date(value.getTime());
      else this.#put(target, name, value, place);
    }
    // A document has its defaults already, but for those that a hook has taken away.
    if (this.#isHydrated) return target;
    for (const [key, place] of defaultsOf(layout)) {
      const name = isRoot ? this.#nameOf(key) : key;
      if (name === undefined || target[name] !== undefined || this.#hides(place, name)) continue;
      const value = place.type ? defaultValueOf(place.type) : {};
      if (value !== undefined) this.#put(target, name, value, place);
    }
    return target;
  }

  /** What a top-level field is called in the record, if it is shown at all. */
  #nameOf(key: string): string | undefined {
    if (key === '_id' || key === OWN_KEY || key === this.alias.name) return undefined;
    if (key === this.#versionKey) return isRevealed(this.#view.reveals, [key]) ? key : undefined;
    if (key === 'id' && this.alias.name === undefined) this.#warnOfHiddenId();
    return key === 'id' ? this.alias.name : key;
  }

  #hides({ isHidden }: Place, name: string): boolean {
    return isHidden && !(this.#view.reveals && isRevealed(this.#view.reveals, [...this.#path, name]));
  }

  #put(target: Fields, name: string, value: unknown, place: Place): void {
    const shown = this.#child(value, place, name);
    if (shown !== undefined) target[name] = shown;
  }

  #child(value: unknown, place: Place, key: string): unknown {
    this.#path.push(key);
    const result = value === null ? null : this.#value(value instanceof Map ? Object.fromEntries(value) : value, place);
    this.#path.pop();
    return result;
  }

  #value(value: unknown, { kind, type, jsType, isUnion, inner = MIXED, layout }: Place): unknown {
    if (isUnion && type && !this.#isHydrated) {
      // Only a document can tell which of the types an object or an array is, and what that makes of it.
      const shown = isList(value) || isPlainObject(value) ? [] : this.#leaf(value, type);
      if (isList(shown)) throw NEEDS_DOCUMENT;
      return shown;
    }
    if (kind === 'leaf' && type) return typeof value === jsType ? value : this.#leaf(value, type);
    if (kind === 'array' || (kind === 'mixed' && isList(value))) {
      return (isList(value) ? value : [value]).map((element, index) => this.#child(element, inner, String(index)));
    }
    if (kind === 'mixed' && !isPlainObject(value)) return this.#plain(value);
    if (!isPlainObject(value)) return this.#unreadable(`${describe(value)} that the model cannot cast`);
    if (layout) return this.#object(value, layout, {});
    const target: Fields = {};
    for (const key of Object.keys(value)) {
      if (key !== '__proto__' && value[key] !== undefined) this.#put(target, key, value[key], inner);
    }
    return target;
  }

  #leaf(value: unknown, type: SchemaType): unknown {
    const { instance } = type;
    if (value instanceof Date && instance === 'Date') return new Date(value);
    if (bsonType(value) === instance) return toPlain(value);
    const decoded = asDecoded(value);
    if (bsonType(decoded) === 'BSONRegExp') return this.#plain(decoded);
    try {
      return toPlain(castStored(type, decoded)) ?? null;
    } catch (error) {
      return this.#unreadable(`${describe(value)} that the model cannot cast`, error);
    }
  }

  #plain(value: unknown): unknown {
    try {
      return toPlain(value);
    } catch (error) {
      const isRegex = bsonType(value) === 'BSONRegExp';
      return this.#unreadable(isRegex ? 'a regex that JavaScript cannot compile' : 'a malformed BSON value', error);
    }
  }

  /** Fails the record, unless the caller will not look at this value. */
  #unreadable(held: string, cause?: unknown): undefined {
    if (!isInView(this.#view, this.#path)) return undefined;
    // The cause quotes the value, which may be a secret that has been revealed.
    throw misfit(this.#path, held, this.#view.reveals ? undefined : cause);
  }

  #warnOfHiddenId(): void {
    const message = `its documents have a field called "id", which records leave out. Name it with the "idAlias" option`;
    warnOnce('LIVEREPO_HIDDEN_ID', this.model.modelName, message);
  }

  #warnOfCompoundId(): void {
    const message = 'a document has a compound _id. Lists show it, but it cannot be read or written by its id';
    warnOnce('LIVEREPO_COMPOUND_ID', this.model.modelName, message);
  }
}

function misfit(path: Path, held: string, cause?: unknown): Fault {
  return invalid(path.join('.'), `holds ${held}. Mend it with update(), or change the schema`, cause);
}

/**
 * The document that the model's hooks have made of some stored data, for the presenter to show in its place. An entry
 * keeps the stored data, which is what the server has filtered and sorted by.
 */
export const finished = new WeakMap<Fields, AnyDocument | Fields>();

export function hydrate(model: AnyModel, stored: Fields, projection?: Fields): AnyDocument {
  // A document changes the data that it is given, which other readers share.
  return model.hydrate(decodedCopy(stored, []), projection as never) as AnyDocument;
}

/** The fields of a document that was hydrated from `stored`. */
export function fieldsOfDocument(document: AnyDocument, stored: Fields): Fields {
  const fields = document.toObject({
    depopulate: true,
    flattenMaps: true,
    minimize: false,
    transform: false,
    getters: false,
    virtuals: false,
  }) as Fields;
  dropInventedIds(fields, stored);
  return fields;
}

/** Hydrating gives a subdocument that has no `_id` a new one each time. */
function dropInventedIds(value: unknown, stored: unknown): void {
  if (!isPlainObject(value) && !isList(value)) return;
  if (isPlainObject(value) && childOf(stored, '_id') === undefined) delete value._id;
  for (const [key, child] of Object.entries(value)) dropInventedIds(child, childOf(stored, key));
}
