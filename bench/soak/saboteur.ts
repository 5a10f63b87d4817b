import { setTimeout as delay } from 'node:timers/promises';
import { log } from './log.js';
import type { Random } from './random.js';

/** Each fault, by name. It has been undone when its promise resolves. One that `'failed'` is not counted. */
export type Faults = Readonly<Record<string, (random: Random) => Promise<void | 'failed'>>>;

/** Inflicts a fault on one database every few seconds. It deals them like cards, so that even a short run meets each. */
export class Saboteur {
  readonly inflicted = new Map<string, number>();
  #deck: [string, Faults[string]][] = [];

  constructor(
    readonly database: string,
    private readonly faults: Faults,
    private readonly random: Random,
  ) {}

  /** Leaves the database healthy. */
  async runFor(seconds: number): Promise<void> {
    const end = Date.now() + seconds * 1000;
    for (;;) {
      await delay(Math.max(0, Math.min(this.random.integer(1500, 3500), end - Date.now())));
      if (Date.now() >= end) return;
      if (this.#deck.length === 0) this.#deck = this.random.shuffle(Object.entries(this.faults));
      const [name, inflict] = this.#deck.pop() as [string, Faults[string]];
      log(`${this.database}: ${name}`);
      if ((await inflict(this.random)) === 'failed') continue;
      this.inflicted.set(name, (this.inflicted.get(name) ?? 0) + 1);
    }
  }
}
