import { countOption, type LiveAggregateOptions } from '../../base/options.js';
import { clone, type Fields } from '../../base/values.js';
import { parseAggregation, type Aggregation, type Cell } from '../../query/aggregation.js';
import type { Collection } from '../collection.js';

export interface Limits {
  readonly maxGroups: number;
  readonly maxRecords: number;
}

const DEFAULT_MAX_GROUPS = 100_000;
const DEFAULT_MAX_RECORDS = 1_000_000;

export function limitsOf(options: LiveAggregateOptions | undefined): Limits {
  return {
    maxGroups: countOption('maxGroups', options?.maxGroups, DEFAULT_MAX_GROUPS),
    maxRecords: countOption('maxRecords', options?.maxRecords, DEFAULT_MAX_RECORDS),
  };
}

/** Checks an aggregate against the model, and turns the operands of its filter into stored values. */
export function prepareAggregation(collection: Collection, query: unknown): Aggregation {
  const { driver, hidden } = collection;
  const aggregation = parseAggregation(query);
  const { needs = [], ...asked } = aggregation.criteria;
  hidden?.checkComparable(needs);
  for (const { field, period, isEach } of aggregation.keys) {
    if (isEach) driver.aggregates.elementsReaderOf(field);
    else driver.aggregates.readerOf(field, period !== undefined);
  }
  for (const { field } of aggregation.measures) if (field) driver.aggregates.readerOf(field);
  driver.aggregates.warnOfSkipped?.();
  return { ...aggregation, criteria: { ...collection.prepare(asked, needs), needs } };
}

/** The rows as the caller gets them, in objects of their own. */
export function resultOf({ keys, measures }: Aggregation, rows: readonly (readonly Cell[])[]): Fields | Fields[] {
  const columns = [...keys, ...measures];
  const named = (row: readonly Cell[]): Fields =>
    Object.fromEntries(columns.map(({ name }, index) => [name, clone(row[index])]));
  if (keys.length > 0) return rows.map(named);
  return named(rows[0] ?? measures.map(({ kind }) => (kind === 'count' || kind === 'sum' ? 0 : null)));
}
