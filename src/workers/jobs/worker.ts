import { randomUUID } from 'node:crypto';
import { Bell } from '../../async/bell.js';
import { startTimer, type Call } from '../../async/call.js';
import { clearTimeout, now } from '../../base/timers.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import type { Jobs } from '../../driver/workers.js';
import type { JobSettings } from '../options.js';
import { Shift } from '../shift.js';
import { Attempt, type Claim, type JobHandler } from './attempt.js';

const MOST_TRIES = 64;
/** A claim that is cut short at a stop costs no more than one lease. */
const GRACE_FOR_CLAIM = 1000;
/** A worker that is to end looks this often whether the others have finished. */
const LOOK_AGAIN_AFTER = 250;

/** Claims jobs for its free slots. Each hit allows two more tries, so a backlog fills all slots, and one job costs few misses. */
export class Worker {
  readonly shift: Shift<JobSettings>;
  #busy = 0;
  #tries = 1;
  readonly #bell = new Bell();
  /** How often in a row each job has been unreadable. That counts as no attempt, but its pauses must grow. */
  readonly unreadable = new Map<string, number>();

  constructor(
    readonly tree: QueryTree,
    settings: JobSettings,
    readonly handler: JobHandler,
  ) {
    this.shift = new Shift(tree.collection, 'work', settings);
  }

  async run(): Promise<void> {
    const { shift, tree } = this;
    const connected = (isConnected: boolean): void => shift.connected(this, isConnected);
    const jobs = tree.collection.driver.workers.jobsOf(tree.criteria, {
      wake: this.#wake,
      connected,
      fail: shift.fail,
    });
    try {
      await this.#dispatch(jobs);
    } finally {
      await jobs.close();
    }
  }

  readonly #wake = (): void => {
    this.#tries ||= 1;
    this.#bell.ring();
  };

  async #dispatch(jobs: Jobs): Promise<void> {
    const { shift } = this;
    const { concurrency, endsWhenIdle } = shift.settings;
    let timer: NodeJS.Timeout | undefined;
    for (;;) {
      await this.#bell
        .until(shift.open, () => (this.#tries > 0 ? this.#busy < concurrency : endsWhenIdle && !timer && !this.#busy))
        .finally(() => clearTimeout(timer));
      timer = undefined;
      if (this.#tries > 0) shift.track(this.#fillSlot(jobs));
      else if (await shift.patiently(shift.open, (call) => jobs.isDrained(call))) return;
      else timer = startTimer(LOOK_AGAIN_AFTER, this.#wake);
    }
  }

  async #fillSlot(jobs: Jobs): Promise<void> {
    const { shift } = this;
    this.#tries--;
    this.#busy++;
    try {
      const claim = await shift.persistently((call) => this.#claim(jobs, call), GRACE_FOR_CLAIM);
      shift.enter('live');
      if (!claim) return;
      this.#tries = Math.min(this.#tries + 2, shift.settings.concurrency, MOST_TRIES);
      this.#bell.ring();
      await new Attempt(this, jobs, claim).make();
    } finally {
      this.#busy--;
      this.#bell.ring();
    }
  }

  async #claim(jobs: Jobs, call: Call): Promise<Claim | undefined> {
    if (this.shift.open.stopped) return undefined;
    const [token, askedAt] = [randomUUID(), now()];
    const job = await jobs.take({ claim: token, duration: this.shift.settings.lease }, call);
    return job && { ...job, token, askedAt };
  }
}
