import type { Call } from '../async/call.js';
import { Fault } from '../base/fault.js';
import type { Connection } from './driver.js';
import { RETRY } from './writes.js';

// A write that lost one race and then timed out was held up by the server. Only after more are other writers to blame.
const LOSSES_THAT_BLAME_OTHER_WRITERS = 2;

/** Tries a write again for as long as another writer comes first. */
export async function untilDecided<T>(
  connection: Connection,
  call: Call,
  attempt: () => Promise<T | typeof RETRY>,
): Promise<T> {
  const { lateness } = call;
  for (let losses = 1; ; losses++) {
    const outcome = await attempt();
    call.lateness = lateness;
    if (outcome !== RETRY) return outcome;
    if (losses >= LOSSES_THAT_BLAME_OTHER_WRITERS) call.lateness = (ms) => outrun(losses, connection.expired(ms), ms);
    await call.backOff(losses - 1, 2, 100);
  }
}

function outrun(losses: number, expired: Fault, timeout: number): Fault {
  if (expired.code !== 'timeout') return expired;
  const problem = `other writers kept winning: they changed the record first in ${losses} tries within ${timeout} ms`;
  return new Fault('timeout', `${problem}. Use update() on only the fields that change, or raise "timeout"`);
}
