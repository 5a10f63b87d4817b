import type { Call } from '../../async/call.js';
import { delayOf } from '../../async/retry.js';
import { Fault, invalid } from '../../base/fault.js';
import { now } from '../../base/timers.js';
import { clone, type Row } from '../../base/values.js';
import { readParent } from '../../core/relations/load.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import { acceptPatch, targetOf } from '../../core/write/accept.js';
import { send } from '../../core/write/line.js';
import { patchWriteOf } from '../../core/write/patch-write.js';
import { claimIn, LEASE } from '../../driver/leases.js';
import type { ClaimedJob, Jobs, Terms } from '../../driver/workers.js';
import type { Outcome, Write } from '../../driver/writes.js';
import { testsOf } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { Lease } from '../lease.js';
import type { JobSettings } from '../options.js';
import { runHandler, withSignal } from '../run.js';
import { STOPPED, type Shift } from '../shift.js';

export interface Claim extends ClaimedJob {
  readonly token: string;
  readonly askedAt: number;
}

/** What the handler of a job gets beside it. */
export interface JobContext {
  /** Aborts when the lease is lost, and at the deadline. */
  readonly signal: AbortSignal;
  /** From 1. It also counts the runs of workers that have died. */
  readonly attempt: number;
}

export type JobHandler = (job: Row, context: JobContext) => unknown;

interface Owner {
  readonly tree: QueryTree;
  readonly shift: Shift<JobSettings>;
  readonly unreadable: Map<string, number>;
  readonly handler: JobHandler;
}

const MOST_REMEMBERED = 100_000;

/**
 * What becomes of one claim. The job is finished, or is paused before a retry, or is handed back with its attempt
 * uncounted. Each of those writes depends on the claim, so none does anything once another worker has the job.
 */
export class Attempt {
  readonly #terms: Terms;
  readonly #identity: Identity;
  readonly #shift: Shift<JobSettings>;

  constructor(
    private readonly owner: Owner,
    private readonly jobs: Jobs,
    private readonly claim: Claim,
  ) {
    this.#terms = { claim: claim.token, attempt: claim.attempt, duration: owner.shift.settings.lease };
    this.#identity = { id: claim.stored.id, key: claim.stored.key };
    this.#shift = owner.shift;
  }

