import { endOfTick } from '../base/timers.js';

/** One caller among several whose requests travel together. Each gets an outcome of its own. */
export interface Member<Item, Result> {
  readonly item: Item;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
}

type Send<Item, Result> = (members: readonly Member<Item, Result>[]) => Promise<unknown>;

/** Collects requests until they are due, and has `send` settle each. If it fails, so do those that it has not settled. */
export class Batcher<Item, Result> {
  #open: Member<Item, Result>[] | undefined;

  constructor(
    private readonly send: Send<Item, Result>,
    private readonly whenDue: () => Promise<unknown> = endOfTick,
  ) {}

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#open) this.#open.push({ item, resolve, reject });
      else void this.#sendWhenDue((this.#open = [{ item, resolve, reject }]));
    });
  }

  async #sendWhenDue(members: readonly Member<Item, Result>[]): Promise<void> {
    await this.whenDue();
    this.#open = undefined;
    try {
      await this.send(members);
    } catch (error) {
      for (const { reject } of members) reject(error);
    }
  }
}

/** For a batch with one answer, from which each member picks its own part. */
export function answerAll<Item, Result>(load: (items: Item[]) => Promise<Result>): Send<Item, Result> {
  return async (members) => {
    const result = await load(members.map(({ item }) => item));
    for (const { resolve } of members) resolve(result);
  };
}
