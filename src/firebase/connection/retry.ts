import type { Call } from '../../async/call.js';
import { Again, retry } from '../../async/retry.js';
import type { Fault } from '../../base/fault.js';
import { isBusy } from './faults.js';

/** Runs `request` again while the server is busy. A deadline that passes meanwhile reports that, and not "timeout". */
export function retryWhileBusy<T>(call: Call, request: () => Promise<T>): Promise<T> {
  return retry(call, 'outage', async () => {
    try {
      return await request();
    } catch (error) {
      if (!isBusy(error)) throw error;
      return new Again(error as Fault);
    }
  });
}
