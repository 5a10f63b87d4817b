// One run of a handler: its deadline, its signal and its trace.
import { Call, startTimer } from '../async/call.js';
import { Fault } from '../base/fault.js';
import { clearTimeout, now } from '../base/timers.js';
import { isTraced, trace } from '../base/tracing.js';
import { ignore, isThenable } from '../base/values.js';
import type { Lease } from './lease.js';
import type { Shift } from './shift.js';

interface Run {
  readonly shift: Shift;
  readonly lease: Lease;
  readonly attempt: number;
  /** Since when its change has been waiting. */
  readonly since?: number;
  /** The handler has ended after its deadline, when its run had long counted as failed. */
  readonly onLateEnd?: () => void;
}

type Handler = (call: Call) => unknown;

/** Settles when the handler does, or at its deadline. The signal of `call` is the handler's. */
export function runHandler(run: Run, handler: Handler): unknown {
  if (!isTraced()) return underDeadline(run, handler);
  const { shift, attempt, since } = run;
  const message = { ...shift.subject, attempt, ...(since !== undefined && { lag: Math.round(now() - since) }) };
  const traced = async (): Promise<unknown> => await underDeadline(run, handler);
  return trace(message, traced, () => 1);
}

function underDeadline({ shift, lease, onLateEnd }: Run, handler: Handler): unknown {
  const call = new Call();
  const result = handler(call);
  if (!isThenable(result)) return result;
  const { timeout } = shift.settings;
  lease.covered.add(call);
  return new Promise((resolve, reject) => {
    const running = Promise.resolve(result);
    const timer = startTimer(timeout, () => {
      const problem = `the handler did not finish within ${timeout} ms. Raise "timeout" if it needs longer`;
      const error = shift.published(new Fault('timeout', problem));
      call.stop(error);
      settle(reject, error);
      running.finally(onLateEnd).catch(ignore);
    });
    function settle(how: (outcome: unknown) => void, outcome: unknown): void {
      clearTimeout(timer);
      lease.covered.delete(call);
      how(outcome);
    }
    running.then(
      (value) => settle(resolve, value),
      (error: unknown) => settle(reject, error),
    );
  });
}

const CALL = Symbol('call');
const SIGNAL = {
  enumerable: true,
  get(this: { readonly [CALL]: Call }): AbortSignal {
    return this[CALL].signal;
  },
};

/** Adds the signal in place. It is made only for a handler that asks for it, since that costs more than an empty run. */
export function withSignal<Context extends object>(call: Call, context: Context): Context & { signal: AbortSignal } {
  Object.defineProperty(context, CALL, { value: call });
  return Object.defineProperty(context, 'signal', SIGNAL) as Context & { signal: AbortSignal };
}
