import { startTimer, type Call } from '../../async/call.js';
import { explainDenial, Fault } from '../../base/fault.js';
import { afterIo, clearTimeout } from '../../base/timers.js';
import { childOf, ignore, sameValue, type Fields, type Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Follower, Live } from '../../driver/driver.js';
import {
  attemptIn,
  CANDIDATES,
  checkLeaseFormat,
  claimIn,
  LEASE_FORMAT,
  OWN_KEY,
  Picker,
} from '../../driver/leases.js';
import { Window } from '../../driver/window.js';
import type { ClaimedJob, Jobs, Listener, Terms } from '../../driver/workers.js';
import { ID_ONLY } from '../../driver/writes.js';
import { ALWAYS, BY_ID, type Criteria } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import type { Change } from '../../records/changes.js';
import { retryWhileBusy } from '../connection/retry.js';
import type { Store } from '../model/store.js';
import { entryOfNode, plainOf } from '../write/node/nodes.js';
import { effectOf } from '../write/patch/effect.js';
import { Wire } from '../write/wire.js';
import { ServerClock } from './server-clock.js';

const FIRST_LIMIT = CANDIDATES + CANDIDATES / 2;

/** Follows the first jobs, and claims one by a write that depends on the whole record as it has seen it. */
export class FirebaseJobs implements Jobs {
  #window: Window | undefined;
  #follower: Follower | undefined;
  #limit = FIRST_LIMIT;
  #timer: NodeJS.Timeout | undefined;
  /** The states of jobs that it has tried to claim. The server is about to send a newer one of each. */
  readonly #tried = new WeakSet<Entry>();
  readonly #picker = new Picker();
  readonly #clock: ServerClock;
  readonly #isMatch: Matcher;

  constructor(
    private readonly store: Store,
    private readonly live: Live,
    private criteria: Criteria,
    private readonly listener: Listener,
  ) {
    if (store.mapping.valueField !== undefined)
      throw new Fault('unsupported', 'a bare value has no room for a lease. Store each job as an object');
    this.#clock = ServerClock.of(store.link);
    this.#isMatch = store.matcher(criteria.where);
    this.#follow();
  }

