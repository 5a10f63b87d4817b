import type { SchemaType } from 'mongoose';
import type { Fields } from '../../../base/values.js';
import { defaultOf } from '../../connection/schema-internals.js';
import { castAndValidate, isSimple, REFUSED } from '../../model/casts.js';
import type { Store } from '../../model/store.js';

/**
 * The fast path for new records: the documents that Mongoose would insert, made without a `Document` for each, which
 * takes most of its time. `undefined` unless the schema is flat, and if any record is unusual or invalid, so that
 * Mongoose deals with it.
 */
export function plainDocuments(store: Store, records: readonly Fields[]): Fields[] | undefined {
  const make = store.model.schema.get('timestamps') ? undefined : flatDocumentMaker(store);
  const documents = make && records.map(make);
  return documents?.every((document) => document !== undefined) ? documents : undefined;
}

/** The way to make one of them, but for its timestamps. */
export function flatDocumentMaker({ model }: Store): ((record: Fields) => Fields | undefined) | undefined {
  const { schema } = model;
  const paths = Object.entries(schema.paths);
  if (!paths.every(([name, type]) => isFlat(name, type))) return undefined;
  const versionKey = schema.get('versionKey');
  return (record) => {
    for (const name in record) if (!Object.hasOwn(schema.paths, name) || record[name] === null) return undefined;
    const document: Fields = {};
    for (const [name, type] of paths) {
      const makesId = name === '_id' && type.options.auto === true && record._id === undefined;
      const given = record[name] ?? (makesId ? new model.base.Types.ObjectId() : defaultOf(type));
      const value = castAndValidate(type, given ?? (name === versionKey ? 0 : undefined));
      if (value === REFUSED || given === null) return undefined;
      if (value !== undefined) document[name] = value;
    }
    return document;
  };
}

function isFlat(name: string, type: SchemaType): boolean {
  if (name === '_id' && type.instance === 'ObjectId' && type.options.auto === true) return true;
  return !name.includes('.') && isSimple(type) && typeof defaultOf(type) !== 'function';
}
