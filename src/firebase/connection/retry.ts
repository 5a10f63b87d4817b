import type { Call } from '../../async/call.js';
import { Again, AGAIN, pause, retry } from '../../async/retry.js';
import { Fault } from '../../base/fault.js';
import { isBusy } from './faults.js';

/** Gives a busy server time. A deadline that passes meanwhile reports the refusal, which says more than "timeout". */
export function pauseAfter(refusal: unknown, attempt: number, call: Call): Promise<void> {
  return pause(call, 'outage', attempt, refusal instanceof Fault ? refusal : undefined);
}

/** Runs `request` again for as long as the server answers that it is busy, and the call lasts. */
export function retryWhileBusy<T>(call: Call, request: () => Promise<T>): Promise<T> {
  return retry(call, 'outage', async () => {
    try {
      return await request();
    } catch (error) {
      if (!isBusy(error)) throw error;
      return error instanceof Fault ? new Again(error) : AGAIN;
    }
  });
}

/** Has a failed `get()` made again, or throws. It drops the server's status, so words that we do not know may pass too. */
export function againAfterGet(fault: Fault, mayRetryUnknown: boolean): Again {
  if (isBusy(fault) || (fault.code === 'internal' && mayRetryUnknown)) return new Again(fault);
  throw fault;
}
