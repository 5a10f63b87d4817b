import { overflow } from '../base/fault.js';
import { warnOfUnknownOptions } from '../base/known-options.js';
import { checkFunction, countOption, DEFAULT_MAX_PENDING, type ListenerOptions } from '../base/options.js';
import { standalone } from '../async/call.js';
import {
  NOTHING,
  PullIterator,
  Unawaited,
  type ClosableIterator,
  type Outlet,
  type Producer,
  type Taken,
} from '../async/pull-iterator.js';
import { Queue } from '../async/queue.js';

/** Attaches a listener, and returns the function that removes it. */
type Subscribe<T> = (
  emit: (value: T) => void,
  fail: (error: unknown) => void,
  end: () => void,
) => (() => unknown) | void;

/**
 * Turns any listener into an async iterator. It subscribes at the first `next()`, keeps every value in order, and
 * unsubscribes however the loop ends. There is no deadline unless `timeout` sets one for the first value.
 *
 * @example
 * const lines = fromListener<string>((emit, fail, end) => {
 *   reader.on('line', emit).on('error', fail).on('close', end);
 *   return () => reader.close();
 * });
 */
export function fromListener<T>(subscribe: Subscribe<T>, options?: ListenerOptions): ClosableIterator<T> {
  return listenAs('fromListener', subscribe, options);
}

const caller = standalone(Infinity, 'no value came');

export function listenAs<T>(name: string, subscribe: Subscribe<T>, options?: ListenerOptions): ClosableIterator<T> {
  warnOfUnknownOptions(name, options);
  return new PullIterator(caller, name, options, (outlet) => buffer(subscribe, options, outlet));
}

function buffer<T>(subscribe: Subscribe<T>, options: ListenerOptions | undefined, outlet: Outlet): Producer<T> {
  checkFunction('subscribe', subscribe);
  const maxPending = countOption('maxPending', options?.maxPending, DEFAULT_MAX_PENDING);
  const pending = new Queue<Taken<T>>();
  let listening = true;
  let unsubscribe: ReturnType<Subscribe<T>>;

  function emit(value: T): void {
    if (!listening) return;
    if (pending.size >= maxPending) return fail(overflow(maxPending, 'values'));
    pending.push(value instanceof Promise ? new Unawaited(value) : value);
    outlet.wake();
  }
  function fail(error: unknown): void {
    listening = false;
    outlet.fail(error);
  }
  function end(): void {
    listening = false;
    outlet.end();
  }

  try {
    unsubscribe = subscribe(emit, fail, end);
  } catch (error) {
    fail(error);
  }
  return {
    take: () => (pending.size > 0 ? (pending.shift() as Taken<T>) : NOTHING),
    release() {
      listening = false;
      const outcome = typeof unsubscribe === 'function' ? unsubscribe() : undefined;
      return outcome instanceof Promise ? (outcome as Promise<void>) : undefined;
    },
  };
}
