import type { Link } from '../connection/link.js';
import { SILENCE } from '../connection/silence.js';

const LONGEST = 30 * 60_000;

/**
 * How long to wait for a reply. The driver does not tell a silent socket from a reply that is slow to come, and to give
 * a slow one up after the same time on each try would be to ask for it for ever. So each try gets three times as long.
 */
export class Patience {
  #limit = SILENCE.giveUp;
  #isInDoubt = false;

  constructor(private readonly link: Link) {}

  get limit(): number {
    return this.#limit;
  }

  ranOut(): void {
    this.#limit = Math.min(this.#limit * 3, LONGEST);
    this.#isInDoubt = true;
  }

  answeredIn(milliseconds: number): void {
    this.#limit = Math.max(Math.min(this.#limit, milliseconds * 3), SILENCE.giveUp);
  }

  /**
   * The pool may hold more dead sockets, and the longer wait must not be spent on one of them. A `hello` fails on such
   * a socket in the usual time. If it is answered, its socket is the one that the pool gives out next.
   */
  async findLiveSocket(): Promise<void> {
    if (!this.#isInDoubt) return;
    await this.link.hello();
    this.#isInDoubt = false;
  }
}
