import { AsyncLocalStorage } from 'node:async_hooks';
import { clearInterval, setInterval } from '../base/timers.js';
import { getOrCreate, ignore, type Awaitable } from '../base/values.js';
import { warnOnce } from '../base/warnings.js';
import type { Call } from './call.js';
import { Queue } from './queue.js';

/** Some work that wants its turn. */
export interface Claim {
  /** The lines that it joins, all at once, so that two claims can never wait for each other. */
  readonly places: readonly string[];
  readonly call: Call;
  /** The repository that it comes from. */
  readonly owner?: { readonly name: string } | undefined;
  /** Whether it may start while earlier work has been sent and not yet answered. */
  readonly isPipelined?: boolean;
  /** For whoever is ahead of it in line, and may take it along. */
  readonly cargo?: unknown;
}

/** The place in line of work that has started. */
export interface Turn {
  /** Says that later work can no longer overtake this, so that, if both are pipelined, the next may start. */
  readonly sent: () => void;
  /** Lets the next in line start before this has finished. */
  readonly leave: () => void;
  /** The claims that wait behind a turn with one place, in order. */
  readonly behind: () => Iterable<Claim>;
}

interface Entrant {
  readonly claim: Claim;
  /** The states follow each other in this order, and any of them may be followed by `over`. */
  state: 'waiting' | 'running' | 'sent' | 'over';
  onStart: () => void;
}

/** For each `Lines`, the ones that stand in for them inside a hook. */
const nests = new AsyncLocalStorage<ReadonlyMap<Lines, Lines>>();

const LONGEST_HOOK = 1000;
const CHECK_HOOKS_EVERY = 100;

/** Lets the work for each place run one at a time, in the order of arrival. */
export class Lines {
  readonly #lines = new Map<string, Line>();
  /** Those that have taken over, once these have ended. */
  #heir: Lines | undefined;

  /** Runs `work` when its turn has come. A claim whose call stops before that leaves the line. */
  async take<T>(claim: Claim, work: (turn: Turn) => Awaitable<T>): Promise<T> {
    const lines = this.#current;
    const entrant: Entrant = { claim, state: 'waiting', onStart: ignore };
    const leave = (): void => lines.#open.#move(entrant, 'over');
    lines.#join(entrant);
    try {
      if (entrant.state === 'waiting') await claim.call.wait<void>((resolve) => void (entrant.onStart = resolve));
      claim.call.check();
      const sent = claim.isPipelined ? (): void => lines.#open.#move(entrant, 'sent') : ignore;
      return await work({ sent, leave, behind: () => lines.#open.#lineAt(claim.places[0] ?? '').behind() });
    } finally {
      leave();
    }
  }

  /**
   * Gives what `work` sets off lines of its own. Say that the save hook of record a awaits a write to a. In the shared
   * line, that write would wait for the save, and the save for it. Here it starts at once.
   *
   * These lines end with `work`. A write that the hook has started and not awaited then moves to the front of the outer
   * line, and one that a timer of the hook starts later joins that line like any other.
   */
  async nest<T>(work: () => Awaitable<T>): Promise<T> {
    const [outer, inner] = [this.#current, new Lines()];
    const live = [...(nests.getStore() ?? [])].filter(([root, nested]) => nested.#open !== root);
    try {
      return await nests.run(new Map(live).set(this, inner), work);
    } finally {
      const heir = (inner.#heir = outer.#open);
      for (const [place, line] of inner.#lines) heir.#lineAt(place).takeOver(line);
      for (const place of inner.#lines.keys()) heir.#advance(place);
    }
  }

  get #current(): Lines {
    return (nests.getStore()?.get(this) ?? this).#open;
  }

  get #open(): Lines {
    return this.#heir ? this.#heir.#open : this;
  }

  #lineAt(place: string): Line {
    return getOrCreate(this.#lines, place, () => new Line());
  }

  #join(entrant: Entrant): void {
    for (const place of entrant.claim.places) this.#lineAt(place).waiting.push(entrant);
    this.#start(entrant);
    if (entrant.state === 'waiting') for (const place of entrant.claim.places) this.#advance(place);
  }

  #start(entrant: Entrant): void {
    const lines = entrant.claim.places.map((place) => this.#lineAt(place));
    if (!lines.every((line) => line.admits(entrant))) return;
    entrant.state = 'running';
    for (const line of lines) line.enter(entrant);
    entrant.onStart();
  }

  #move(entrant: Entrant, state: 'sent' | 'over'): void {
    if (entrant.state === 'over') return;
    for (const place of entrant.claim.places) {
      const line = this.#lineAt(place);
      line.running.delete(entrant);
      line.unanswered += Number(state === 'sent') - Number(entrant.state === 'sent');
    }
    entrant.state = state;
    for (const place of entrant.claim.places) this.#advance(place);
  }

  #advance(place: string): void {
    const line = this.#lineAt(place);
    const next = line.next();
    if (next) this.#start(next);
    if (line.waiting.size > 0) {
      line.watchdog ??= setInterval(() => this.#advance(place), CHECK_HOOKS_EVERY).unref();
    } else if (line.running.size + line.unanswered === 0) {
      clearInterval(line.watchdog);
      this.#lines.delete(place);
    }
  }
}

class Line {
  /** At most one, but for those that a hook has left behind or is holding up. */
  readonly running = new Set<Entrant>();
  unanswered = 0;
  /** Those that have started or given up are dropped when they reach the front. */
  waiting = new Queue<Entrant>();
  /** No event tells when a hook has taken too long. */
  watchdog: NodeJS.Timeout | undefined;

  /**
   * A hook may be waiting for a write that `nest` cannot know of, such as one that it has asked of a worker. So a hook
   * that takes long holds up only its own repository.
   */
  next(): Entrant | undefined {
    while (this.waiting.size > 0 && this.waiting.peek()?.state !== 'waiting') this.waiting.shift();
    if (this.running.size === 0) return this.waiting.peek();
    const ahead = Array.from(this.running, ({ claim }) => claim);
    if (!ahead.every(({ call }) => call.userCode.duration > Math.min(LONGEST_HOOK, call.remaining))) return undefined;
    for (const entrant of this.waiting) {
      if (entrant.state === 'waiting' && ahead.every(({ owner }) => owner !== entrant.claim.owner)) return entrant;
    }
    return undefined;
  }

  admits(entrant: Entrant): boolean {
    return this.next() === entrant && (this.unanswered === 0 || entrant.claim.isPipelined === true);
  }

  enter(entrant: Entrant): void {
    for (const { claim } of this.running) {
      const problem =
        'a hook or a schema held a record for so long that a later write of another repository went ahead';
      warnOnce('LIVEREPO_SLOW_HOOK', claim.owner?.name ?? '', `${problem}. Move slow work out of it`);
    }
    this.running.add(entrant);
  }

  *behind(): Iterable<Claim> {
    // One that has passed a slow hook must not take along the writes that still wait for it.
    if (this.running.size > 1) return;
    for (const { state, claim } of this.waiting) if (state === 'waiting') yield claim;
  }

  takeOver(inner: Line): void {
    clearInterval(inner.watchdog);
    for (const entrant of inner.running) this.running.add(entrant);
    this.unanswered += inner.unanswered;
    if (inner.waiting.size > 0) this.waiting = new Queue([...inner.waiting, ...this.waiting]);
  }
}
