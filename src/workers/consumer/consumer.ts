import { randomBytes } from 'node:crypto';
import { startTimer, type Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import { clearTimeout, now } from '../../base/timers.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import type { StateStore } from '../../driver/workers.js';
import { RENEWALS_PER_LEASE } from '../lease.js';
import type { ConsumerSettings } from '../options.js';
import { Shift } from '../shift.js';
import type { EventHandler } from './events.js';
import { addressOf, FORMAT, parseHead, type Head } from './forms.js';
import { Holder } from './holder.js';
import { Term } from './term.js';

const LONGEST_LOOK = 1000;
const GRACE_FOR_TAKEOVER = 1000;
const STATE_GONE =
  'its state has been deleted, perhaps with the whole database, so it starts anew. ' +
  'Records that have gone meanwhile get no "removed": clear them from its target by other means';

/** A head as this instance first saw it, and how many others it had seen by then. */
interface Observation {
  readonly text: string | undefined;
  readonly since: number;
  readonly count: number;
}

/**
 * Stands by until it can take the lease, holds that for a term, and stands by again. A holder counts as dead once its
 * head has stayed the same for its lease, by this process's own clock. So no two clocks need to agree.
 */
export class Consumer {
  readonly shift: Shift<ConsumerSettings>;
  #seen: Observation | undefined;
  /** The epoch of the last head that this instance knows to have been stored. */
  #epoch: string | undefined;
  readonly #id = randomText();
  readonly #state: StateStore;

  constructor(
    private readonly tree: QueryTree,
    settings: ConsumerSettings,
    private readonly signature: string,
    private readonly handler: EventHandler,
  ) {
    this.shift = new Shift(tree.collection, 'consume', settings);
    this.#state = tree.collection.driver.workers.stateAt(addressOf(tree.collection, settings.name));
  }

  async run(): Promise<void> {
    const { shift } = this;
    while (!shift.open.stopped) {
      const outcome = await shift.persistently((call) => this.#look(call), GRACE_FOR_TAKEOVER);
      if (outcome === 'idle') return;
      if (outcome === 'standby') await this.#standBy();
      else if (outcome !== 'again')
        await new Holder(this.tree, shift, outcome, this.#state.tablesOf(outcome.epoch), this.handler).hold();
    }
  }

  async #standBy(): Promise<void> {
    const { shift } = this;
    shift.enter('standby');
    await shift.open.wait<void>((resolve) => {
      const timer = startTimer(Math.min(shift.settings.lease / RENEWALS_PER_LEASE, LONGEST_LOOK), resolve);
      return () => clearTimeout(timer);
    });
  }

  async #look(call: Call): Promise<Term | 'standby' | 'again' | 'idle'> {
    const { name, version, lease, endsWhenIdle } = this.shift.settings;
    const lookedAt = now();
    const text = await this.#state.readHead(call);
    const head = parseHead(text, name) ?? this.#firstHead();
    if (this.#epoch !== undefined && this.#epoch !== head.epoch) this.shift.warn('LIVEREPO_HISTORY_LOST', STATE_GONE);
    this.#epoch = text && head.epoch;
    if (!this.#seen || this.#seen.text !== text)
      this.#seen = { text, since: now(), count: (this.#seen?.count ?? 0) + 1 };
    if (head.version === version && head.query !== this.signature) throw changedQuery(name, version);
    if (head.version < version) {
      // The holder finds this when it next looks, and steps down.
      const raised = { ...head, version, query: this.signature, position: undefined, isIdle: undefined };
      await this.#state.swapHead(text, JSON.stringify(raised), call);
      return 'again';
    }
    if (head.version > version && endsWhenIdle)
      this.shift.warn('LIVEREPO_OLD_VERSION', `version ${head.version} has taken over, so this run handles nothing`);
    const isFree = [undefined, this.#id].includes(head.holder) || lookedAt - this.#seen.since >= head.lease;
    // The second head that it sees may tell of a moment before this instance started. The third cannot.
    const isDone = isFree || (head.isIdle && this.#seen.count > 2);
    if (!isFree || head.version > version) return endsWhenIdle && isDone ? 'idle' : 'standby';
    const renewedAt = await this.tree.collection.driver.workers.serverTime(call);
    const next = { ...head, term: head.term + 1, holder: this.#id, lease, renewedAt, isIdle: undefined };
    const askedAt = now();
    if (this.shift.open.stopped || !(await this.#state.swapHead(text, JSON.stringify(next), call))) return 'again';
    call.check();
    this.#epoch = head.epoch;
    return new Term(this.shift, this.#state, next, askedAt);
  }

  #firstHead(): Head {
    const { version, lease, initial } = this.shift.settings;
    const { source } = this.tree.collection.driver.workers;
    const query = { version, query: this.signature, isSeeding: initial ? undefined : (true as const) };
    return { format: FORMAT, source, epoch: randomText(), ...query, term: 0, lease, beat: 0, renewedAt: 0 };
  }
}

function randomText(): string {
  return randomBytes(6).toString('hex');
}

function changedQuery(name: string, version: number): Fault {
  const problem = `the consumer "${name}" has run with another "where", "select", "omit", "previous" or, with that, "hidden"`;
  const wayOut = `To change it, set version: ${version + 1}. A filter must be the same at each start, so it cannot hold the time`;
  return new Fault('conflict', `${problem}. ${wayOut}`);
}
