import { invalid } from '../../base/fault.js';
import type { Field } from '../../query/criteria.js';
import type { AnyModel } from '../connection/sdk.js';
import { knownPlaces, type KindsAt, type Place } from './layout.js';
import { virtualAt } from './virtuals.js';

/** The place at each step of the path of a field that a caller has named, starting below `start`. */
export function placesFor(start: Place, field: Field, model: AnyModel, kindsAt?: KindsAt): Place[] {
  const places = knownPlaces(start, field.path, kindsAt);
  if (places.length === field.path.length) return places;
  if ((places.at(-1) ?? start).kind !== 'array') throw unknownField(field, model);
  const wayOut = 'Name an element by its index, filter with contains() or some(), or $unwind it with Model.aggregate';
  throw invalid(field.name, `leads through an array. ${wayOut}`);
}

export function unknownField({ name }: Field, { schema, modelName }: AnyModel): Error {
  const virtual = virtualAt(schema, name.split('.'));
  if (!virtual) return invalid(name, `is not a field of the model ${modelName}. Check its spelling`);
  if (virtual.aliasOf) return invalid(name, `is an alias. Records and queries call it "${virtual.aliasOf.join('.')}"`);
  const use = virtual.isWritable ? 'A write can only give it a value' : 'It has no setter either';
  return invalid(name, `is a virtual of the model ${modelName}, which is not stored. ${use}. Name a stored field`);
}
