import type { Call } from './call.js';

/** Lets only so many pieces of work run at once. The others wait in the order of arrival. */
export class Slots {
  #free: number;
  readonly #waiting = new Set<() => void>();

  constructor(count: number) {
    this.#free = count;
  }

  /** Leaves the line if `call` stops first. */
  async use<T>(call: Call, work: () => Promise<T>): Promise<T> {
    let hasSlot = false;
    try {
      await call.wait<void>((resolve) => {
        const admit = (): void => {
          hasSlot = true;
          resolve();
        };
        this.#waiting.add(admit);
        this.#admitNext();
        return () => this.#waiting.delete(admit);
      });
      return await work();
    } finally {
      // A slot can also come just after the call has stopped.
      if (hasSlot) this.#free++;
      this.#admitNext();
    }
  }

  #admitNext(): void {
    const [admit] = this.#waiting;
    if (!admit || this.#free === 0) return;
    this.#free--;
    this.#waiting.delete(admit);
    admit();
  }
}
