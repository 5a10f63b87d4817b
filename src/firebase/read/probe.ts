import type { Query } from 'firebase-admin/database';
import { standalone, type Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import type { Field } from '../../query/criteria.js';
import { lacksIndex, toFault } from '../connection/faults.js';
import { placeOf } from '../connection/link.js';
import { againAfterGet } from '../connection/retry.js';
import { ask } from '../connection/sdk-internals.js';
import type { Store } from '../model/store.js';
import { sourcesOf, type Plan } from './planner.js';
import { orderedBy, toQuery } from './ranges.js';

const FIRST_TIMEOUT = 10_000;
const LONGEST_TIMEOUT = 60_000;
const RETRIES_OF_UNKNOWN_REFUSAL = 4;
const PROBE = standalone(FIRST_TIMEOUT, 'the test of an index was not answered');

/** Whether the server has an index on a field. `undefined` if it will not say, and the query must find out. */
export async function probeIndex(store: Store, field: Field, plan: Plan, call: Call): Promise<boolean | undefined> {
  const { ref, layout } = store;
  const forNothing = orderedBy(ref, field, layout).equalTo(-Number.MAX_VALUE).limitToFirst(1);
  const answer = await tryQuery(store, forNothing, call);
  const source = sourcesOf(plan).find(({ range }) => range.axis.name === field.name);
  if (answer !== 'denied' || !source) return answer === 'denied' ? undefined : answer;
  // Rules may allow only certain queries, such as those for the user's own records.
  const second = await tryQuery(store, toQuery(ref, source.range, source.direction, 1, undefined, layout), call);
  return second === 'denied' ? undefined : second;
}

function tryQuery(store: Store, query: Query, call: Call): Promise<boolean | 'denied' | undefined> {
  return retry(call, 'outage', async (failures) => {
    await store.link.whenConnected(call);
    try {
      // The answer may be queued behind a long download, so each attempt waits longer.
      const timeout = Math.min(FIRST_TIMEOUT * 2 ** failures, LONGEST_TIMEOUT);
      const { isCached } = await call.step(PROBE, timeout, () => ask(query));
      // The SDK's cache answers without an index.
      return isCached ? undefined : true;
    } catch (error) {
      call.check();
      if (lacksIndex(error)) return false;
      const fault = toFault(error, `read ${placeOf(store.ref)}`);
      if (fault.code === 'permission-denied') return 'denied';
      return fault.code === 'timeout' ? AGAIN : againAfterGet(fault, failures < RETRIES_OF_UNKNOWN_REFUSAL);
    }
  });
}
