import { ignore } from '../base/values.js';

/** Lets work on the same key run one at a time, in the order of arrival. */
export class Turns<Key> {
  readonly #last = new Map<Key, Promise<void>>();

  /** Changes whenever more work joins the line for that key. */
  lastIn(key: Key): unknown {
    return this.#last.get(key);
  }

  /** `work` may call `yieldTurn` to let the next in line start before it has finished. */
  async take<T>(key: Key, work: (yieldTurn: () => void) => Promise<T>): Promise<T> {
    const previous = this.#last.get(key);
    let yieldTurn = ignore;
    const turn = new Promise<void>((resolve) => (yieldTurn = resolve));
    this.#last.set(key, turn);
    try {
      if (previous) await previous;
      return await work(yieldTurn);
    } finally {
      yieldTurn();
      if (this.#last.get(key) === turn) this.#last.delete(key);
    }
  }
}
