import { now } from '../base/timers.js';

/** Lets calls that start together share a request. A later one asks again, in case that socket has gone silent. */
export class SharedRequest<T> {
  #asking: { readonly at: number; readonly answer: Promise<T> } | undefined;

  constructor(
    private readonly milliseconds: number,
    private readonly ask: () => Promise<T>,
  ) {}

  answer(): Promise<T> {
    if (!this.#asking || now() - this.#asking.at > this.milliseconds) this.#asking = { at: now(), answer: this.ask() };
    return this.#asking.answer;
  }

  /** The next caller asks again, however soon it comes. */
  forget(): void {
    this.#asking = undefined;
  }
}
