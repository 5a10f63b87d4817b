import type { Call } from '../../async/call.js';
import { Again, AGAIN, retry } from '../../async/retry.js';
import { Fault } from '../../base/fault.js';
import { isBusy } from './faults.js';

/** Runs `request` again while the server is busy. A deadline that passes meanwhile reports that, and not "timeout". */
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