  async take(most: number, terms: Omit<Terms, 'attempt'>, call: Call): Promise<ClaimedJob[]> {
    await this.store.link.whenConnected(call);
    for (let entries = this.#pick(most); entries.length > 0; entries = this.#pick(most)) {
      const failures: unknown[] = [];
      const claim = (entry: Entry): Promise<ClaimedJob | void> =>
        this.#claim(entry, terms, call).catch((error: unknown) => {
          this.#tried.delete(entry);
          failures.push(error);
        });
      const claimed = (await Promise.all(entries.map(claim))).filter((job) => job !== undefined);
      if (claimed.length > 0) return claimed;
      const reason = `A worker writes the whole job, with a lease in its field "${OWN_KEY}"`;
      if (failures.length > 0) throw explainDenial(failures[0], reason);
    }
    return [];
  }

  async hold({ key }: Identity, claim: string | undefined, next: Terms | undefined, call: Call): Promise<boolean> {
    const place = claim === undefined ? [] : [OWN_KEY];
    const lease = next ? leaseOf(next) : null;
    for (;;) {
      const old = (await this.store.get(this.store.refOf(key, place), call)).exportVal();
      const isFree = (): boolean =>
        !childOf(old, OWN_KEY) && this.#isMatch(this.store.entryAt(key as string, plainOf(old)));
      if (claim === undefined ? !isFree() : childOf(old, 'claim') !== claim) return false;
      if (await this.#swap(key, place, old, claim === undefined ? withLease(old, lease) : lease, call)) return true;
    }
  }

  matches(job: Entry, changes: readonly Change[] = []): boolean {
    const patch = { kind: 'update', identity: job, where: ALWAYS, scope: ALWAYS, view: ID_ONLY, changes } as const;
    return this.#isMatch(changes.length > 0 ? entryOfNode(job, effectOf(this.store, patch, job.data)?.next) : job);
  }

  async isDrained(call: Call): Promise<boolean> {
    await call.race(this.#follower?.catchUp?.());
    const [slots, time] = [this.#window?.list(), this.#clock.now()];
    const isPaused = (entry: Entry): boolean => claimIn(entry.data) === undefined && dueTimeOf(entry) > time;
    return slots !== undefined && slots.length < this.#limit && slots.every(({ entry }) => isPaused(entry));
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    this.#window = undefined;
    await this.#follower?.close();
  }

  /** If no job is due, it sets the timer for the first that will be. */
  #pick(most: number): Entry[] {
    const [time, choice] = [this.#clock.now(), this.#picker.choiceFor(most)];
    const due: Entry[] = [];
    let next = Infinity;
    for (const { entry } of this.#window?.list() ?? []) {
      checkLeaseFormat(entry);
      if (dueTimeOf(entry) > time) next = Math.min(next, dueTimeOf(entry));
      else if (!this.#tried.has(entry) && due.push(entry) === choice) break;
    }
    clearTimeout(this.#timer);
    if (due.length === 0) this.#timer = startTimer(next - time, () => this.listener.wake());
    return this.#picker.pick(most, due);
  }

  async #claim(stored: Entry, terms: Omit<Terms, 'attempt'>, call: Call): Promise<ClaimedJob | undefined> {
    const attempt = attemptIn(stored.data) + 1;
    this.#tried.add(stored);
    if (await this.#lease(stored, { ...terms, attempt }, call)) return { stored, attempt };
    this.#picker.lost();
    return undefined;
  }

  async #lease(entry: Entry, terms: Terms, call: Call): Promise<boolean> {
    const seen = this.store.layout.toStored(entry.data);
    if (await this.#swap(entry.key, [], seen, withLease(seen, leaseOf(terms)), call)) return true;
    // The write of a rival has come just before this refusal. With none, the job has priorities, which entries lack.
    await afterIo();
    if (this.#window?.held(entry.id) !== entry) return false;
    const answer = await this.store.get(this.store.refOf(entry.key), call);
    const node = answer.exportVal();
    return sameValue(answer.val(), seen) && this.#swap(entry.key, [], node, withLease(node, leaseOf(terms)), call);
  }

  #swap(key: unknown, place: Path, old: unknown, next: unknown, call: Call): Promise<boolean> {
    const { link, path } = this.store;
    return retryWhileBusy(call, async () => {
      await link.whenConnected(call);
      return call.write(() => Wire.of(link).putIf([...path, key as string, ...place], old, next));
    });
  }

  #follow(): void {
    void this.close();
    const window = new Window({ ...this.criteria, limit: this.#limit }, this.store.dialect, () => this.#onJobs(window));
    const fail = (error: unknown): void => this.#giveWay(error);
    this.#follower = this.live.follow(window, { ...this.listener, fail, maxScan: undefined, reread: ignore });
  }

  /** Jobs that run or wait for a retry stay in the window, so it grows and shrinks with their number. */
  #onJobs(window: Window): void {
    this.#window = window;
    const [slots, time] = [window.list(), this.#clock.now()];
    const leased = slots.reduce((count, { entry }) => count + Number(dueTimeOf(entry) > time), 0);
    const isClogged = slots.length === this.#limit && slots.length - leased < CANDIDATES / 2;
    const fitting = FIRST_LIMIT + 2 * leased;
    if (!isClogged && this.#limit < 8 * fitting) return this.listener.wake();
    this.#limit = fitting;
    this.#follow();
  }

  /** A backlog that is too long to sort here must not stop the workers, just when they are needed most. */
  #giveWay(error: unknown): void {
    if (!(error instanceof Fault) || error.code !== 'missing-index' || this.criteria.sort === BY_ID)
      return this.listener.fail(error);
    const problem = 'more jobs are waiting than "maxScan" lets a worker sort, so it takes them by id from now on';
    warnOnce('LIVEREPO_JOBS_UNSORTED', this.store.subject, `${problem}. Raise "maxScan", or leave out "orderBy"`);
    this.criteria = { ...this.criteria, sort: BY_ID };
    this.#follow();
  }
}

function leaseOf({ claim, attempt, duration }: Terms): Fields {
  return { format: LEASE_FORMAT, ...(claim && { claim }), attempt, since: { '.sv': 'timestamp' }, duration };
}

function withLease(node: unknown, lease: unknown): Fields {
  return { ...(node as Fields), [OWN_KEY]: lease };
}

function dueTimeOf({ data }: Entry): number {
  const lease = data[OWN_KEY];
  return lease === undefined ? 0 : Number(childOf(lease, 'since')) + Number(childOf(lease, 'duration')) || 0;
}
