import { invalid } from '../refusal.js';
import type { OrderBy, Scalar } from '../tree/ordering.js';
import { isValidKey, splitPath } from '../tree/path.js';
import { type Bound, MAX_KEY, MIN_KEY, type Side } from './query.js';

/** A bound as a client states it. In key order, `value` is the key. */
interface BoundRequest {
  readonly value: unknown;
  readonly key: unknown;
  readonly inclusive: boolean;
}

/** The ordering by a child path, without stray slashes, or `undefined` if the text is no such path. */
export function childOrder(text: string): OrderBy | undefined {
  const keys = splitPath(text);
  return keys.length > 0 && keys.every(isValidKey) ? keys.join('/') : undefined;
}

function isScalar(value: unknown): value is Scalar {
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
}

export function parseBound(orderBy: OrderBy, side: Side, { value, key, inclusive }: BoundRequest): Bound {
  if (value !== null && !isScalar(value)) throw invalid('Constraint index field must be a JSON primitive');
  if (orderBy === '.key') {
    if (typeof value !== 'string') throw invalid('Provided key index type is invalid, must be string');
    return { value: null, key: value, inclusive };
  }
  // With no key, the bound takes in, or shuts out, every child that has its value.
  const named = key ?? ((side === 'start') === inclusive ? MIN_KEY : MAX_KEY);
  if (typeof named !== 'string') throw invalid('Constraint key field must be a valid key name');
  return { value, key: named, inclusive };
}

export function parseLimit(name: string, count: unknown): number {
  if (typeof count !== 'number' || !Number.isInteger(count)) throw invalid(`${name} must be an integer`);
  if (count <= 0) throw invalid(`${name} must be positive`);
  return count;
}
