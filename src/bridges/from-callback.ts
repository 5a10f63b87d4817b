import { warnOfUnknownOptions } from '../base/known-options.js';
import { checkFunction, DEFAULT_TIMEOUT, type CallOptions } from '../base/options.js';
import { Call, standalone } from '../async/call.js';

const caller = standalone(DEFAULT_TIMEOUT, 'the callback was not called');

/**
 * Turns an error-first callback into a promise with a deadline (30,000 ms by default). The first outcome counts,
 * whether it is a callback, a throw, or the rejection of a promise that `start` returns.
 *
 * @example
 * const text = await fromCallback<string>((done) => readFile('notes.txt', 'utf8', done));
 */
export function fromCallback<T = unknown>(
  start: (done: (error?: unknown, value?: T) => void) => unknown,
  options?: CallOptions,
): Promise<T> {
  warnOfUnknownOptions('fromCallback', options);
  return Call.run(caller, 'fromCallback', options, () => {
    checkFunction('start', start);
    return new Promise<T>((resolve, reject) => {
      const fail: (error: unknown) => void = reject;
      const returned = start((error, value) => (error ? fail(error) : resolve(value as T)));
      // Native promises only: to call `then` on an old Mongoose query would run it a second time.
      if (returned instanceof Promise) returned.catch(reject);
    });
  });
}
