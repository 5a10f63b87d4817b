import type { Call } from '../../../async/call.js';
import { Fault, shorten } from '../../../base/fault.js';
import { ignore } from '../../../base/values.js';
import type { Entry } from '../../../query/dialect.js';
import type { Store } from '../../model/store.js';
import { needsOf, type Patch, type PatchNeeds } from './needs.js';

const LOSSES_THAT_SHOW_A_CROWD = 2;

/** A patch on its way to the server, with its caller and with what its earlier tries have shown. */
export class QueuedPatch {
  readonly needs: PatchNeeds;
  /** `null` if there is no such record, or it does not match. */
  readonly result: Promise<Entry | null>;
  /** Whether a guard that it can do without has been in its way. */
  skipsGuard = false;
  /** Whether it must have a watch to itself, to learn if a denial was meant for it. */
  goesAlone = false;
  /** How many times another writer has come first. */
  losses = 0;
  /** How many times in a row the server has refused a hash of the very data that it had sent. */
  mismatches = 0;
  #refusal: Fault | undefined;
  #isSettled = false;
  #resolve: (entry: Entry | null) => void = ignore;
  #reject: (error: unknown) => void = ignore;

  constructor(
    private readonly store: Store,
    readonly patch: Patch,
    readonly call: Call,
  ) {
    this.needs = needsOf(store, patch);
    this.result = call.wait((resolve, reject) => void ([this.#resolve, this.#reject] = [resolve, reject]));
  }

  get isWaiting(): boolean {
    return !this.#isSettled && !this.call.stopped;
  }

  /** Whether its `where` must hold at the very moment of the write. */
  get isConditional(): boolean {
    return this.patch.kind === 'update' && this.needs.tested.length > 0;
  }

  /** The guarded field, in the words of an error. */
  get guarded(): string {
    const { guard } = this.needs;
    const record = `record "${shorten(this.patch.identity.id)}"`;
    return guard.length > 0 ? `"${shorten(guard.join('.'))}" of ${record}` : record;
  }

  resolve(entry: Entry | null): void {
    this.#isSettled = true;
    this.#resolve(entry);
  }

  reject(error: unknown): void {
    this.#isSettled = true;
    this.#reject(error);
  }

  /** Counts a lost race. */
  lose(): void {
    this.losses++;
    this.#explainLateness();
  }

  /** `undefined` ends the pause. */
  pauseFor(refusal: Fault | undefined): void {
    this.#refusal = refusal;
    this.#explainLateness();
  }

  /** A missed deadline is not to be blamed on a silent server if that was busy, or if rivals kept winning. */
  #explainLateness(): void {
    this.call.lateness = (timeout) => {
      const expired = this.store.link.expired(timeout);
      if (this.#isSettled || expired.code !== 'timeout') return expired;
      if (this.#refusal || this.losses < LOSSES_THAT_SHOW_A_CROWD) return this.#refusal;
      const problem = `other writers kept winning: they changed ${this.guarded} first, ${this.losses} times`;
      const wayOut = 'Keep "where" and array operators to the one field that changes, or raise "timeout"';
      return new Fault('timeout', `${problem} within ${timeout} ms. ${wayOut}`);
    };
  }
}
