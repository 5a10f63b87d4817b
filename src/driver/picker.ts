import { startTimer } from '../async/call.js';
import { delayOf } from '../async/retry.js';
import { Fault, inStoredRecord } from '../base/fault.js';
import { clearTimeout, now } from '../base/timers.js';
import type { Identity } from '../query/dialect.js';
import { OWN_KEY } from './leases.js';
import type { JobListener } from './workers.js';

/** Among how many of the first jobs a worker picks, for each that it wants. */
export const CANDIDATES = 32;
/** More would spare lost races, but leave little of the order. */
const MOST_CANDIDATES = 512;
const CROWDED_FOR = 2000;
/** With more, the fault lies not with a few odd jobs. */
const MOST_REFUSED = 1000;

/**
 * Chooses the jobs that one worker tries to claim. It takes them in order while it is alone. Once it has lost a race it
 * picks at random, or all workers would go on meeting at the first.
 */
export class Picker {
  /** The keys of jobs that the database would not let it lease, by id. No pause can be stored in those, so it is kept here. */
  readonly refused = new Map<string, unknown>();
  #lostAt = -Infinity;
  #pauses = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly listener: JobListener) {}

  /** How many of the first jobs it wants to see, to pick so many. */
  choiceFor(count: number): number {
    return now() - this.#lostAt < CROWDED_FOR ? Math.min(CANDIDATES * count, MOST_CANDIDATES) : count;
  }

  /** Picks `count` of the candidates at random, and keeps their order. */
  pick<T>(count: number, candidates: readonly T[]): T[] {
    let wanted = count;
    return candidates.filter((_, index) => Math.random() * (candidates.length - index) < wanted && wanted-- > 0);
  }

  lost(): void {
    this.#lostAt = now();
  }

  refuse({ id, key }: Identity, { code, message, details }: Fault): void {
    const reason = `A worker has to store a lease in the job's field "${OWN_KEY}"`;
    const error = inStoredRecord(id, new Fault(code, `${message}. ${reason}`, details));
    if (this.refused.size >= MOST_REFUSED) throw error;
    if (this.refused.size === 0)
      this.#timer = startTimer(delayOf('failedRun', this.#pauses++), this.#tryAgain)?.unref();
    this.refused.set(id, key);
    this.listener.refused(error, id);
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  readonly #tryAgain = (): void => {
    this.refused.clear();
    this.listener.wake();
  };
}
