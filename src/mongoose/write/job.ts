import { Call } from '../../async/call.js';
import { ALWAYS } from '../../query/criteria.js';
import { tooLarge } from '../connection/faults.js';
import { isInTransaction } from '../connection/transaction.js';
import { routeOf, type Job, type Placement, type Writer, type WriteRequest } from './route.js';

const LARGEST_DOCUMENT = 16 * 2 ** 20;

/** `isVital`: a write that relies on an old answer might make a second record with one id, or be refused midway. */
export async function placementOf({ store }: Writer, call: Call, isVital: boolean): Promise<Placement> {
  const { link, shards } = store.remote;
  if (!link.isConnected) await link.whenConnected(call);
  const learnt = shards.learn(isVital);
  const sharding = learnt instanceof Promise ? await call.race(learnt) : learnt;
  if (!sharding.needsShardKey) return sharding;
  await store.learnDialect(call);
  return { ...sharding, isCollated: store.dialect.isCollated };
}

export function jobOf(
  { store, updates, deletes, hidden }: Writer,
  request: WriteRequest,
  call = new Call(),
  placement: Placement = {},
  scope = ALWAYS,
): Job {
  const { hooks, model } = store;
  const situation = { hooks, updates, deletes, isInTransaction: isInTransaction(model.db), ...placement };
  return Object.assign(situation, { store, hidden, scope, route: routeOf(situation, request), call });
}

/** Words the failure of a write by its input, and by the names that records use. */
export async function inUsersTerms<T>({ store }: Writer, input: unknown, write: () => Promise<T>): Promise<T> {
  const { alias, model } = store;
  try {
    return await write();
  } catch (error) {
    // For binary data that overruns its buffer, BSON throws what a hook might throw too. So the input has to tell.
    const isOverrun =
      error instanceof RangeError && model.base.mongo.BSON.calculateObjectSize({ input }) > LARGEST_DOCUMENT;
    throw isOverrun ? tooLarge(error) : alias.inError(error);
  }
}
