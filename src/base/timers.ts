import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

// A user's test may fake the global timers and the clock, and then a live query or a `break` would wait for ever.
// These are the real ones, taken when the library is loaded. ESLint keeps the source from using the global ones.
export const setTimeout = real(timers, 'setTimeout');
export const clearTimeout = real(timers, 'clearTimeout');
export const setInterval = real(timers, 'setInterval');
export const clearInterval = real(timers, 'clearInterval');
export const setImmediate = real(timers, 'setImmediate');

const nextTick: (callback: () => void) => void = real(process, 'nextTick').bind(process);

/** A set-up file may fake the timers before the library loads. The fakes of Jest, Vitest and Sinon keep the original on their clock. */
function real<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const { clock } = owner[name] as { clock?: Partial<Record<string, Owner[Name]>> };
  return clock?.[`_${name}`] ?? owner[name];
}

/** Milliseconds on a clock that nobody sets, for measuring how long something takes. */
export const now: () => number = performance.now.bind(performance);

export function queueMicrotask(callback: () => void): void {
  void Promise.resolve().then(callback);
}

/** Resolves when the code that is running and all its promise callbacks are done, before any I/O or timer. */
export function endOfTick(): Promise<void> {
  return new Promise((resolve) => queueMicrotask(() => nextTick(resolve)));
}

/** Resolves after the I/O that is ready has been handled. */
export function afterIo(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** A pause for work in the background, which does not keep the process from exiting. */
export function pauseInBackground(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds).unref());
}
