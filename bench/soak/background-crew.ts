import { setTimeout as delay } from 'node:timers/promises';
import { startWorker, type Worker } from '../support/worker.js';
import type { BackgroundApi } from './background-process.js';
import { LEASE_MS } from './background-records.js';
import type { Route } from './clients.js';
import type { Counts } from './findings.js';
import type { Random } from './random.js';
import type { Faults } from './saboteur.js';

/**
 * Two processes that run `consume` and `work`. One is stopped now and then, and the other killed. Neither suffers both:
 * a process that acts late, and dies before it can say so, leaves what no other can know of.
 */
export class BackgroundCrew {
  readonly #countsOfTheDead: Counts[] = [];

  readonly faults: Faults = {
    'a worker stopped past its lease': (random) => this.#stop(random),
    'a worker killed': () => this.#kill(),
  };

  private constructor(
    private readonly start: () => Promise<Worker<BackgroundApi>>,
    private readonly sleeper: Worker<BackgroundApi>,
    private mortal: Worker<BackgroundApi>,
  ) {}

  static async start(faulted: Route, direct: Route): Promise<BackgroundCrew> {
    async function start(): Promise<Worker<BackgroundApi>> {
      const worker = await startWorker<BackgroundApi>(new URL('background-process.ts', import.meta.url));
      await worker.call('open', faulted, direct);
      return worker;
    }
    return new BackgroundCrew(start, ...(await Promise.all([start(), start()])));
  }

  async counts(): Promise<Counts[]> {
    return [...this.#countsOfTheDead, await this.sleeper.call('counts'), await this.mortal.call('counts')];
  }

  async #stop(random: Random): Promise<void> {
    const pid = await this.sleeper.call('pid');
    const resume = (): void => void process.kill(pid, 'SIGCONT');
    // A stopped process would not notice that this one has gone.
    process.once('exit', resume);
    process.kill(pid, 'SIGSTOP');
    await delay(LEASE_MS + random.integer(1500, 4000));
    process.off('exit', resume);
    resume();
  }

  async #kill(): Promise<void> {
    this.#countsOfTheDead.push(await this.mortal.call('counts'));
    process.kill(await this.mortal.call('pid'), 'SIGKILL');
    // Its successor would otherwise compete for the lease, and the other process might never hold it.
    await delay(LEASE_MS);
    this.mortal = await this.start();
  }
}
