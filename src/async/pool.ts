import type { Call } from './call.js';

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
  let started = 0;
  async function worker(): Promise<void> {
    try {
      while (started < items.length && failures.length === 0) {
        call.check();
        const index = started++;
        results[index] = await work(items[index] as T, index);
      }
    } catch (error) {
      failures.push(call.keepDoubt(error));
    }
  }
  await Promise.all(Array.from({ length: Math.min(concurrency, items.length) }, worker));
  if (failures.length > 0) throw failures[0];
  return results;
}
