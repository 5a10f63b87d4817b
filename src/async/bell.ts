import type { Call } from './call.js';

/** Lets code wait for a condition. Whoever may have made one true rings. */
export class Bell {
  readonly #checks = new Set<() => void>();

  readonly ring = (): void => {
    for (const check of this.#checks) check();
  };

  /** Rejects if `call` stops first, or has stopped. */
  until(call: Call, isMet: () => boolean): Promise<void> {
    return call.wait<void>((resolve) => {
      if (isMet()) return resolve();
      const check = (): void => void (isMet() && resolve());
      this.#checks.add(check);
      return () => this.#checks.delete(check);
    });
  }
}
