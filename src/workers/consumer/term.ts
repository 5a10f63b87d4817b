import type { Call } from '../../async/call.js';
import { Slots } from '../../async/slots.js';
import { ignore } from '../../base/values.js';
import type { StateStore } from '../../driver/workers.js';
import { Lease } from '../lease.js';
import type { ConsumerSettings } from '../options.js';
import type { Shift } from '../shift.js';
import { parseHead, type Head } from './forms.js';

/** The time for which one instance holds a consumer's lease. Only it writes the head, but for a higher version. */
export class Term {
  readonly number: number;
  readonly epoch: string;
  readonly lease: Lease;
  /** What the next renewal stores. */
  readonly progress: { -readonly [Name in 'position' | 'isSeeding' | 'isIdle']: Head[Name] };
  /** Before each renewal. */
  onRenewal = ignore;
  /** An instance with a higher version has asked for the lease. */
  onSuperseded = ignore;
  #head: Head;
  #text: string;
  readonly #oneAtATime = new Slots(1);

  constructor(
    private readonly shift: Shift<ConsumerSettings>,
    private readonly state: StateStore,
    head: Head,
    askedAt: number,
  ) {
    [this.#head, this.#text] = [head, JSON.stringify(head)];
    [this.number, this.epoch] = [head.term, head.epoch];
    this.progress = { position: head.position, isSeeding: head.isSeeding, isIdle: undefined };
    this.lease = new Lease(shift, askedAt, (call) => (this.onRenewal(), this.#store({}, call)));
  }

  check(): void {
    if (!this.lease.isHeld) this.lease.call.check();
  }

  /** The fence. If it passes, whatever was written before it is there for the next holder to read. */
  async confirm(): Promise<void> {
    const text = await this.shift.patiently(this.lease.call, (call) => this.state.readHead(call));
    if (!this.#isOurs(parseHead(text, this.shift.settings.name))) this.lease.lose();
    this.check();
  }

  /** Stores the progress now. */
  async save(): Promise<void> {
    if (!(await this.shift.patiently(this.lease.call, (call) => this.#store({}, call)))) this.lease.lose();
    this.check();
  }

  async release(): Promise<void> {
    await this.shift.patiently(this.lease.call, (call) => this.#store({ holder: undefined }, call));
  }

  /** A swap also misses after one of ours whose answer was lost. `false` if the lease has gone to another. */
  #store(changes: Partial<Head>, call: Call): Promise<boolean> {
    const { state, shift } = this;
    return this.#oneAtATime.use(call, async () => {
      for (;;) {
        const renewedAt = await shift.collection.driver.workers.serverTime(call);
        // Our position says nothing about the query of a higher version.
        const progress = this.#head.version === shift.settings.version && this.progress;
        const next = { ...this.#head, ...progress, ...changes, beat: this.#head.beat + 1, renewedAt };
        const isStored = await call.race(state.swapHead(this.#text, JSON.stringify(next), call));
        const text = isStored ? JSON.stringify(next) : await state.readHead(call);
        const head = isStored ? next : parseHead(text, shift.settings.name);
        if (!isStored && !this.#isOurs(head)) return false;
        [this.#head, this.#text] = [head as Head, text as string];
        if (isStored) return true;
      }
    });
  }

  #isOurs(head: Head | undefined): boolean {
    if (head?.epoch !== this.epoch || head.term !== this.number || head.holder === undefined) return false;
    if (head.version > this.shift.settings.version) this.onSuperseded();
    return true;
  }
}
