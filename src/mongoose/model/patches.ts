import { invalid } from '../../base/fault.js';
import { isList, isPlainObject, overlap, type Path } from '../../base/values.js';
import type { Change } from '../../records/changes.js';
import type { AnyModel } from '../connection/sdk.js';
import { Caster } from './casts.js';
import { placeBelow } from './layout.js';
import type { Operands } from './operands.js';
import { traitsOf } from './schema-types.js';
import { toPlain } from './stored-forms.js';
import { virtualAt, type Virtual } from './virtuals.js';

/** Checks a patch against the model, and adds what the core cannot tell from the record. */
export function prepareChanges(model: AnyModel, operands: Operands, changes: readonly Change[]): Change[] {
  const prepared = changes.map((change) => prepareChange(model, operands, change));
  for (const [index, { path }] of prepared.entries()) {
    const given = changes[index]?.path ?? path;
    if (given !== path && prepared.filter((other) => overlap(other.path, path)).length > 1)
      throw invalid(given.join('.'), `is an alias of "${path.join('.')}", which the patch also sets. Keep one of them`);
  }
  return prepared;
}

function prepareChange(model: AnyModel, operands: Operands, change: Change): Change {
  const { path, value, add, list } = change;
  const name = path.join('.');
  checkKeys(model, value, path);
  if (path.length === 0) return change;
  let virtual: Virtual | undefined;
  for (let depth = 1; depth <= path.length; depth++) {
    virtual = virtualAt(model.schema, path.slice(0, depth));
    if (virtual?.aliasOf)
      return prepareChange(model, operands, { ...change, path: [...virtual.aliasOf, ...path.slice(depth)] });
  }
  if (virtual?.isWritable && add === undefined && !list) return change;
  const { type, inner } = operands.placeOf({ name, path });
  if (add !== undefined) return { path, add, exactly: traitsOf(type).exactly };
  if (list?.kind !== 'without' || inner?.kind !== 'object') return change;
  const id = placeBelow(inner, '_id');
  if (!id) throw invalid(name, 'holds subdocuments with no _id, by which without() would find them. Use modify()');
  const caster = new Caster(model.base.mongo.BSON, id, `${name}._id`);
  return { path, list: { ...list, values: list.values.map((each) => toPlain(caster.cast(each))), isById: true } };
}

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
