/** Keeps track of running iterators, so that it can end them. It also ends with its parent, which holds only those. */
export class Lifetime {
  #isClosed = false;
  readonly #running = new Set<AsyncDisposable>();

  constructor(private readonly parent?: Lifetime) {}

  get isClosed(): boolean {
    return this.#isClosed || this.parent?.isClosed === true;
  }

  add(running: AsyncDisposable): void {
    this.#running.add(running);
    this.parent?.add(running);
  }

  delete(running: AsyncDisposable): void {
    this.#running.delete(running);
    this.parent?.delete(running);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#running].map(async (running) => running[Symbol.asyncDispose]()));
  }
}
