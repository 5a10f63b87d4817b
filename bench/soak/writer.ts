import { increment, RepositoryError } from 'liverepo';
import type { Repositories } from './clients.js';
import { describeError, type Findings } from './findings.js';
import type { Expectation, Ledger, Tally } from './ledger.js';
import type { Random } from './random.js';
import { HOT_OWNER_IDS, idOf, OWNER_IDS, parseId, stateOf, type DatabaseName } from './records.js';
import { planWrite, WRITER_OPTIONS, type Slot } from './task-writes.js';

type Outcome = 'acknowledged' | 'unknown' | 'refused';

/** Makes one write at a time to tasks of its own and to the shared owners, and keeps the books on them. */
export class Writer {
  readonly #slots = new Map<number, Slot>();
  readonly #lastWrites = new Map<number, string>();
  #retired: Expectation[] = [];
  readonly #owners = new Map<string, Tally>(OWNER_IDS.map((id) => [id, { acknowledged: 0, unknown: 0 }]));
  readonly #writes: Record<Outcome, number> = { acknowledged: 0, unknown: 0, refused: 0 };

  constructor(
    private readonly database: DatabaseName,
    private readonly repositories: Repositories,
    slots: readonly number[],
    private readonly random: Random,
    private readonly findings: Findings,
  ) {
    for (const slot of slots) this.#slots.set(slot, { id: idOf(slot, 0), version: 0, task: null });
  }

  /** Creates every task. */
  async fill(): Promise<void> {
    for (const slot of [...this.#slots.values()]) await this.#writeTask(slot, slot);
  }

  step(): Promise<void> {
    if (this.random.chance(25))
      return this.#incrementOwner(this.random.pick(this.random.pick([OWNER_IDS, HOT_OWNER_IDS])));
    const slots = [...this.#slots.values()];
    const slot = this.random.pick(slots);
    return this.#writeTask(slot, this.random.pick(slots.filter((other) => other !== slot)));
  }

  takeLedger(): Ledger {
    const tasks = [...this.#slots.values()].map(({ id, task }) => ({ id, states: [stateOf(task)] }));
    const retired = this.#retired;
    this.#retired = [];
    return { database: this.database, tasks, retired, owners: this.#owners, writes: this.#writes };
  }

  async #writeTask(slot: Slot, other: Slot): Promise<void> {
    const write = planWrite(this.repositories, slot, other, this.random);
    // The write would cover up the loss of an earlier one, so that is looked for first.
    for (const { id } of write.outcomes) if (!(await this.#isAsExpected(id === slot.id ? slot : other))) return;
    const outcome = await this.#attempt(write.name, () => write.send());
    for (const next of write.outcomes) {
      const { slot: index } = parseId(next.id);
      this.#lastWrites.set(index, `${write.name}, ${outcome}`);
      if (outcome === 'acknowledged') this.#slots.set(index, next);
      if (outcome === 'unknown') this.#retire(next.id, [this.#slots.get(index)?.task, next.task].map(stateOf));
    }
  }

  async #isAsExpected({ id, task }: Slot): Promise<boolean> {
    let stored: string;
    try {
      stored = stateOf(await this.repositories.tasks.get(id, WRITER_OPTIONS));
    } catch (error) {
      this.#judge('get', error);
      return false;
    }
    if (stored === stateOf(task)) return true;
    const last = this.#lastWrites.get(parseId(id).slot);
    this.findings.add('lost', `${this.database} task ${id} is ${stored}, not ${stateOf(task)}. Last write: ${last}`);
    this.#retire(id, [stored, stateOf(task)]);
    return false;
  }

  /** A write of unknown outcome may land at any time, even after a later one. So its id is never written again. */
  #retire(id: string, states: readonly string[]): void {
    const { slot, generation } = parseId(id);
    this.#retired.push({ id, states });
    this.#slots.set(slot, { id: idOf(slot, generation + 1), version: 0, task: null });
  }

  async #incrementOwner(id: string): Promise<void> {
    const owners = this.repositories[HOT_OWNER_IDS.includes(id) ? 'hookedOwners' : 'owners'];
    const tally = this.#owners.get(id) as Tally;
    const outcome = this.random.chance(50)
      ? await this.#attempt('update', () => owners.update(id, { version: increment(1) }, WRITER_OPTIONS))
      : await this.#attempt('modify', () =>
          owners.modify(id, ({ version }) => ({ version: version + 1 }), WRITER_OPTIONS),
        );
    if (outcome !== 'refused') tally[outcome]++;
  }

  async #attempt(name: string, send: () => Promise<unknown>): Promise<Outcome> {
    const outcome = await send().then(
      (): Outcome => 'acknowledged',
      (error: unknown) => this.#judge(name, error),
    );
    this.#writes[outcome]++;
    return outcome;
  }

  /** An outage may make a call `unavailable` or `timeout`, and nothing else. */
  #judge(name: string, error: unknown): Outcome {
    const known = error instanceof RepositoryError ? error : undefined;
    if (known?.code !== 'unavailable' && known?.code !== 'timeout') {
      this.findings.add('error', `${this.database} ${name}: ${describeError(error)}`);
    }
    return known && !known.outcomeUnknown && !known.written ? 'refused' : 'unknown';
  }
}
