import type { Call } from '../../async/call.js';
import { ignore } from '../../base/values.js';
import { untilDecided } from '../../driver/retry.js';
import type { RETRY } from '../../driver/writes.js';
import type { Identity } from '../../query/dialect.js';
import type { Collection } from '../collection.js';

/** Writes to one record from one repository go in order, and do not spend round trips on fighting each other. */
export function inTurn<T>(
  { driver, turns }: Collection,
  { id }: Identity,
  call: Call,
  work: (yieldTurn: () => void) => Promise<T>,
): Promise<T> {
  if (driver.writes.isNested) return work(ignore);
  return turns.take(id, (yieldTurn) => {
    call.check();
    return call.race(work(yieldTurn));
  });
}

export function untilWritten<T>(
  { driver }: Collection,
  call: Call,
  attempt: () => Promise<T | typeof RETRY>,
): Promise<T> {
  return untilDecided(driver.connection, call, attempt);
}
