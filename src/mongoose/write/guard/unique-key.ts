import type { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import { after, isPlainObject, type Awaitable } from '../../../base/values.js';
import { conjuncts, join, type Predicate } from '../../../query/criteria.js';
import type { UniqueIndex } from '../../connection/unique-keys.js';
import { rankOf, TYPES_BY_RANK } from '../../model/dialect.js';
import { nameOf } from '../../model/filters.js';
import type { Store } from '../../model/store.js';

/** Only a unique index keeps two callers who both find no record from both making one. */
export function checkUniqueKey(store: Store, where: Predicate, call: Call): Awaitable<void> {
  const { link, uniqueKeys } = store.remote;
  if (!link.isConnected) return link.whenConnected(call).then(() => checkUniqueKey(store, where, call));
  const values = valuesIn(store, where);
  const answer = uniqueKeys.some((index) => covers(store, index, values));
  return after(answer instanceof Promise ? call.race(answer) : answer, (isUnique) => {
    if (isUnique) return;
    const fields = [...values].flatMap(([name, value]) => (value === null ? [] : [`'${name}': 1`]));
    const index = `schema.index({ ${fields.join(', ')} }, { unique: true })`;
    // An index on the key alone would forbid what one such as { tenant, sku } is there to allow.
    const wider = uniqueKeys.known
      .map(({ key }) => Object.keys(key))
      .find((names) => names.some((name) => values.has(name)) && names.some((name) => !values.has(name)));
    const wayOut = wider ? `Give all of ${wider.join(', ')} in the key or a scope, or add ${index}` : `Add ${index}`;
    throw new Fault(
      'missing-index',
      `no unique index covers the key, so racing calls could make two records. ${wayOut}`,
    );
  });
}

/** The same, by what the server has said so far. */
export function isKnownKey(store: Store, where: Predicate): boolean {
  const values = valuesIn(store, where);
  return store.remote.uniqueKeys.known.some((index) => covers(store, index, values));
}

function valuesIn(store: Store, where: Predicate): Map<string, unknown> {
  const tests = conjuncts(join('and', [store.ownVariant, where])).filter((part) => part.kind === 'in');
  return new Map(tests.map(({ field, values: [own] }) => [nameOf(field), own]));
}

/** Whether every record with these values is in the index, under one entry. */
function covers(store: Store, index: UniqueIndex, values: ReadonlyMap<string, unknown>): boolean {
  const own = Object.keys(index.key).map((name) => values.get(name));
  if (own.includes(undefined) || (index.sparse && own.every((value) => value === null))) return false;
  return Object.entries(index.partialFilterExpression ?? {}).every(
    ([name, condition]) => values.has(name) && passes(store, values.get(name), condition),
  );
}

/** For the conditions that partial indexes commonly have. Any other counts as failed. */
function passes({ dialect }: Store, value: unknown, condition: unknown): boolean {
  return Object.entries(isPlainObject(condition) ? condition : { $eq: condition }).every(([operator, operand]) => {
    switch (operator) {
      case '$eq':
      case '$in':
        return [operand].flat().some((each) => dialect.compare(value, each) === 0);
      case '$gt':
        return dialect.sameType(value, operand) && dialect.compare(value, operand) > 0;
      case '$exists':
        return value !== null;
      case '$type':
        return [operand]
          .flat()
          .some((type) => (value === null ? ['null'] : TYPES_BY_RANK[rankOf(value)])?.includes(type as string));
      default:
        return false;
    }
  });
}
