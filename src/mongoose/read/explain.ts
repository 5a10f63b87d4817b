import type { Call } from '../../async/call.js';
import {
  conjuncts,
  describeSort,
  fieldNames,
  ID,
  isTest,
  nativesOf,
  type Criteria,
  type Predicate,
} from '../../query/criteria.js';
import { isSearch } from '../../query/native.js';
import type { Explanation } from '../../query/types.js';
import { childOf, isList, isPlainObject, valueAt, type Fields } from '../../base/values.js';
import { toSort } from '../model/filters.js';
import { hangUp } from './document-cursor.js';
import { effectiveFilter } from './find.js';
import { isByRank } from './nearest-first.js';
import type { Store } from '../model/store.js';

/** Asks the server for its plan, without running the query. The words name fields and no values. */
export function explain(store: Store, criteria: Criteria, call: Call): Promise<Explanation> {
  const { where, sort, offset, limit, isUnordered } = criteria;
  return store.remote.read(call, async (options) => {
    const filter = await effectiveFilter(store, criteria, options);
    // The server explains neither in a transaction nor with a read concern.
    const { collation, comment, maxTimeMS } = store.remote.optionsOf(options);
    const cursor = store.remote.collection.find(filter, {
      ...(!isUnordered && { sort: toSort(sort) }),
      collation,
      comment,
      // The driver refuses to explain with both limits.
      ...(store.remote.collection.timeoutMS === undefined && { maxTimeMS }),
      ...hangUp(options.ticket),
    });
    const stages = stagesOf(valueAt(await cursor.explain('queryPlanner'), ['queryPlanner', 'winningPlan']));
    const indexes = [...new Set(stages.flatMap(({ indexName }) => (typeof indexName === 'string' ? [indexName] : [])))];
    const has = (name: string): boolean => stages.some(({ stage }) => stage === name);
    const filtered = fieldNames([where]);
    const namesIds = conjuncts(where).some((part) => isTest(part) && part.field === ID && part.kind === 'in');
    const scansAll = !namesIds && filtered.some((name) => name !== 'id') && indexes.every((name) => name === '_id_');
    const sortsInMemory = has('SORT') && !namesIds && sort.length > 1;

    const server = [
      has('COLLSCAN') && 'scan the whole collection',
      ...indexes.map((name) => `scan the index ${name}`),
      filtered.length > 0 && `filter on ${filtered.join(', ')}`,
      nativesOf(where).length > 0 && 'apply a native filter',
      isByRank(criteria) && 'give the nearest first',
      !isUnordered && `${has('SORT') ? 'sort in memory' : 'keep the order'} by ${describeSort(sort)}`,
      offset > 0 && `skip ${offset}`,
      limit < Infinity && `limit to ${limit}`,
    ];
    return {
      server: server.filter((step) => typeof step === 'string'),
      local: store.hooks.onFind ? ["run the model's find middleware"] : [],
      // A search can use no index but its own.
      index: (scansAll || sortsInMemory) && !isSearch(where) ? suggestIndex(criteria) : null,
    };
  });
}

function stagesOf(plan: unknown): Fields[] {
  if (isList(plan)) return plan.flatMap(stagesOf);
  if (!isPlainObject(plan)) return [];
  const below = ['queryPlan', 'inputStage', 'inputStages', 'shards', 'winningPlan'].map((key) => childOf(plan, key));
  return [plan, ...stagesOf(below)];
}

interface IndexKey {
  readonly name: string;
  readonly isEquality: boolean;
}

/** The fields on which one index would narrow the search. None helps with a length, or text in any place or case. */
function indexKeysOf(where: Predicate, arrayPath: readonly string[] = []): IndexKey[] {
  if (where.kind === 'not' || where.kind === 'native') return [];
  if (!isTest(where)) {
    const options = where.parts.map((part) => indexKeysOf(part, arrayPath));
    const isInEveryPart = ({ name }: IndexKey): boolean =>
      options.every((keys) => keys.some((key) => key.name === name));
    return where.kind === 'and' ? options.flat() : (options[0] ?? []).filter(isInEveryPart);
  }
  const path = [...arrayPath, ...(where.field === ID ? ['_id'] : where.field.path)];
  if (where.kind === 'some') return indexKeysOf(where.where, path);
  if (where.kind === 'length' || where.kind === 'text') return [];
  return [{ name: path.join('.'), isEquality: where.kind === 'in' || where.kind === 'contains' }];
}

/** Equalities first, then the sort, then ranges: the order in which MongoDB can use all three. */
function suggestIndex({ where, sort, isUnordered }: Criteria): string | null {
  const usable = indexKeysOf(where);
  const ascending = (isEquality: boolean): [string, number][] =>
    usable.filter((key) => key.isEquality === isEquality).map(({ name }) => [name, 1]);
  const ranges = ascending(false);
  // An index that starts with the id would be walked from end to end.
  const order = isUnordered || (sort.length === 1 && ranges.length > 0) ? [] : toSort(sort);
  const keys = new Map<string, number>();
  for (const [name, direction] of [...ascending(true), ...order, ...ranges]) {
    if (!keys.has(name)) keys.set(name, direction);
  }
  if (keys.size === 0 || [...keys.keys()][0] === '_id') return null;
  return `schema.index({ ${[...keys].map(([name, direction]) => `${JSON.stringify(name)}: ${direction}`).join(', ')} })`;
}
