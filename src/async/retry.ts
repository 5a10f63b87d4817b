import type { Fault } from '../base/fault.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import type { Call } from './call.js';

/** The milliseconds to wait after each kind of failure. The pause doubles from `first` up to `longest`. */
const POLICIES = {
  /** Another writer has changed the record first. */
  lostRace: { first: 2, longest: 100 },
  /** Mongoose has no connection yet, which costs nothing to check. */
  notConnected: { first: 2, longest: 100 },
  /** The server is down, or has answered that it is too busy. */
  outage: { first: 50, longest: 5000 },
  /** A stream has lost its cursor, and its consumer is waiting. */
  lostCursor: { first: 10, longest: 1000 },
  /** Another late writer is undoing its part of a deleted record. */
  takeBack: { first: 20, longest: 500 },
  /** The handler of a worker has failed. */
  failedRun: { first: 500, longest: 300_000 },
} as const;

type Policy = keyof typeof POLICIES;

/** What an attempt gives in order to be made again. A deadline that passes in the pause reports `refusal`. */
export class Again {
  constructor(readonly refusal?: Fault) {}
}

export const AGAIN = new Again();

/** Makes attempts until one gives a result or throws, or the call stops. */
export async function retry<T>(
  call: Call,
  policy: Policy,
  attempt: (failures: number) => T | Again | Promise<T | Again>,
): Promise<T> {
  for (let failures = 0; ; failures++) {
    const outcome = await attempt(failures);
    if (!(outcome instanceof Again)) return outcome;
    await pause(call, policy, failures, outcome.refusal);
  }
}

/** The length of a pause. It is partly random, so that rivals fall out of step. */
export function delayOf(policy: Policy, failures: number): number {
  const { first, longest } = POLICIES[policy];
  return Math.ceil(Math.min(first * 2 ** failures, longest) * (0.5 + Math.random() / 2));
}

/** The pause of `retry`, for work that events drive. */
export async function pause(call: Call, policy: Policy, failures: number, refusal?: Fault): Promise<void> {
  const { lateness } = call;
  if (refusal) call.lateness = () => refusal;
  await call.wait<void>((resolve) => {
    const timer = setTimeout(resolve, delayOf(policy, failures));
    return () => clearTimeout(timer);
  });
  if (refusal) call.lateness = lateness;
}
