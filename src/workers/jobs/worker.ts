import { randomUUID } from 'node:crypto';
import { Bell } from '../../async/bell.js';
import { startTimer, type Call } from '../../async/call.js';
import { clearTimeout, now } from '../../base/timers.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import type { JobRequest, Jobs } from '../../driver/workers.js';
import type { JobSettings } from '../options.js';
import { Shift } from '../shift.js';
import { Attempt, type Claim, type JobHandler } from './attempt.js';

const MOST_AT_ONCE = 64;
/** A claim that is cut short at a stop costs no more than one lease. */
const GRACE_FOR_CLAIM = 1000;
/** A worker that is to end looks this often whether the others have finished. */
const LOOK_AGAIN_AFTER = 250;

/** Claims jobs for its free slots. It asks for one at first, which is quickest, and for twice as many after each hit. */
export class Worker {
  readonly shift: Shift<JobSettings>;
  #busy = 0;
  #mayHit = true;
  /**
   * What the next claims are for. A retry keeps its place in the order, so two jobs that fail slowly could fill a slot
   * for ever. After a retry, a fresh job has its turn, and then the retry that has waited longest.
   */
  #turns: JobRequest['among'][] = [];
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
      refused: (error, id) => shift.report(error, id, 1),
    });
    try {
      await this.#dispatch(jobs);
    } finally {
      await jobs.close();
    }
  }

  readonly #wake = (): void => {
    this.#mayHit = true;
    this.#bell.ring();
  };

  async #dispatch(jobs: Jobs): Promise<void> {
    const { shift } = this;
    const { concurrency, endsWhenIdle } = shift.settings;
    let most = 1;
    let timer: NodeJS.Timeout | undefined;
    for (;;) {
      await this.#bell
        .until(shift.open, () => (this.#mayHit ? this.#busy < concurrency : endsWhenIdle && !timer && !this.#busy))
        .finally(() => clearTimeout(timer));
      timer = undefined;
      const slots = Math.min(most, concurrency - this.#busy);
      if (this.#mayHit) most = (await this.#fill(jobs, slots)) ? Math.min(2 * most, MOST_AT_ONCE) : 1;
      else if (await shift.patiently(shift.open, (call) => jobs.isDrained(call))) return;
      else timer = startTimer(LOOK_AGAIN_AFTER, this.#wake);
    }
  }

  /** Tells whether it has found a job. */
  async #fill(jobs: Jobs, most: number): Promise<boolean> {
    const { shift } = this;
    const among = this.#turns.shift() ?? 'all';
    const claim = async (call: Call): Promise<Claim[]> => {
      const [token, askedAt] = [randomUUID(), now()];
      const taken = await jobs.take({ most, among, claim: token, duration: shift.settings.lease }, call);
      return taken.map((job) => ({ ...job, token, askedAt }));
    };
    this.#mayHit = false;
    const claims = await shift.persistently(claim, GRACE_FOR_CLAIM);
    shift.enter('live');
    this.#mayHit ||= claims.length > 0 || among !== 'all';
    if (among === 'all' && claims.some(({ attempt }) => attempt > 1)) this.#turns = ['fresh', 'retries'];
    for (const each of claims) shift.track(this.#occupy(new Attempt(this, jobs, each)));
    return claims.length > 0;
  }

  async #occupy(attempt: Attempt): Promise<void> {
    this.#busy++;
    try {
      await attempt.make();
    } finally {
      this.#busy--;
      this.#bell.ring();
    }
  }
}
