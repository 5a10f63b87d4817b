import { nextTick, queueMicrotask } from '../base/timers.js';

/**
 * Collects the keys that are asked for in one turn of the event loop, and loads them together. Every caller of that
 * turn gets the same result and picks its own part.
 */
export class Batcher<Key, Result> {
  #open: { keys: Key[]; result: Promise<Result> } | undefined;

  constructor(private readonly load: (keys: Key[]) => Promise<Result>) {}

  add(keys: readonly Key[]): Promise<Result> {
    const batch = (this.#open ??= this.#start());
    for (const key of keys) batch.keys.push(key);
    return batch.result;
  }

  #start(): { keys: Key[]; result: Promise<Result> } {
    const keys: Key[] = [];
    const result = endOfTurn().then(() => {
      this.#open = undefined;
      return this.load(keys);
    });
    return { keys, result };
  }
}

/** A tick that is queued from a microtask runs after all other microtasks, and before any I/O or timer. */
export function endOfTurn(): Promise<void> {
  return new Promise((resolve) => queueMicrotask(() => nextTick(resolve)));
}
