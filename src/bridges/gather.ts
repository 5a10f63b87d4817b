import { Call, standalone } from '../async/call.js';
import { pool } from '../async/slots.js';
import { describe, invalid } from '../base/fault.js';
import { warnOfUnknownOptions } from '../base/known-options.js';
import { checkFunction, countOption, type CallOptions } from '../base/options.js';
import { isPlainObject } from '../base/values.js';

/** The options of {@link gather}. There is no deadline unless `timeout` sets one. */
export interface GatherOptions extends CallOptions {
  /** How many tasks run at once. Defaults to all of them. */
  readonly concurrency?: number | undefined;
}

const caller = standalone(Infinity, 'the tasks did not finish');

/**
 * Runs named tasks side by side and gives their results by name. The first failure rejects at once, and aborts the
 * signal that the other tasks were given.
 *
 * @example
 * const { user, open } = await gather({
 *   user: (signal) => users.getOrThrow(id, { signal }),
 *   open: (signal) => orders.count({ where: { userId: id } }, { signal }),
 * });
 */
export function gather<Tasks extends Record<string, (signal: AbortSignal) => unknown>>(
  tasks: Tasks,
  options?: GatherOptions,
): Promise<{ -readonly [Name in keyof Tasks]: Awaited<ReturnType<Tasks[Name]>> }> {
  warnOfUnknownOptions('gather', options);
  return Call.run(caller, 'gather', options, (call) => {
    if (!isPlainObject(tasks)) throw invalid('tasks', `must be an object of functions, not ${describe(tasks)}`);
    const named = Object.entries(tasks);
    for (const [name, task] of named) checkFunction(name, task);
    const concurrency = countOption('concurrency', options?.concurrency, Infinity);

    return call.wait((resolve, reject) => {
      const running = pool(named, concurrency, call, async ([name, task]) => {
        try {
          return [name, await task(call.signal)] as const;
        } catch (error) {
          call.stop(error);
          throw error;
        }
      });
      running.then((results) => resolve(Object.fromEntries(results) as never), reject);
    });
  });
}
