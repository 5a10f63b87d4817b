import { startTimer, type Call } from '../../async/call.js';
import { Fault, isDenial } from '../../base/fault.js';
import { afterIo, clearTimeout } from '../../base/timers.js';
import { childOf, ignore, sameValue, type Fields, type Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Follower, Live } from '../../driver/driver.js';
import { attemptIn, checkLeaseFormat, claimIn, LEASE_FORMAT, OWN_KEY } from '../../driver/leases.js';
import { CANDIDATES, Picker } from '../../driver/picker.js';
import { Window } from '../../driver/window.js';
import type { ClaimedJob, JobListener, JobRequest, Jobs, Terms } from '../../driver/workers.js';
import { ID_ONLY } from '../../driver/writes.js';
import { ALWAYS, BY_ID, type Criteria } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import type { Change } from '../../records/changes.js';
import { exceedsWriteLimit } from '../connection/faults.js';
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
  readonly #picker: Picker;
  readonly #clock: ServerClock;
  readonly #isMatch: Matcher;

  constructor(
    private readonly store: Store,
    private readonly live: Live,
    private criteria: Criteria,
    private readonly listener: JobListener,
  ) {
    if (store.mapping.valueField !== undefined)
      throw new Fault('unsupported', 'a bare value has no room for a lease. Store each job as an object');
    this.#picker = new Picker(listener);
    this.#clock = ServerClock.of(store.link);
    this.#isMatch = store.matcher(criteria.where);
    this.#follow();
  }

  async take(request: JobRequest, call: Call): Promise<ClaimedJob[]> {
    await this.store.link.whenConnected(call);
    for (let entries = this.#pick(request); entries.length > 0; entries = this.#pick(request)) {
      const outcomes = await Promise.allSettled(entries.map((entry) => this.#claim(entry, request, call)));
      const claimed = outcomes.flatMap((each) => (each.status === 'fulfilled' && each.value) || []);
      if (claimed.length > 0) return claimed;
      const failure = outcomes.find((each) => each.status === 'rejected');
      if (failure) throw failure.reason;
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
    // A job that has been handed back has no pause, though our idea of the server's time may be a little behind.
    const isPaused = ({ id, data }: Entry, dueTime: number): boolean =>
      this.#picker.refused.has(id) || (!claimIn(data) && childOf(data[OWN_KEY], 'duration') !== 0 && dueTime > time);
    return (
      slots !== undefined && slots.length < this.#limit && slots.every(({ entry }) => isPaused(entry, dueTimeOf(entry)))
    );
  }

  async close(): Promise<void> {
    this.#picker.close();
    await this.#unfollow();
  }

  /** It also sets the timer for the next job that will be due, as far as it has looked. */
  #pick({ most, among }: JobRequest): Entry[] {
    const [time, choice] = [this.#clock.now(), this.#picker.choiceFor(most)];
    const due: Entry[] = [];
    let next = Infinity;
    for (const { entry } of this.#window?.list() ?? []) {
      checkLeaseFormat(entry);
      const isAmong = among === 'all' || isLeased(entry) === (among === 'retries');
      if (dueTimeOf(entry) > time) next = Math.min(next, dueTimeOf(entry));
      else if (isAmong && !this.#tried.has(entry) && !this.#picker.refused.has(entry.id)) due.push(entry);
      if (due.length === choice && among !== 'retries') break;
    }
    if (among === 'retries') due.sort((a, b) => dueTimeOf(a) - dueTimeOf(b));
    clearTimeout(this.#timer);
    this.#timer = startTimer(next - time, () => this.listener.wake());
    return this.#picker.pick(most, due.slice(0, choice));
  }

  async #claim(stored: Entry, { claim, duration }: JobRequest, call: Call): Promise<ClaimedJob | undefined> {
    const attempt = attemptIn(stored.data) + 1;
    try {
      const isOurs = await this.#lease(stored, { claim, duration, attempt }, call);
      this.#tried.add(stored);
      if (isOurs) return { stored, attempt };
      this.#picker.lost();
    } catch (error) {
      if (!isDenial(error) && !exceedsWriteLimit(error)) throw error;
      this.#picker.refuse(stored, error as Fault);
      if (this.#window) this.#onJobs(this.#window);
    }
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
    return Wire.of(link).swap([...path, key as string, ...place], old, next, call);
  }

  #follow(): void {
    void this.#unfollow();
    const window = new Window({ ...this.criteria, limit: this.#limit }, this.store.dialect, () => this.#onJobs(window));
    const fail = (error: unknown): void => this.#giveWay(error);
    this.#follower = this.live.follow(window, { ...this.listener, fail, maxScan: undefined, reread: ignore });
  }

  async #unfollow(): Promise<void> {
    clearTimeout(this.#timer);
    this.#window = undefined;
    await this.#follower?.close();
  }

  /** Jobs that run or wait for a retry stay in the window, so it grows and shrinks with their number. */
  #onJobs(window: Window): void {
    this.#window = window;
    const slots = window.list();
    const leased = slots.filter(({ entry }) => isLeased(entry) || this.#picker.refused.has(entry.id)).length;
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

function isLeased({ data }: Entry): boolean {
  return data[OWN_KEY] !== undefined;
}

function dueTimeOf({ data }: Entry): number {
  const lease = data[OWN_KEY];
  return lease === undefined ? 0 : Number(childOf(lease, 'since')) + Number(childOf(lease, 'duration')) || 0;
}
