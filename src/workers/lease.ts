import { Call, startTimer } from '../async/call.js';
import { Fault } from '../base/fault.js';
import { clearTimeout, now } from '../base/timers.js';
import { STOPPED, type Shift } from './shift.js';

/** Several renewals may fail before a lease runs out. */
export const RENEWALS_PER_LEASE = 4;
const SHORTEST_WAIT_FOR_RENEWAL = 1000;

/**
 * The right to a job, or to a consumer's name, for as long as it is renewed. It counts from when it was asked for, on
 * this process's own steady clock, so it ends here before anybody else can take it.
 */
export class Lease {
  /** Stops when the lease is lost or given up. */
  readonly call = new Call();
  /** The calls of the runs under it, which stop if it is lost. */
  readonly covered = new Set<Call>();
  isLost = false;
  #endsAt = 0;
  #expiry: NodeJS.Timeout | undefined;
  #renewal: NodeJS.Timeout | undefined;

  /** `renew` tells whether the lease was still ours. */
  constructor(
    private readonly shift: Shift,
    askedAt: number,
    private readonly renew: (call: Call) => Promise<boolean>,
  ) {
    this.#extendFrom(askedAt);
  }

  /** It looks at the clock, since a process that has been frozen may run other code before its timers. */
  get isHeld(): boolean {
    if (now() >= this.#endsAt) this.lose();
    return !this.call.stopped;
  }

  readonly lose = (): void => {
    if (this.call.stopped) return;
    this.isLost = true;
    this.end();
    const error = this.shift.published(leaseLost());
    for (const run of this.covered) run.stop(error);
  };

  end(): void {
    this.#clearTimers();
    this.call.stop(STOPPED);
  }

  #extendFrom(askedAt: number): void {
    const { lease } = this.shift.settings;
    this.#clearTimers();
    this.#endsAt = askedAt + lease;
    this.#expiry = startTimer(Math.max(this.#endsAt - now(), 0), this.lose);
    this.#renewal = startTimer(Math.max(askedAt + lease / RENEWALS_PER_LEASE - now(), 0), () => void this.#renew());
  }

  async #renew(): Promise<void> {
    const { shift } = this;
    const wait = Math.max(shift.settings.lease / RENEWALS_PER_LEASE, SHORTEST_WAIT_FOR_RENEWAL);
    const ask = async (call: Call): Promise<{ askedAt: number; isOurs: boolean }> => ({
      askedAt: now(),
      isOurs: await this.renew(call),
    });
    try {
      const { askedAt, isOurs } = await shift.patiently(this.call, ask, wait);
      if (isOurs && this.isHeld) this.#extendFrom(askedAt);
      else this.lose();
    } catch (error) {
      if (!this.call.stopped) shift.fail(error);
    }
  }

  #clearTimers(): void {
    clearTimeout(this.#expiry);
    clearTimeout(this.#renewal);
  }
}

export function leaseLost(): Fault {
  const problem = 'the lease was lost, so another instance may do the same work';
  return new Fault('conflict', `${problem}. If this process was busy or cut off for that long, raise "lease"`);
}
