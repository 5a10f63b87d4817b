import type { Fields } from '../../../base/values.js';
import type { NewRecord } from '../../../driver/writes.js';
import { conjuncts, ID, isIn, join, matching, type Field, type Predicate } from '../../../query/criteria.js';
import { CastFilter, timestampsOf } from '../../connection/schema-internals.js';
import { nameOf } from '../../model/filters.js';
import { keysOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { isKnownKey } from '../guard/unique-key.js';
import { flatDocumentMaker } from './plain-insert.js';
import type { Operation } from './upsert.js';

/**
 * The fast path for an import into a flat schema. A row that is valid as a new record is a valid patch too, so it is
 * checked only once. The function gives `undefined` for any row that is unusual or invalid.
 */
export function flatUpserts(
  store: Store,
  by: readonly Field[],
  scope: Predicate,
): ((record: NewRecord) => Operation | undefined) | undefined {
  const { schema } = store.model;
  const make = flatDocumentMaker(store);
  if (!make || store.alias.name !== undefined || schema.get('optimisticConcurrency')) return undefined;
  const scoped = conjuncts(scope).flatMap((test) => (test.kind === 'in' ? [test.field.name] : []));
  const key = by.filter(({ name }) => !scoped.includes(name));
  const fixed = new Set([...scoped, ...key.map(nameOf)]);
  const immutable = Object.keys(schema.paths).filter((name) => schema.path(name).options.immutable && !fixed.has(name));
  const special = new Set(['_id', schema.get('versionKey'), ...timestampsOf(schema), ...immutable]);

  return ({ identity, data }) => {
    const isComplete = key.every((field) => (field === ID ? identity : data[field.name]) !== undefined);
    const document = isComplete ? make(identity ? { ...data, _id: identity.key } : data) : undefined;
    if (document?._id === undefined) return undefined;
    const formsOf = (field: Field): readonly unknown[] =>
      field === ID && identity ? keysOf(identity) : store.operands.formsAt(field.path, [document[field.name]]);
    const where = join('and', [scope, ...key.map((field) => isIn(field, formsOf(field)))]);
    if (key.length === 0 || !(key.includes(ID) || isKnownKey(store, where))) return undefined;
    // A new document gets the values of a filter of equalities, and the server is quicker if they are not repeated.
    const isEqualities = conjuncts(where).every((test) => test.kind === 'in' && test.values.length === 1);
    const [$set, $setOnInsert]: [Fields, Fields] = [{}, identity ? { _id: identity.key } : {}];
    for (const name in data) {
      if (special.has(name)) return undefined;
      if (!fixed.has(name)) $set[name] = document[name];
      else if (!isEqualities) $setOnInsert[name] = document[name];
    }
    if (Object.keys($set).length === 0) return undefined;
    const filter = store.filterOf(matching(where));
    return {
      scope,
      filter: isEqualities ? filter : { $and: [new CastFilter(filter)] },
      update: { $set, $setOnInsert },
      upsert: true,
      setDefaultsOnInsert: true,
    };
  };
}