  async make(): Promise<void> {
    const terms = this.#terms;
    let { askedAt } = this.claim;
    // The claim may have waited for a connection.
    if (now() - askedAt > terms.duration / 2) {
      askedAt = now();
      if (!(await this.#hold(terms))) return;
    }
    const lease = new Lease(this.#shift, askedAt, (call) => this.jobs.hold(this.#identity, terms.claim, terms, call));
    try {
      await this.#workUnder(lease);
    } finally {
      lease.end();
    }
  }

  async #workUnder(lease: Lease): Promise<void> {
    const { attempt } = this.claim;
    const { attempts, onGiveUp } = this.#shift.settings;
    const job = await this.#read();
    if (!job) return;
    if (this.#shift.open.stopped || !lease.isHeld) return this.#pause(attempt - 1, 0);
    const { handler } = this.owner;
    // `onGiveUp` is to get the job as it was, whatever the handler does to it.
    const handle = (call: Call): unknown =>
      handler(attempt < attempts ? job : clone(job), withSignal(call, { attempt }));
    const failure = attempt > attempts ? { error: usedUp(attempts) } : await this.#try(lease, handle);
    if (!failure) return;
    // The stop may be the cause, as when the handler has called a repository that is closing.
    if (this.#shift.open.stopped) return this.#pause(attempt - 1, 0);
    const giveUp = (): unknown => onGiveUp(job, this.#shift.published(failure.error));
    if (attempt >= attempts && lease.isHeld && !(await this.#try(lease, giveUp))) return;
    await this.#pause(attempt, delayOf('failedRun', attempt - 1));
  }

  /** A job that cannot be read has not run, so it keeps its attempts for when it has been mended. */
  async #read(): Promise<Row | undefined> {
    const { tree, unreadable } = this.owner;
    const { stored, show, attempt } = this.claim;
    const failures = unreadable.get(stored.id) ?? 0;
    unreadable.delete(stored.id);
    try {
      const entry = show ? await this.#shift.persistently(show) : stored;
      const record = entry && (await readParent(tree, entry)).record;
      if (record) return tree.project?.(record) ?? record;
    } catch (error) {
      if (error === STOPPED) throw error;
      this.#shift.report(error, stored.id, attempt);
    }
    if (unreadable.size >= MOST_REMEMBERED) unreadable.clear();
    unreadable.set(stored.id, failures + 1);
    await this.#pause(attempt - 1, delayOf('failedRun', failures));
    return undefined;
  }

  /** Runs a function of the user's, and ends the job with its result. It gives the failure of either, once reported. */
  async #try(lease: Lease, decide: (call: Call) => unknown): Promise<{ error: unknown } | undefined> {
    const { attempt } = this.claim;
    try {
      await this.#finish(await runHandler({ shift: this.#shift, lease, attempt }, decide));
      return undefined;
    } catch (error) {
      if (error === STOPPED) throw error;
      this.#shift.report(error, this.#identity.id, attempt);
      return { error };
    }
  }

  async #finish(result: unknown): Promise<void> {
    const { jobs } = this;
    const { id } = this.#identity;
    if (result === undefined) throw invalid('handler', 'must return a patch that ends the job, or null to delete it');
    const changes = result === null ? undefined : acceptPatch(this.owner.tree.collection, result, id);
    if (changes && (await this.#wouldStay(changes))) throw stillMatches();
    let sent = 0;
    const outcome = await this.#shift.persistently((call) => (sent++, this.#send(changes, call)));
    if (!changes) return;
    // After a write whose answer was lost, the claim may be gone because that has landed.
    if (outcome === 'no-match') return sent > 1 ? undefined : this.#shift.report(notOurs(), id, this.claim.attempt);
    // A patch that changes nothing is not sent, and a hook or a schema may have put the job back into the queue.
    const isLeased = claimIn(outcome.data) === this.claim.token;
    const leaseAgain = (call: Call): Promise<boolean> => jobs.hold(this.#identity, undefined, this.#terms, call);
    if (jobs.matches(outcome) && (isLeased || (await this.#shift.persistently(leaseAgain)))) throw stillMatches();
    if (isLeased) await this.#hold(undefined);
  }

  /** The handler may have taken the job out of the queue itself. */
  async #wouldStay(changes: readonly Change[]): Promise<boolean> {
    if (!this.jobs.matches(this.claim.stored, changes)) return false;
    const { collection, criteria } = this.owner.tree;
    const found = await this.#shift.persistently((call) =>
      collection.driver.reads.get([this.#identity], call, { needs: [], isForWrite: true }, criteria.where),
    );
    return found.has(this.#identity.id);
  }

  #send(changes: readonly Change[] | undefined, call: Call): Promise<Outcome> {
    const { collection, criteria } = this.owner.tree;
    const view = { needs: changes ? [LEASE, ...testsOf(criteria.where).map(({ field }) => field)] : [] };
    const target = { ...targetOf(collection, this.#identity, view), claim: this.claim.token };
    const write: Write = changes ? patchWriteOf(collection, target, changes, call) : { kind: 'delete', ...target };
    return send(collection, write, call);
  }

  async #pause(attempt: number, duration: number): Promise<void> {
    await this.#hold({ claim: undefined, attempt, duration });
  }

  #hold(next: Terms | undefined): Promise<boolean> {
    return this.#shift.persistently((call) => this.jobs.hold(this.#identity, this.claim.token, next, call));
  }
}

function stillMatches(): Fault {
  const problem = 'has returned a patch after which the job still matches "where", so it would run for ever';
  return invalid('handler', `${problem}. Change a field of the filter, or return null to delete the job`);
}

function notOurs(): Fault {
  const problem =
    'the job was deleted, replaced or taken by another worker during its run, so its result was not stored';
  return new Fault('conflict', `${problem}. If this process was busy or cut off, raise "lease"`);
}

function usedUp(attempts: number): Fault {
  const problem = `the job has had its ${attempts} attempts, and the worker of the last one died or could not give it up`;
  return new Fault('unavailable', problem);
}
