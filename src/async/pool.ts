import type { Call } from './call.js';
import { Slots } from './slots.js';

/**
 * Works through `items`, at most `concurrency` at a time. After a failure it starts no more, waits for those under
 * way, and throws the first error.
 */
export async function pool<T, R>(
  items: readonly T[],
  concurrency: number,
  call: Call,
  work: (item: T, index: number) => Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  const failures: unknown[] = [];
  const slots = new Slots(concurrency);
  async function workOn(item: T, index: number): Promise<void> {
    try {
      call.check();
      results[index] = await work(item, index);
    } catch (error) {
      failures.push(call.keepDoubt(error));
    }
  }
  await slots.startEach(items, () => failures.length > 0, workOn);
  await slots.whenIdle();
  if (failures.length > 0) throw failures[0];
  return results;
}
