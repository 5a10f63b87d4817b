import { clearTimeout, setTimeout } from '../../base/timers.js';
import type { Observer } from '../../driver/driver.js';
import { SILENCE } from '../connection/silence.js';

/** Tells an observer whether a follower's last result can be trusted. It cannot if the feed is down, or a read is late. */
export class Status {
  #isFeedUp = true;
  #isBehind = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly observer: Observer) {}

  setFeed(isUp: boolean): void {
    // An outage is not over until the reads that it has made necessary are.
    this.#isBehind ||= this.#timer !== undefined;
    this.#isFeedUp = isUp;
    this.#report();
  }

  /** The next result has to wait for a read. */
  startWaiting(): void {
    this.#timer ??= setTimeout(() => this.fallBehind(), SILENCE.suspect);
  }

  fallBehind(): void {
    this.#isBehind = true;
    this.#report();
  }

  /** The next result is ready. */
  stopWaiting(): void {
    this.close();
    if (!this.#isBehind) return;
    this.#isBehind = false;
    this.#report();
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #report(): void {
    this.observer.connected(this.#isFeedUp && !this.#isBehind);
  }
}
