import { now } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import type { Link } from '../connection/link.js';

const clocks = new WeakMap<Link, ServerClock>();

/** The time that the server told when the socket opened, carried on by a clock that nobody sets. */
export class ServerClock {
  #origin = Date.now() - now();

  private constructor(link: Link) {
    const offset = link.root.child('.info/serverTimeOffset');
    link.listen(offset, 'value', (lead) => (this.#origin = Date.now() + Number(lead.val()) - now()), ignore);
  }

  static of(link: Link): ServerClock {
    return getOrCreate(clocks, link, () => new ServerClock(link));
  }

  now(): number {
    return Math.round(this.#origin + now());
  }
}
