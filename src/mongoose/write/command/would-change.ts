import { isList, type Fields } from '../../../base/values.js';
import { isRemoval, type Change } from '../../../records/changes.js';
import { SERVER_TIME } from '../../../records/server-time.js';
import { timestampsOf } from '../../connection/schema-internals.js';
import type { Place } from '../../model/layout.js';
import { castAndValidate } from '../../model/simple-fields.js';
import type { Store } from '../../model/store.js';

/**
 * An update command sets `updatedAt` and raises `__v` even if it changes nothing else, which `save` does not. This is a
 * filter for the documents that a patch would change. It may miss some of them, which are then loaded and saved.
 */
export function wouldChange(store: Store, changes: readonly Change[]): Fields {
  if (!changes.some(({ value }) => isList(value)) && timestampsOf(store.model.schema).length === 0) return {};
  // An array operator is always one command, as `$addToSet` is.
  if (changes.some(({ add, list, value }) => Boolean(add) || list !== undefined || value === SERVER_TIME)) return {};
  return { $or: changes.map((change) => differs(store.operands.placeAt(change.path), change)) };
}

function differs(place: Place, change: Change): Fields {
  const name = change.path.join('.');
  if (change.add !== undefined) return { [name]: { $exists: false } };
  if (isRemoval(change)) return { [name]: { $exists: true } };
  return { $expr: { $ne: [`$${name}`, { $literal: asStored(place, change.value) }] } };
}

function asStored({ kind, type, inner }: Place, value: unknown): unknown {
  if (kind === 'array' && inner && isList(value)) return value.map((element) => asStored(inner, element));
  return kind === 'leaf' && type ? castAndValidate(type, value) : value;
}
