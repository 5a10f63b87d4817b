import { setTimeout as delay } from 'node:timers/promises';
import { withDeadline } from '../support/deadline.js';
import { bytes } from '../support/format.js';
import { times } from '../support/lists.js';
import { startWorker, type Worker } from '../support/worker.js';
import { Auditor } from './auditor.js';
import { BackgroundBooks } from './background-books.js';
import { connect } from './clients.js';
import type { ConsumerApi } from './consumer-process.js';
import type { Ledger } from './ledger.js';
import { clock, log } from './log.js';
import type { ServerCursor } from './mongo-servers.js';
import { Random } from './random.js';
import { DATABASES, TASK_SLOTS } from './records.js';
import type { Outcome, Usage } from './report.js';
import type { Stage } from './stage.js';
import { STALE_SECONDS } from './witness.js';
import type { WriterApi } from './writer-process.js';

export interface SoakOptions {
  /** From the start of the process to its end. */
  readonly seconds: number;
  readonly seed: number;
  readonly queries: number;
  /** It keeps a small machine from spending all its time on the writes. */
  readonly pauseMs: number;
}

interface Round {
  readonly seconds: number;
  readonly hasFaults: boolean;
}

const WRITER_PROCESSES = 2;
const WRITERS_EACH = 2;
const WARM_UP_SECONDS = 10;
const ROUND_SECONDS = 20;
/** Faults keep changing the status of most queries. So the last round has none, and is long enough to judge them all. */
const CALM_ROUND: Round = { seconds: STALE_SECONDS + 15, hasFaults: false };
/** The longest that any step may take, beyond the time for which it is meant to run. */
const GRACE_SECONDS = 120;
const RELEASE_MS = 3000;

/** Rounds of writes and faults, each followed by a lull in which the results and the writers' books are checked. */
export class Soak {
  #ledgers: readonly Ledger[] = [];
  #books: readonly BackgroundBooks[] = [];
  #faultySeconds = 0;
  readonly #auditor: Auditor;

  private constructor(
    private readonly stage: Stage,
    private readonly options: SoakOptions,
    private readonly consumers: Worker<ConsumerApi>,
    private readonly writers: readonly Worker<WriterApi>[],
  ) {
    this.#auditor = new Auditor(stage.direct, stage.findings);
  }

  static async run(stage: Stage, options: SoakOptions): Promise<Outcome> {
    const [consumers, writers] = await Promise.all([
      startWorker<ConsumerApi>(new URL('consumer-process.ts', import.meta.url)),
      Promise.all(times(WRITER_PROCESSES, () => startWorker<WriterApi>(new URL('writer-process.ts', import.meta.url)))),
    ]);
    stage.freezers.push(
      (milliseconds) => consumers.call('freeze', milliseconds),
      ...writers.map((writer) => (milliseconds: number) => writer.call('freeze', milliseconds)),
    );
    return new Soak(stage, options, consumers, writers).#run();
  }

  async #run(): Promise<Outcome> {
    await withDeadline('Connecting', GRACE_SECONDS, this.#open());
    // What the first use allocates for good, such as compiled code and pooled connections, is not a leak.
    log('warming up');
    const warmUp = await this.#session([{ seconds: Math.min(WARM_UP_SECONDS, this.options.seconds), hasFaults: true }]);
    log('soaking');
    const soak = await this.#session(this.#rounds());
    const others = [this.consumers.call('counts'), ...this.writers.map((writer) => writer.call('counts'))];
    return {
      counts: [this.stage.findings.counts, ...(await Promise.all(others)), ...(await this.stage.crew.counts())],
      leftOver: [warmUp.leftOver, soak.leftOver],
      running: soak.running,
      ledgers: this.#ledgers,
      activity: await this.consumers.call('activity'),
      appCalls: await this.consumers.call('appCalls'),
      background: this.#books.map(({ totals }) => totals),
      saboteurs: this.stage.saboteurs,
      faultySeconds: this.#faultySeconds,
    };
  }

