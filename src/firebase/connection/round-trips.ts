import { answerAll, Batcher } from '../../async/batcher.js';
import { setImmediate } from '../../base/timers.js';
import type { SdkConnection } from './sdk-internals.js';

/** Pings. All who ask in one tick share one, and so do all who ask during an outage. */
export class RoundTrips {
  #isConnected = false;
  readonly #waiting = new Set<() => void>();
  readonly #batcher = new Batcher<void, void>(answerAll(() => this.#untilAnswered()));

  constructor(private readonly connection: SdkConnection) {}

  /** Resolves when everything that the server had sent by now has arrived. */
  next(): Promise<void> {
    return this.#batcher.add();
  }

  /** The SDK forgets a ping that was under way when the socket closed, so the next socket gets another. */
  setConnected(isConnected: boolean): void {
    this.#isConnected = isConnected;
    if (this.#waiting.size > 0) this.#send();
  }

  #untilAnswered(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.add(resolve);
      this.#send();
    });
  }

  #send(): void {
    if (!this.#isConnected) return;
    const covered = [...this.#waiting];
    const release = (): void => covered.forEach((resolve) => this.#waiting.delete(resolve) && resolve());
    // Answers that came just before this one still have promise callbacks to run.
    this.connection.ping(() => setImmediate(release));
  }
}
