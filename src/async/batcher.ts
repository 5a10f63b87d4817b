import { endOfTick } from '../base/timers.js';

/** One caller among several whose requests travel together. Each gets an outcome of its own. */
export interface Member<Item, Result> {
  readonly item: Item;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Collects the keys that are asked for in one tick, and loads them together. Every caller of that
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
    const result = endOfTick().then(() => {
      this.#open = undefined;
      return this.load(keys);
    });
    return { keys, result };
  }
}
