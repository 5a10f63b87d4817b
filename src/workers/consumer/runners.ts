import { Queue } from '../../async/queue.js';
import { afterIo, now } from '../../base/timers.js';
import type { Shift } from '../shift.js';

/** Handlers that never wait must still leave the event loop to renewals and to the app, after so many milliseconds. */
const LONGEST_STRETCH = 10;

/** Works through a queue in order, with as many runs at once as `concurrency` allows. */
export class Runners<Item> {
  #yieldedAt = now();
  readonly #waiting = new Queue<Item>();
  readonly #running = new Set<Promise<void>>();

  constructor(
    private readonly shift: Shift,
    private readonly mayStart: () => boolean,
    private readonly run: (item: Item) => Promise<void>,
  ) {}

  add(items: readonly Item[]): void {
    for (const item of items) this.#waiting.push(item);
    const more = Math.min(this.shift.settings.concurrency - this.#running.size, this.#waiting.size);
    for (let count = 0; count < more; count++) {
      const runner: Promise<void> = this.#work(() => this.#running.delete(runner));
      this.#running.add(runner);
      this.shift.track(runner);
    }
  }

  /** Waits for the runs that are under way. To be called once no more may start. */
  async ended(): Promise<void> {
    await Promise.all(this.#running);
  }

  /** It leaves in the very step in which it finds the queue empty, or `add` could count on it in vain. */
  async #work(leave: () => void): Promise<void> {
    await Promise.resolve();
    while (this.#waiting.size > 0 && this.mayStart()) {
      await this.run(this.#waiting.shift() as Item);
      if (now() - this.#yieldedAt < LONGEST_STRETCH) continue;
      await afterIo();
      this.#yieldedAt = now();
    }
    leave();
  }
}
