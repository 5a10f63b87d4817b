import { endOfTick, setImmediate } from '../../base/timers.js';
import type { SdkConnection } from './sdk-internals.js';

/** Pings. All who ask in one tick share one, and so do all who ask during an outage. */
export class RoundTrips {
  #isConnected = false;
  #unsent: Promise<void> | undefined;
  readonly #waiting = new Set<() => void>();

  constructor(private readonly connection: SdkConnection) {}

  /** Resolves when everything that the server had sent by now has arrived. */
  next(): Promise<void> {
    return (this.#unsent ??= new Promise((resolve) => {
      this.#waiting.add(resolve);
      void endOfTick().then(() => this.#unsent && this.#send());
    }));
  }

  /** The SDK forgets a ping that was under way when the socket closed, so the next socket gets another. */
  setConnected(isConnected: boolean): void {
    this.#isConnected = isConnected;
    if (this.#waiting.size > 0) this.#send();
  }

  #send(): void {
    if (!this.#isConnected) return;
    this.#unsent = undefined;
    const covered = [...this.#waiting];
    const release = (): void => covered.forEach((resolve) => this.#waiting.delete(resolve) && resolve());
    // Answers that came just before this one still have promise callbacks to run.
    this.connection.ping(() => setImmediate(release));
  }
}
