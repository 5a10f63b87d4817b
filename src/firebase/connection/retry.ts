import type { Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import { isBusy } from './faults.js';

const FIRST_PAUSE = 50;
const LONGEST_PAUSE = 5000;

/** Gives a busy server time. A deadline that passes meanwhile reports the refusal, which says more than "timeout". */
export async function pauseAfter(refusal: unknown, attempt: number, call: Call): Promise<void> {
  const { lateness } = call;
  if (refusal instanceof Fault) call.lateness = () => refusal;
  await call.backOff(attempt, FIRST_PAUSE, LONGEST_PAUSE);
  call.lateness = lateness;
}

/** Runs `request` again for as long as the server answers that it is busy, and the call lasts. */
export async function retryWhileBusy<T>(call: Call, request: () => Promise<T>): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await request();
    } catch (error) {
      if (!isBusy(error)) throw error;
      await pauseAfter(error, attempt, call);
    }
  }
}
