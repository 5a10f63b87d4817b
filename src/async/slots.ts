import { ignore } from '../base/values.js';
import type { Call } from './call.js';

/** Lets only so many pieces of work run at once. The others wait in the order of arrival. */
export class Slots {
  #taken = 0;
  #onIdle = ignore;
  readonly #waiting = new Set<() => void>();

  constructor(private readonly count: number) {}

  /** Leaves the line if `call` stops first. */
  async use<T>(call: Call, work: () => Promise<T>): Promise<T> {
    call.check();
    let hasSlot = this.#takeIfFree();
    try {
      if (!hasSlot) await call.wait((resolve) => this.#join(() => resolve((hasSlot = true))));
      return await work();
    } finally {
      // A slot can also come just after the call has stopped.
      if (hasSlot) this.#release();
    }
  }

  /** Resolves when the last item has been started, or `isOver`. `work` must not reject. */
  async startEach<T>(
    items: readonly T[],
    isOver: () => boolean,
    work: (item: T, index: number) => Promise<void>,
  ): Promise<void> {
    for (let index = 0; index < items.length; index++) {
      if (!this.#takeIfFree()) await new Promise<void>((resolve) => this.#waiting.add(resolve));
      if (isOver()) return this.#release();
      void work(items[index] as T, index).then(this.#release);
    }
  }

  /** Resolves when nothing is running. Only one caller may wait for that at a time. */
  whenIdle(): Promise<void> {
    return new Promise((resolve) => (this.#taken === 0 ? resolve() : (this.#onIdle = resolve)));
  }

  #takeIfFree(): boolean {
    const isFree = this.#taken < this.count;
    if (isFree) this.#taken++;
    return isFree;
  }

  #join(admit: () => void): () => void {
    this.#waiting.add(admit);
    return () => this.#waiting.delete(admit);
  }

  /** The slot goes straight to the next in line, so that a newcomer cannot take it first. */
  readonly #release = (): void => {
    const [admit] = this.#waiting;
    if (admit) {
      this.#waiting.delete(admit);
      admit();
    } else if (--this.#taken === 0) this.#onIdle();
  };
}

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
