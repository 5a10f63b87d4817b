import type { Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import type { Fault } from '../../base/fault.js';
import type { Criteria } from '../../query/criteria.js';
import type { Store } from '../model/store.js';
import type { IndexBy } from './index-node.js';
import type { Plan } from './planner.js';

/** What a query runs against: the records under a reference, or those of them that an index node names. */
export interface Dataset {
  readonly store: Store;
  readonly index: Reference | undefined;
  /** Where the index node has its ids, if the user has said so. */
  readonly indexBy: IndexBy | undefined;
  readonly maxScan: number;
  plan(criteria: Criteria, call: Call): Promise<Plan>;
  exceeded(criteria: Criteria, maxScan: number): Fault;
}
