import { now } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import type { Link } from '../connection/link.js';
import type { Timestamp } from '../connection/sdk.js';
import { ROUTER_WAIT } from './change-cursor.js';
import type { Clock } from './clock.js';

/** One request serves all the streams of a connection. */
const askedAt = new WeakMap<Link, number>();
const ASK_EVERY = 400;

/**
 * A router gives a change only once every shard has written something later, which an idle one does every ten seconds.
 * So when the stream stays behind a time that we have heard of, the shards are asked to move on.
 * Their no-ops look like any other write from here, so on a quiet cluster this goes on for as long as the stream does.
 */
export class Stragglers {
  #awaited: { readonly time: Timestamp; readonly since: number } | undefined;
  #isAsking = false;

  constructor(
    private readonly clock: Clock,
    private readonly link: Link,
  ) {}

  /** Gives the milliseconds for which a change may have been kept waiting. */
  check(passed: Timestamp | undefined): number {
    const { latest } = this.clock;
    if (!passed || !latest) return 0;
    if (this.#awaited?.time.lessThanOrEqual(passed)) this.#awaited = undefined;
    if (latest.greaterThan(passed)) this.#awaited ??= { time: latest, since: now() };
    const delay = this.#awaited ? now() - this.#awaited.since : 0;
    const isDue = now() - (askedAt.get(this.link) ?? -Infinity) >= ASK_EVERY;
    if (delay >= ROUTER_WAIT / 2 && isDue && !this.#isAsking) void this.#ask();
    return delay;
  }

  async #ask(): Promise<void> {
    this.#isAsking = true;
    askedAt.set(this.link, now());
    // An outage shows in the stream itself.
    await this.clock.askShards().catch(ignore);
    this.#isAsking = false;
  }
}
