import { now, setImmediate } from '../base/timers.js';
import { Queue } from './queue.js';

/** Gives some kind of work a share of each turn of the event loop, so that the process still answers under thousands of steps. */
export class Pace {
  readonly #waiting = new Queue<() => void>();
  /** In this turn. `undefined` if it has had no step. */
  #spent: number | undefined;

  /** The share is in milliseconds, or in whatever `meter` counts. */
  constructor(
    private readonly share: number,
    private readonly meter: () => number = now,
  ) {}

  get isDue(): boolean {
    return this.#waiting.size === 0 && (this.#spent ?? 0) < this.share;
  }

  /** Runs a step at once if it is due, and else in a later turn, in order. It must not throw. */
  run(step: () => void): void {
    if (this.isDue) this.runNow(step);
    else this.#waiting.push(step);
  }

  runNow<T>(step: () => T): T {
    if (this.#spent === undefined) setImmediate(() => this.#startTurn());
    const [before, start] = [(this.#spent ??= 0), this.meter()];
    const result = step();
    this.#spent = before + this.meter() - start;
    return result;
  }

  #startTurn(): void {
    this.#spent = undefined;
    while (this.#waiting.size > 0 && (this.#spent ?? 0) < this.share) this.runNow(this.#waiting.shift() as () => void);
  }
}
