import { setTimeout as delay } from 'node:timers/promises';
import { cycle, times } from '../support/lists.js';
import { AggregateSubject } from './aggregate-subject.js';
import type { Clients } from './clients.js';
import { Consumer, type Surroundings } from './consumer.js';
import { randomPlan } from './plans.js';
import { Random } from './random.js';
import { DATABASES } from './records.js';
import { RecordsSubject } from './records-subject.js';
import type { Foul } from './subject.js';

/** This share of the queries comes and goes. The others last for the whole run. */
const CHURNING = 0.2;
const AGGREGATES_PERCENT = 15;
const CHURN_PAUSE_MS = 50;
export const RECOVERY_SECONDS = 45;
const DEADLINE_MS = RECOVERY_SECONDS * 1000;

/** All the live queries, half on each database. */
export class Audience {
  #consumers: Consumer[] = [];
  #isChurning = false;
  #churning: Promise<void> = Promise.resolve();
  readonly #random: Random;

  constructor(
    private readonly seed: number,
    private readonly surroundings: Surroundings,
  ) {
    this.#random = new Random(seed, 'churn');
  }

  start(size: number): void {
    const random = new Random(this.seed, 'queries');
    this.#consumers = times(size, (seat) => this.#open(seat, random));
    this.surroundings.witness.start((looks) => this.#consumers.forEach((consumer) => consumer.checkStaleness(looks)));
  }

  async stop(): Promise<void> {
    await this.surroundings.witness.stop();
    await Promise.all(this.#consumers.splice(0).map((consumer) => consumer.stop()));
  }

  resumeChurn(): void {
    this.#isChurning = true;
    this.#churning = this.#churn();
  }

  pauseChurn(): Promise<void> {
    this.#isChurning = false;
    return this.#churning;
  }

  /** Waits until no query says 'reconnecting'. The time counts from the end of the faults, even if this process has stalled. */
  async recover(faultsEndedAt: number): Promise<void> {
    const { findings, activity } = this.surroundings;
    const reconnecting = (): Consumer[] => this.#consumers.filter(({ isReconnecting }) => isReconnecting);
    while (reconnecting().length > 0 && Date.now() - faultsEndedAt < DEADLINE_MS) await delay(100);
    for (const { subject } of reconnecting()) findings.add('stuck', `${subject.label} is still reconnecting`);
    activity.slowestRecoveryMs = Math.max(activity.slowestRecoveryMs, Date.now() - faultsEndedAt);
  }

  /**
   * Once writes have stopped, waits until each result equals what `find` gives on `oracle`. On a busy machine one pass
   * over all queries can outlast the deadline, so the verdict comes from a pass that began after it.
   */
  async converge(oracle: Clients): Promise<void> {
    const deadline = Date.now() + DEADLINE_MS;
    let pending = await differences(this.#consumers, oracle);
    for (let isLast = false; pending.size > 0 && !isLast;) {
      await delay(500);
      isLast = Date.now() >= deadline;
      pending = await differences([...pending.keys()], oracle);
    }
    for (const [{ subject }, difference] of pending) {
      this.surroundings.findings.add('diverged', `${subject.label} ${difference}`);
    }
  }

  #open(seat: number, random: Random): Consumer {
    const foul: Foul = (label, problem) => this.surroundings.findings.add('illegal', `${label} gave ${problem}`);
    const database = cycle(DATABASES, seat);
    const subject = random.chance(AGGREGATES_PERCENT)
      ? new AggregateSubject(database, random, foul)
      : new RecordsSubject(randomPlan(database, random), foul);
    return new Consumer(subject, random, this.surroundings);
  }

  async #churn(): Promise<void> {
    const stopping = new Set<Promise<unknown>>();
    while (this.#isChurning) {
      const seat = this.#random.integer(0, Math.floor(this.#consumers.length * CHURNING));
      // Not awaited here, since a stop during an outage can take as long as the outage.
      const stopped: Promise<unknown> = cycle(this.#consumers, seat)
        .stop()
        .then(() => stopping.delete(stopped));
      stopping.add(stopped);
      this.#consumers[seat] = this.#open(seat, this.#random);
      await delay(CHURN_PAUSE_MS);
    }
    await Promise.all(stopping);
  }
}

async function differences(consumers: readonly Consumer[], oracle: Clients): Promise<Map<Consumer, string>> {
  const found = new Map<Consumer, string>();
  // One at a time, so that the SDK answers no query from the cache of another.
  for (const consumer of consumers) {
    const difference = await consumer.differenceFrom(oracle);
    if (difference) found.set(consumer, difference);
  }
  return found;
}
