import type { Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { invalid, type Fault } from '../../base/fault.js';
import { ignore, type Fields } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { ID, type Criteria } from '../../query/criteria.js';
import { isWithin } from '../../query/match.js';
import { placeOf } from '../connection/link.js';
import { isObject } from '../model/dialect.js';
import { compareKeys, isArrayIndex } from '../model/keys.js';
import type { Store } from '../model/store.js';
import type { Indexes } from './indexes.js';
import type { Plan, Source } from './planner.js';
import { comparerOf, toQuery } from './ranges.js';

/** What a query runs against: the records under a reference, or those of them that an index node names. */
export interface Dataset {
  readonly store: Store;
  readonly index: Reference | undefined;
  /** Where the index node has its ids, if the user has said so. */
  readonly indexBy: IndexBy | undefined;
  readonly indexes: Indexes;
  readonly maxScan: number;
  plan(criteria: Criteria, call: Call): Promise<Plan>;
  exceeded(criteria: Criteria, maxScan: number): Fault;
}

/** Whether the node of `indexedBy` has the ids as its keys or as its values. */
export type IndexBy = 'keys' | 'values';

/** Enough of a node to tell whether it starts as an array does. */
const SAMPLE_SIZE = 4;

/** The request for all of an index node. The server cannot pick among ids that are values without an index of its own. */
export function wholeNode(index: Reference): Query {
  return toQuery(index, { axis: ID }, 1, Infinity);
}

/** The keys of the records that a node names by its values, as far as they lie in the source, and in its order. */
export function keysAmongValues(store: Store, node: unknown, { range, direction }: Source): string[] {
  const keys = new Set<string>();
  const compare = comparerOf(range);
  for (const id of isObject(node) ? Object.values(node as Fields) : []) {
    const key = canBeId(id) && String(id).isWellFormed() ? store.identify(String(id))?.key : undefined;
    if (!canBeId(id)) warnOfOtherValues(store);
    if (key !== undefined && isWithin(key, range, compare)) keys.add(key as string);
  }
  return [...keys].sort((a, b) => compareKeys(a, b) * direction);
}

/** Whether a child of an index node may be an element of an array of ids, and its key only its position. */
export function mayBeElement(key: string, stored: unknown): boolean {
  return isArrayIndex(key) && canBeId(stored);
}

/** Throws if the node is an array of ids. Read by its keys, it would give the records 0, 1, 2 and so on. */
export async function refuseArray(store: Store, index: Reference, call: Call): Promise<void> {
  // The rules may allow the user's own query and not this one.
  const start: unknown = (await store.get(toQuery(index, { axis: ID }, 1, SAMPLE_SIZE), call).catch(ignore))?.val();
  call.check();
  if (!Array.isArray(start)) return;
  const wayOut = `Pass { by: 'values' } to indexedBy, or { by: 'keys' } if its keys are the ids`;
  if (canBeId(start[0])) throw invalid('ref', `is an array of ids, at ${placeOf(index)}. ${wayOut}`);
  warnOnce('LIVEREPO_INDEX_SHAPE', store.subject, `an index node may be an array of ids with gaps. ${wayOut}`);
}

function canBeId(value: unknown): value is string | number {
  return typeof value === 'string' || typeof value === 'number';
}

function warnOfOtherValues({ subject }: Store): void {
  const wayOut = `If its keys are the ids, leave out { by: 'values' }`;
  warnOnce(
    'LIVEREPO_INDEX_SHAPE',
    subject,
    `an index node has values that are no ids, and they are skipped. ${wayOut}`,
  );
}
