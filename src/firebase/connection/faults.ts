import { Fault } from '../../base/fault.js';
import { refusalOf, type Refusal } from './sdk-internals.js';

/** Gives an error of the SDK its code. `action` says what was being done, such as "read /flights". */
export function toFault(error: unknown, action: string): Fault {
  if (error instanceof Fault) return error;
  const details = { cause: error };
  switch (refusalOf(error)) {
    case 'denied': {
      const message = `the security rules do not let this client ${action}. Check the rules, and who is signed in`;
      return new Fault('permission-denied', message, details);
    }
    case 'app-deleted':
      return appDeleted(error);
    case 'no-index': {
      const message = `an index that it takes to ${action} is no longer in the rules. Deploy indexRules()`;
      return new Fault('missing-index', message, details);
    }
    case 'too-many-triggers': {
      const problem = `to ${action} at once would trigger more Cloud Functions than Firebase allows (TOO_MANY_TRIGGERS)`;
      return new Fault('invalid', `${problem}. Change fewer records in one write`, details);
    }
    case 'too-big':
      return new Fault('invalid', `the data is too large for RTDB to ${action} at once. Split the work`, details);
    case 'busy':
      return new Fault('unavailable', `RTDB is too busy to ${action}. Try again later`, details);
    default:
      return new Fault('internal', `the Firebase SDK could not ${action}. Its own error is the "cause"`, details);
  }
}

export function connectionLost(address: string): Fault {
  const message = `the connection to ${address} was lost before the write was acknowledged`;
  return new Fault('unavailable', message, { outcomeUnknown: true });
}

export function appDeleted(cause?: unknown): Fault {
  return new Fault('closed', 'the Firebase app has been deleted. Close its repositories first', { cause });
}

export function lacksIndex(error: unknown): boolean {
  return refusalIn(error) === 'no-index';
}

/** The server did nothing, and the same request may succeed later. */
export function isBusy(error: unknown): boolean {
  return refusalIn(error) === 'busy';
}

/** The server did nothing, because one write may not be so large or trigger so many functions. Its parts may pass. */
export function exceedsWriteLimit(error: unknown): boolean {
  const refusal = refusalIn(error);
  return refusal === 'too-big' || refusal === 'too-many-triggers';
}

/**
 * Why the server has refused the request that `toFault` made this error for. An error of the user's own code is no
 * refusal, whatever its words, and neither is the failure of a write that may have landed.
 */
export function refusalIn(error: unknown): Refusal | undefined {
  return error instanceof Fault && !error.details.outcomeUnknown ? refusalOf(error.details.cause) : undefined;
}
