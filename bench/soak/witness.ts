import { setTimeout as delay } from 'node:timers/promises';
import type { Clients } from './clients.js';
import type { Row } from './plans.js';
import type { DatabaseName, Task } from './records.js';

/** What the databases held at one moment. */
export interface Look {
  readonly startedAt: number;
  readonly tasks: Readonly<Record<DatabaseName, readonly Row[]>>;
  /** The version of every task and owner, by id. */
  readonly versions: Readonly<Record<DatabaseName, ReadonlyMap<string, number>>>;
}

/** The look to judge by, and those since. They are not linked, or one stray reference would keep all later ones. */
export type Looks = readonly [past: Look, ...since: Look[]];

/** RTDB notices a silent socket within 16 s. The rest is for a slow consumer and a busy machine. */
export const STALE_SECONDS = 20;

/**
 * Looks at both databases once a second, through the bare SDKs and past all faults. It also keeps the clock by
 * which staleness is judged.
 */
export class Witness {
  /** Counted in ticks of a timer, so that the time for which this process is frozen does not count. */
  seconds = 0;
  #history: { readonly look: Look; readonly endedAt: number }[] = [];
  #isWatching = false;
  #watching = Promise.resolve();

  constructor(private readonly oracle: Clients) {}

  /** After each look, `judge` gets what was seen {@link STALE_SECONDS} seconds earlier, and since. */
  start(judge: (looks: Looks) => void): void {
    this.#isWatching = true;
    this.#watching = this.#watch(judge);
  }

  async stop(): Promise<void> {
    this.#isWatching = false;
    await this.#watching;
    this.#history = [];
  }

  async #watch(judge: (looks: Looks) => void): Promise<void> {
    const clock = setInterval(() => this.seconds++, 1000);
    while (this.#isWatching) {
      // There is nothing to see during an election.
      const [look] = await Promise.all([this.#look().catch(() => undefined), delay(1000)]);
      if (!look) continue;
      this.#history.push({ look, endedAt: this.seconds });
      const recent = this.#history.findIndex(({ endedAt }) => this.seconds - endedAt < STALE_SECONDS);
      const past = this.#history.splice(0, recent).at(-1);
      if (past) judge([past.look, ...this.#history.map((each) => each.look)]);
    }
    clearInterval(clock);
  }

  async #look(): Promise<Look> {
    const startedAt = performance.now();
    const [tasks, owners] = [await this.#read('tasks'), await this.#read('owners')];
    const versionsIn = (database: DatabaseName): Map<string, number> =>
      new Map([...tasks[database], ...owners[database]].map(({ id, version }) => [id, version]));
    return { startedAt, tasks, versions: { mongo: versionsIn('mongo'), rtdb: versionsIn('rtdb') } };
  }

  async #read(name: string): Promise<Record<DatabaseName, Row[]>> {
    const options = { readConcern: { level: 'majority' } } as const;
    const documents = await this.oracle.connection.collection<Task>(name).find({}, options).toArray();
    const children = ((await this.oracle.database.ref(name).get()).val() ?? {}) as Record<string, Partial<Task>>;
    return {
      mongo: documents.map(({ _id, ...fields }) => ({ ...fields, id: String(_id) })),
      // RTDB does not store an empty list.
      rtdb: Object.entries(children).map(([id, fields]) => ({ tags: [], ...fields, id }) as Row),
    };
  }
}
