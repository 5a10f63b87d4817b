import type { Call } from '../../async/call.js';
import type { AggregateOptions } from '../../base/options.js';
import { compareRows, type Aggregation, type Cell, type Computation, type GroupKey } from '../../query/aggregation.js';
import { NEVER } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import type { Collection } from '../collection.js';
import { Extreme, Total, type Accumulator } from './accumulators.js';
import { Groups, rowOf, spreads, tooManyGroups, type Group } from './groups.js';
import { limitsOf, prepareAggregation, resultOf } from './prepare.js';

export async function aggregate(
  collection: Collection,
  query: unknown,
  options: AggregateOptions | undefined,
  call: Call,
): Promise<unknown> {
  const aggregation = prepareAggregation(collection, query);
  return resultOf(aggregation, await computeRows(collection, aggregation, limitsOf(options).maxGroups, call));
}

/** The rows in order, within the offset and the limit. */
export async function computeRows(
  collection: Collection,
  aggregation: Aggregation,
  maxGroups: number,
  call: Call,
): Promise<Cell[][]> {
  if (aggregation.criteria.where === NEVER || aggregation.limit === 0) return [];
  const { aggregates, model } = collection.driver;
  const [rows] = await Promise.all([
    aggregates.server?.run({ ...aggregation, limit: Math.min(aggregation.limit, maxGroups + 1) }, call),
    model.learnDialect?.(call),
  ]);
  // It may have turned out meanwhile that the server takes different texts for equal.
  if (!rows || !aggregates.server) return computeHere(collection, aggregation, maxGroups, call);
  if (rows.length > maxGroups) throw tooManyGroups(maxGroups);
  return rows;
}

async function computeHere(
  { driver: { aggregates, reads } }: Collection,
  aggregation: Aggregation,
  maxGroups: number,
  call: Call,
): Promise<Cell[][]> {
  const { criteria, measures, sort, offset, limit } = aggregation;
  const groups = new Groups(aggregation, aggregates, maxGroups, accumulatorFor);
  const readers = measures.map(({ field }) => field && aggregates.readerOf(field));
  const isSpread = spreads(aggregation);
  function add(entry: Entry, group: Group<Accumulator>): void {
    group.size++;
    group.accumulators.forEach((each, index) => each?.add(readers[index]?.(entry) ?? null, 0));
  }
  const scan = reads.scan(criteria);
  try {
    for (let entries = await scan.next(call); entries; entries = await scan.next(call)) {
      for (const entry of entries) {
        if (isSpread) groups.forEachOf(groups.choicesOf(entry), (group) => add(entry, group));
        else add(entry, groups.of(entry));
      }
    }
  } finally {
    await scan.close();
  }
  const rows = [...groups.all.values()].map(rowOf);
  return rows.sort((a, b) => compareRows(sort, a, b)).slice(offset, offset + limit);
}

function accumulatorFor({ kind }: Computation): Accumulator | undefined {
  if (kind === 'count') return undefined;
  return kind === 'sum' || kind === 'average' ? new Total(kind) : new Extreme(kind === 'max' ? 1 : -1);
}

export async function explainAggregate(collection: Collection, query: unknown, call: Call): Promise<Explanation> {
  const { driver } = collection;
  const { criteria, keys, measures, sort, offset, limit } = prepareAggregation(collection, query);
  if (criteria.where === NEVER) return { server: [], local: ['count no records, since none can match'], index: null };
  const explanation = await driver.reads.explain(criteria, call);
  const names = [...keys, ...measures].map(({ name }) => name);
  const steps = [
    keys.length > 0 && `group by ${keys.map(describeKey).join(', ')}`,
    measures.length > 0 && `compute ${measures.map(({ kind, field }) => `${kind}(${field?.name ?? ''})`).join(', ')}`,
    keys.length > 0 &&
      `sort the groups by ${sort.map(({ column, direction }) => `${names[column]} ${direction === 1 ? 'asc' : 'desc'}`).join(', ')}`,
    offset > 0 && `skip ${offset}`,
    limit < Infinity && `limit to ${limit}`,
  ].filter((step) => typeof step === 'string');
  const side = driver.aggregates.server ? 'server' : 'local';
  return { ...explanation, [side]: [...explanation[side], ...steps] };
}

function describeKey({ field, period, isEach }: GroupKey): string {
  if (isEach) return `each element of ${field.name}`;
  return period ? `the ${period.unit} of ${field.name}` : field.name;
}