  /** A round lasts until its last fault has ended and its checks are done, so the clock decides how many there are. */
  *#rounds(): Generator<Round> {
    const { seconds } = this.options;
    const startedAt = process.uptime();
    for (let done = 1; ; done++) {
      yield { seconds: Math.min(ROUND_SECONDS, seconds), hasFaults: true };
      const meanRound = (process.uptime() - startedAt) / done;
      if (process.uptime() + meanRound + CALM_ROUND.seconds > seconds) break;
    }
    yield CALM_ROUND;
  }

  async #open(): Promise<void> {
    const { faulted, direct, findings } = this.stage;
    const size = TASK_SLOTS / (WRITER_PROCESSES * WRITERS_EACH);
    const sharesOf = (process: number): number[][] =>
      times(WRITERS_EACH, (writer) => times(size, (slot) => (process * WRITERS_EACH + writer) * size + slot));
    await this.#auditor.prepare();
    const clients = await connect(direct);
    this.#books = DATABASES.map(
      (database) =>
        new BackgroundBooks(database, clients, new Random(this.options.seed, `${database} notes`), findings),
    );
    await Promise.all([
      this.consumers.call('open', faulted, direct, this.options.seed),
      ...this.writers.map((writer, index) => writer.call('open', faulted, this.options.seed, sharesOf(index))),
    ]);
  }

  /** Starts the live queries, keeps them through these rounds, and stops them. */
  async #session(rounds: Iterable<Round>): Promise<{ running: Usage[]; leftOver: Usage }> {
    const running: Usage[] = [];
    await this.consumers.call('start', this.options.queries);
    for (const round of rounds)
      running.push(await withDeadline('A round', round.seconds + GRACE_SECONDS, this.#round(round)));
    return { running, leftOver: await withDeadline('Stopping the queries', GRACE_SECONDS, this.#release()) };
  }

  async #round({ seconds, hasFaults }: Round): Promise<Usage> {
    const saboteurs = hasFaults ? this.stage.saboteurs : [];
    await Promise.all([
      this.consumers.call('resumeChurn'),
      ...this.writers.map((writer) => writer.call('resume', this.options.pauseMs)),
    ]);
    for (const books of this.#books) books.resume();
    const startedAt = Date.now();
    await Promise.all([delay(seconds * 1000), ...saboteurs.map((saboteur) => saboteur.runFor(seconds))]);
    const endedAt = Date.now();
    if (hasFaults) this.#faultySeconds += (endedAt - startedAt) / 1000;
    log('checking');
    const [ledgers] = await Promise.all([
      Promise.all(this.writers.map((writer) => writer.call('pause'))),
      this.consumers.call('pauseChurn'),
      this.consumers.call('recover', endedAt),
      ...this.#books.map((books) => books.pause()),
    ]);
    this.#ledgers = ledgers.flat();
    await this.#auditor.audit(this.#ledgers);
    await Promise.all([this.consumers.call('converge'), ...this.#books.map((books) => books.audit())]);
    return this.#usage();
  }

  async #release(): Promise<Usage> {
    await this.consumers.call('stop');
    await delay(RELEASE_MS);
    for (const { member, sessionId, openedBy, lastUsedAt } of await this.#cursors()) {
      const command = JSON.stringify(openedBy).slice(0, 200);
      const owner = `${member.options.hosts.join()}, in session ${sessionId}`;
      log(`a cursor is left over on ${owner}, last used at ${clock(lastUsedAt.getTime())}, opened by ${command}`);
    }
    return this.#usage();
  }

  /** Those of the live queries. The workers never stop, and one that is killed cannot close its own. */
  async #cursors(): Promise<ServerCursor[]> {
    const cursors = await this.stage.mongoServers.cursors();
    return cursors.filter(({ collection }) => !/^(notes|jobs|liverepo\..*)$/.test(collection));
  }

  async #usage(): Promise<Usage> {
    const usage = {
      heap: await this.consumers.call('heap'),
      compiledCode: await this.consumers.call('compiledCode'),
      listeners: await this.consumers.call('listeners'),
      cursors: (await this.#cursors()).length,
    };
    log(`${usage.listeners} listeners, ${usage.cursors} server cursors, ${bytes(usage.heap)} of heap`);
    return usage;
  }
}
