/** First in, first out. `Array.prototype.shift` turns quadratic on long arrays. */
export class Queue<T> {
  #incoming: T[];
  #outgoing: T[] = [];

  constructor(items: Iterable<T> = []) {
    this.#incoming = [...items];
  }

  get size(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  push(item: T): void {
    this.#incoming.push(item);
  }

  /** Puts items in front of all others, in their order. */
  unshift(items: readonly T[]): void {
    for (let index = items.length - 1; index >= 0; index--) this.#outgoing.push(items[index] as T);
  }

  peek(): T | undefined {
    return this.#outgoing.at(-1) ?? this.#incoming[0];
  }

  shift(): T | undefined {
    if (this.#outgoing.length === 0) [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    return this.#outgoing.pop();
  }

  *[Symbol.iterator](): Iterator<T> {
    for (let index = this.#outgoing.length - 1; index >= 0; index--) yield this.#outgoing[index] as T;
    yield* this.#incoming;
  }
}
