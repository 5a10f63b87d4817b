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
  /** The repository that it comes from. Without one it never passes a slow hook. */
  readonly owner?: { readonly name: string };
  /** Whether it may start while earlier work has been sent and not yet answered. */
  readonly isPipelined?: boolean;
  /** Whether a schema or the function of a `modify` runs in its turn. Only a MongoDB transaction looks at this. */
  readonly awaitsUser?: boolean;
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
  readonly owner: object | undefined;
  /** The index of the place that last kept it waiting. A batch may have thousands. */
  blockedAt: number;
  /** The states follow each other in this order, and any of them may be followed by `over`. */
  state: 'waiting' | 'running' | 'sent' | 'over';
  onStart: () => void;
}

/** For each `Lines`, the ones that stand in for them inside a hook. */
const nests = new AsyncLocalStorage<ReadonlyMap<Lines, Lines>>();

/** For how many milliseconds a hook may hold up other repositories: at first, and once a line has seen one that was slow. */
const PATIENCE = { first: 1000, later: 50 };

/** Lets the work for each place run one at a time, in the order of arrival. */
export class Lines {
  readonly #lines = new Map<string, Line>();
  /** Those that have taken over, once these have ended. */
  #heir: Lines | undefined;

  /** Runs `work` when its turn has come. A claim whose call stops before that leaves the line. */
  async take<T>(claim: Claim, work: (turn: Turn) => Awaitable<T>): Promise<T> {
    const nested = nests.getStore()?.get(this) ?? this;
    const lines = nested.#open;
    // What a hook has left for later may be just what the next hook waits for, so it counts as another repository.
    const owner = nested === lines ? claim.owner : nested;
    const entrant: Entrant = { claim, owner, blockedAt: 0, state: 'waiting', onStart: ignore };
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
    const [outer, inner] = [(nests.getStore()?.get(this) ?? this).#open, new Lines()];
    const live = [...(nests.getStore() ?? [])].filter(([root, nested]) => nested.#open !== root);
    try {
      return await nests.run(new Map(live).set(this, inner), work);
    } finally {
      const heir = (inner.#heir = outer.#open);
      for (const [place, line] of inner.#lines) heir.#lineAt(place).takeOver(line);
      for (const place of inner.#lines.keys()) heir.#advance(place);
    }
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
    const { places } = entrant.claim;
    for (let checked = 0; checked < places.length; checked++) {
      if (!this.#lineAt(places[entrant.blockedAt] as string).admits(entrant)) return;
      entrant.blockedAt = (entrant.blockedAt + 1) % places.length;
    }
    entrant.state = 'running';
    for (const place of places) this.#lineAt(place).enter(entrant);
    entrant.onStart();
  }

  #move(entrant: Entrant, state: 'sent' | 'over'): void {
    if (entrant.state === 'over') return;
    for (const place of entrant.claim.places) {
      const line = this.#lineAt(place);
      line.release(entrant);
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
      line.watchdog ??= setInterval(() => this.#advance(place), PATIENCE.later).unref();
    } else if (line.running.size + line.unanswered === 0) {
      clearInterval(line.watchdog);
      this.#lines.delete(place);
    }
  }
}

class Line {
  /**
   * Usually one at most. There are more once a hook has left a write running, or a slow hook has been passed. Each maps
   * to the claims that have stepped out of the line to wait for it.
   */
  readonly running = new Map<Entrant, Entrant[]>();
  unanswered = 0;
  /** Those that have started or given up are dropped when they reach the front. */
  readonly waiting = new Queue<Entrant>();
  /** No event tells when a hook has taken too long. */
  watchdog: NodeJS.Timeout | undefined;
  #patience = PATIENCE.first;

  /**
   * A hook may be waiting for a write that `nest` cannot know of, such as one that it has asked of a worker. So a hook
   * that takes long holds up only its own repository, whose claims step out of the line until it has ended.
   */
  next(): Entrant | undefined {
    for (let first = this.waiting.peek(); first; first = this.waiting.peek()) {
      if (first.state === 'waiting') {
        if (this.running.size === 0) return first;
        const ahead = [...this.running.keys()];
        if (!ahead.every(({ claim: { call } }) => call.userCode.duration > Math.min(this.#patience, call.remaining)))
          return undefined;
        const own = ahead.find(({ owner }) => !first.owner || owner === first.owner);
        if (!own) return first;
        this.running.get(own)?.push(first);
      }
      this.waiting.shift();
    }
    return undefined;
  }

  admits(entrant: Entrant): boolean {
    return this.next() === entrant && (this.unanswered === 0 || entrant.claim.isPipelined === true);
  }

  enter(entrant: Entrant): void {
    for (const { claim } of this.running.keys()) {
      const problem = 'a hook or a schema held a record for so long that a batch or another repository went ahead';
      warnOnce('LIVEREPO_SLOW_HOOK', claim.owner?.name ?? 'transaction', `${problem}. Move slow work out of it`);
      this.#patience = PATIENCE.later;
    }
    this.running.set(entrant, []);
  }

  release(entrant: Entrant): void {
    this.waiting.unshift(this.running.get(entrant) ?? []);
    this.running.delete(entrant);
  }

  *behind(): Iterable<Claim> {
    // One that has passed a slow hook must not take along the writes that still wait for it.
    if (this.running.size > 1) return;
    for (const { state, claim } of this.waiting) if (state === 'waiting') yield claim;
  }

  takeOver(inner: Line): void {
    clearInterval(inner.watchdog);
    for (const [entrant, held] of inner.running) this.running.set(entrant, held);
    this.unanswered += inner.unanswered;
    this.waiting.unshift([...inner.waiting]);
  }
}
