import { invalid } from '../../base/fault.js';
import { isList, isPlainObject, type Path } from '../../base/values.js';
import type { AnyModel } from '../connection/sdk.js';

// Mongoose skips these without a word, and BSON takes the last for one of its own classes.
const UNSTORABLE = ['constructor', 'prototype', '_bsontype'];

export function checkKeys(model: AnyModel, value: unknown, path: Path): void {
  const [top] = path;
  if (top === '_id') throw invalid('_id', 'is called "id" in records');
  if (top !== undefined && top === model.schema.get('versionKey'))
    throw invalid(top, 'belongs to Mongoose. Leave it out');
  if (path.some((key) => UNSTORABLE.includes(key)))
    throw invalid(path.join('.'), 'has a key that Mongoose cannot store. Rename it');
  if (!isPlainObject(value) && !isList(value)) return;
  for (const [key, child] of Object.entries(value)) checkKeys(model, child, [...path, key]);
}
