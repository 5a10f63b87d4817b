import { setTimeout as delay } from 'node:timers/promises';
import type { ClosableIterator, LiveStatus } from 'liverepo';
import type { Clients } from './clients.js';
import { describeError, type Findings } from './findings.js';
import type { Random } from './random.js';
import type { Subject } from './subject.js';
import { STALE_SECONDS, type Looks, type Witness } from './witness.js';

/** How much has been exercised. */
export interface Activity {
  started: number;
  values: number;
  reconnections: number;
  stalenessChecks: number;
  /** From the end of a round's faults until no query said 'reconnecting'. */
  slowestRecoveryMs: number;
}

export interface Surroundings {
  readonly clients: Clients;
  readonly findings: Findings;
  readonly activity: Activity;
  readonly witness: Witness;
  /** Never aborted, like the shutdown signal of a service. A query that has ended must have let go of it. */
  readonly signal: AbortSignal;
}

/** One running live query. */
export class Consumer {
  #status: LiveStatus | undefined;
  /** When the status last changed, on the witness's clock. */
  #statusSince = 0;
  #lastValueAt = Date.now();
  #isStopped = false;
  readonly #controller: AbortController | undefined;
  /** How long a slow consumer dwells on each value, in milliseconds. */
  readonly #pause: number;
  readonly #iterator: ClosableIterator<unknown>;
  readonly #consuming: Promise<void>;

  constructor(
    readonly subject: Subject,
    random: Random,
    private readonly surroundings: Surroundings,
  ) {
    const { clients, activity, signal, witness } = surroundings;
    this.#controller = random.chance(50) ? new AbortController() : undefined;
    this.#pause = random.chance(15) ? random.integer(1, subject.givesEvents ? 30 : 1500) : 0;
    const onStatus = (status: LiveStatus): void => {
      if (this.isReconnecting) activity.reconnections++;
      this.#status = status;
      this.#statusSince = witness.seconds;
    };
    // A query may start during an outage, and must outlast it.
    const options = { signal: this.#controller?.signal ?? signal, timeout: Infinity, onStatus };
    activity.started++;
    this.#iterator = subject.open(clients, options);
    this.#consuming = this.#consume();
  }

  get isReconnecting(): boolean {
    return this.#status === 'reconnecting';
  }

  /** How it differs from a healthy query with the result that `oracle` finds, if it does. */
  async differenceFrom(oracle: Clients): Promise<string | undefined> {
    if (this.isReconnecting) return 'is still reconnecting';
    const difference = await this.subject.differenceFrom(oracle);
    // This tells a query that has gone wrong from a consumer that is still catching up.
    const pace = `takes ${this.#pause} ms a value, got its last ${Date.now() - this.#lastValueAt} ms ago`;
    return difference && `${pace}, and ${difference}`;
  }

  /** A query that has said 'live' ever since the first of the `looks` must hold nothing older than that. */
  checkStaleness(looks: Looks): void {
    const { witness, findings, activity } = this.surroundings;
    const mayLag = this.subject.givesEvents && this.#pause > 0;
    if (mayLag || this.#status !== 'live' || witness.seconds - this.#statusSince <= STALE_SECONDS) return;
    activity.stalenessChecks++;
    const outdated = this.subject.outdatedIn(looks);
    if (!outdated) return;
    findings.add('stale', `${this.subject.label} says 'live', and still holds ${outdated}`);
    this.#statusSince = witness.seconds;
  }

  /** By an abort or by `return()`. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    if (this.#controller) this.#controller.abort();
    else await this.#iterator.return();
    await this.#consuming;
  }

  async #consume(): Promise<void> {
    const { findings, activity } = this.surroundings;
    try {
      for await (const value of this.#iterator) {
        activity.values++;
        this.#lastValueAt = Date.now();
        this.subject.take(value);
        if (this.#pause > 0) await delay(this.#pause);
      }
      if (!this.#isStopped) findings.add('illegal', `${this.subject.label} ended by itself`);
    } catch (error) {
      if (this.#isStopped && error === this.#controller?.signal.reason) return;
      findings.add('error', `${this.subject.label} threw ${describeError(error)}`);
    }
  }
}
