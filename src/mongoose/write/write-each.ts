import type { Call } from '../../async/call.js';
import { pool } from '../../async/pool.js';
import { within } from '../../base/fault.js';
import { untilDecided } from '../../driver/retry.js';
import type { Identity } from '../../query/dialect.js';
import type { Store } from '../model/store.js';

const CONCURRENT_WRITES = 32;

/** Writes records one by one, a few at a time. An attempt gives `null` if its record no longer matches. */
export async function writeEach(
  { remote }: Store,
  identities: readonly Identity[],
  attempt: (identity: Identity) => Promise<unknown>,
  onWritten: (count: number) => void,
  call: Call,
): Promise<void> {
  await pool(identities, CONCURRENT_WRITES, call, async (identity) => {
    try {
      if (await untilDecided(remote.link, call, () => attempt(identity))) onWritten(1);
    } catch (error) {
      throw within(`record "${identity.id}"`, error);
    }
  });
}
