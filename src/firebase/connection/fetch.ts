import type { DataSnapshot, Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { retry } from '../../async/retry.js';
import { ignore } from '../../base/values.js';
import { toFault } from './faults.js';
import { placeOf, type Link } from './link.js';
import { againAfterGet } from './retry.js';
import { ask } from './sdk-internals.js';

const OTHER_LIMITS = 2;
const RETRIES_OF_UNKNOWN_REFUSAL = 2;

export function fetchValue(link: Link, ref: Reference, call: Call): Promise<DataSnapshot> {
  return fetchRange(link, () => ref, Infinity, call);
}

/**
 * At least the first `limit` children of a range, if there are so many.
 *
 * A listener cannot serve here. The SDK applies this app's pending writes to a limited query, which then comes out
 * short, or ends with a child from far beyond it, and a scan would stop or skip. `get()` gives the server's own answer.
 */
export function fetchRange(
  link: Link,
  queryFor: (limit: number) => Query,
  limit: number,
  call: Call,
): Promise<DataSnapshot> {
  return retry(call, 'outage', async (failures) => {
    if (!link.isConnected) await link.whenConnected(call);
    const query = queryFor(limit);
    try {
      const { snapshot, isCached } = await call.race(ask(query));
      return isCached ? await fetchPastCache(link, queryFor, limit, call) : snapshot;
    } catch (error) {
      call.check();
      return againAfterGet(toFault(error, `read ${placeOf(query.ref)}`), failures < RETRIES_OF_UNKNOWN_REFUSAL);
    }
  });
}

/** The cache may lack a write that another client has just had acknowledged, until a round trip has brought it. */
async function fetchPastCache(
  link: Link,
  queryFor: (limit: number) => Query,
  limit: number,
  call: Call,
): Promise<DataSnapshot> {
  await call.race(link.roundTrip());
  let answer = await call.race(ask(queryFor(limit)));
  // A listener on this very query may be distorted by pending writes, and a larger limit gets past it to the server.
  // If that is cached too, a listener holds the whole path, and its answer is right.
  for (let more = 1; answer.isCached && more <= OTHER_LIMITS && limit < Infinity; more++) {
    answer = (await call.race(ask(queryFor(limit + more)).catch(ignore))) ?? answer;
  }
  return answer.snapshot;
}
