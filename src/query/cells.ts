import { compareCodePoints } from '../base/values.js';
import type { ColumnSort } from './aggregation.js';

/** A value in a row of an aggregate. Anything else that a field holds counts as absent, which is `null`. */
export type Cell = string | number | bigint | boolean | Date | null;

const RANKS: Partial<Record<string, number>> = { number: 1, bigint: 1, string: 2, boolean: 3, object: 4 };

/** The order of aggregates on both databases: null, numbers, text by code point, booleans, dates. It is MongoDB's. */
export function compareCells(a: Cell, b: Cell): number {
  if (a === b) return 0;
  const order = rankOf(a) - rankOf(b);
  if (order !== 0) return order;
  if (typeof a === 'string') return compareCodePoints(a, b as string);
  if ((a as number) < (b as number)) return -1;
  // NaN comes before every other number.
  return (a as number) > (b as number) ? 1 : Number(Number.isNaN(b)) - Number(Number.isNaN(a));
}

function rankOf(cell: Cell): number {
  return cell === null ? 0 : (RANKS[typeof cell] ?? 0);
}

export function compareRows(sort: readonly ColumnSort[], a: readonly Cell[], b: readonly Cell[]): number {
  for (const { column, direction } of sort) {
    const order = compareCells(a[column] ?? null, b[column] ?? null);
    if (order !== 0) return order * direction;
  }
  return 0;
}
