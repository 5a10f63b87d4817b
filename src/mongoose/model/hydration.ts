import { childOf, clone, isList, isPlainObject, type Fields } from '../../base/values.js';
import type { AnyDocument, AnyModel } from '../connection/sdk.js';
import { asDecoded } from './plain-values.js';

/**
 * The document that the model's hooks have made of some stored data, for the presenter to show in its place. An entry
 * keeps the stored data, which is what the server has filtered and sorted by.
 */
export const finished = new WeakMap<Fields, AnyDocument | Fields>();

export function hydrate(model: AnyModel, stored: Fields, projection?: Fields): AnyDocument {
  return model.hydrate(decodedCopy(stored), projection as never) as AnyDocument;
}

/** A document changes the data that it is given, which other readers share. */
function decodedCopy(value: unknown): unknown {
  if (isList(value)) return value.map(decodedCopy);
  if (!isPlainObject(value)) return clone(asDecoded(value));
  const copy: Fields = {};
  for (const key of Object.keys(value)) if (key !== '__proto__') copy[key] = decodedCopy(value[key]);
  return copy;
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
