import { Call, startTimer } from '../async/call.js';
import { onAbort } from '../async/on-abort.js';
import { pause } from '../async/retry.js';
import { Fault, publish, shorten } from '../base/fault.js';
import { clearTimeout, now } from '../base/timers.js';
import { liveQueries, newSubscription } from '../base/tracing.js';
import type { LiveTrace, OperationTrace } from '../base/tracing.js';
import { ignore } from '../base/values.js';
import { warnOnce } from '../base/warnings.js';
import type { Collection } from '../core/collection.js';
import type { Settings, Status } from './options.js';

/** How many milliseconds the last writes get when a worker stops, since its server may be down. */
const GRACE = 5000;
export const STOPPED = new Fault('closed', 'the worker has stopped');

/** One call of `consume` or `work`, from its start until its last handler has ended. */
export class Shift<Given extends Settings = Settings> implements AsyncDisposable {
  /** Stops when no more work is to be started. */
  readonly open = new Call();
  #failure: { readonly error: unknown } | undefined;
  #phase: Exclude<Status, 'reconnecting'> | undefined;
  #status: Status | undefined;
  #hasBeenAnswered = false;
  #onEnd = ignore;
  readonly #ended = new Promise<void>((resolve) => (this.#onEnd = resolve));
  /** The requests and the listeners that cannot reach the server. */
  readonly #cutOff = new Set<object>();
  readonly #tasks = new Set<Promise<void>>();
  readonly #stopListeners = new Set<() => void>();
  readonly #number = newSubscription();

  constructor(
    readonly collection: Collection,
    private readonly operation: 'consume' | 'work',
    readonly settings: Given,
  ) {}

  /** Runs `body`, which must end soon after `open` stops. */
  async serve(signal: AbortSignal | undefined, body: () => Promise<void>): Promise<void> {
    const { lifetime } = this.collection;
    if (signal?.aborted) throw signal.reason;
    const ignoreAbort = signal && onAbort(signal, () => this.fail(signal.reason));
    lifetime.add(this);
    this.trace('start');
    await body().then(this.stop, this.fail);
    while (this.#tasks.size > 0) await Promise.all(this.#tasks);
    ignoreAbort?.();
    lifetime.delete(this);
    this.trace('end', this.#failure?.error);
    this.#onEnd();
    if (this.#failure) throw this.#failure.error;
  }

  readonly stop = (): void => {
    this.open.stop(STOPPED);
    for (const listener of this.#stopListeners) if (this.#stopListeners.delete(listener)) listener();
  };

  /** What fails once it is stopping is left to the next instance. */
  readonly fail = (error: unknown): void => {
    if (!this.open.stopped) this.#failure = { error: this.published(error) };
    this.stop();
  };

  /** The wait has a limit, since a handler may itself be closing the repository. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.stop();
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([this.#ended, new Promise<void>((end) => (timer = startTimer(this.collection.timeout, end)))]);
    clearTimeout(timer);
  }

  /** The shift does not end before `work` has, and fails if that does. */
  track(work: Promise<unknown>): void {
    const task: Promise<void> = work.then(ignore, this.fail).then(() => void this.#tasks.delete(task));
    this.#tasks.add(task);
  }

  /** Calls `listener` when the shift stops, or at once if it has. Returns the way to cancel. */
  onStop(listener: () => void): () => void {
    if (this.open.stopped) listener();
    else this.#stopListeners.add(listener);
    return () => this.#stopListeners.delete(listener);
  }

  /**
   * Makes a request again through an outage, until `call` stops. But a server that has never answered may be the wrong
   * one, and a worker that is to end must not wait for ever. Those give up after the repository's timeout.
   */
  async patiently<T>(call: Call, request: (step: Call) => Promise<T>, timeout = this.collection.timeout): Promise<T> {
    const startedAt = now();
    try {
      for (let failures = 0; ; failures++) {
        try {
          const result = await call.step(this.collection, timeout, request);
          this.#hasBeenAnswered = true;
          return result;
        } catch (error) {
          // With a write unanswered, the error is a copy of the reason, which callers would not know for a stop.
          call.check();
          const mayWait = this.#hasBeenAnswered && !this.settings.endsWhenIdle;
          if (!isOutage(error) || this.collection.driver.connection.isClosed) throw error;
          if (!mayWait && now() - startedAt >= this.collection.timeout - 1) throw error;
        }
        this.connected(request, false);
        await pause(call, 'outage', failures);
      }
    } finally {
      this.connected(request, true);
    }
  }

  /** The same with no call to end it, for a write that is still worth a few seconds once the worker is stopping. */
  async persistently<T>(request: (step: Call) => Promise<T>, grace = GRACE): Promise<T> {
    const call = new Call();
    let timer: NodeJS.Timeout | undefined;
    const cancel = this.onStop(() => (timer = startTimer(grace, () => call.stop(STOPPED))));
    try {
      return await this.patiently(call, request);
    } finally {
      cancel();
      clearTimeout(timer);
    }
  }

  /** Waits for the last writes under `call`, and stops that if they take too long. */
  async lastly(call: Call, writes: Promise<unknown>): Promise<void> {
    const timer = startTimer(GRACE, () => call.stop(STOPPED));
    await writes.finally(() => clearTimeout(timer));
  }

  report(error: unknown, id: string, attempt: number): void {
    const { onError } = this.settings;
    if (onError) return this.#tell(() => onError(this.published(error), { id, attempt }));
    const problem = `the run for "${shorten(id)}" has failed: ${messageOf(error).replace(/\.$/, '')}`;
    this.warn('LIVEREPO_RUN_FAILED', `${problem}. Set "onError" to get every error, with its details`, id);
  }

  warn(code: `LIVEREPO_${string}`, message: string, id?: string): void {
    warnOnce(code, `${this.collection.driver.model.subject} (${this.settings.name ?? this.operation})`, message, id);
  }

  published(error: unknown): unknown {
    return publish(this.collection.label(this.operation), error);
  }

  enter(phase: Exclude<Status, 'reconnecting'>): void {
    this.#phase = phase;
    this.#reportStatus();
  }

  connected(who: object, isConnected: boolean): void {
    if (isConnected === !this.#cutOff.has(who)) return;
    this.#cutOff[isConnected ? 'delete' : 'add'](who);
    this.#reportStatus();
  }

  trace(event: LiveTrace['event'], error?: unknown): void {
    if (!liveQueries.hasSubscribers) return;
    const message: LiveTrace = { ...this.subject, subscription: this.#number, event };
    liveQueries.publish(error === undefined ? message : { ...message, error });
  }

  /** What its traces are about. */
  get subject(): OperationTrace {
    const { name } = this.settings;
    return { ...this.collection.traceOf(this.operation), ...(name !== undefined && { name }) };
  }

  #reportStatus(): void {
    const status = this.#cutOff.size > 0 ? 'reconnecting' : this.#phase;
    if (!this.#phase || !status || status === this.#status || this.open.stopped) return;
    if (status === 'reconnecting') this.trace('reconnecting');
    else if (this.#status === 'reconnecting') this.trace('reconnected');
    this.#status = status;
    this.#tell(() => this.settings.onStatus?.(status));
  }

  /** A callback that fails ends the worker, as it would a live query. */
  #tell(callback: () => unknown): void {
    new Promise((resolve) => resolve(callback())).catch(this.fail);
  }
}

function isOutage(error: unknown): boolean {
  return error instanceof Fault && (error.code === 'unavailable' || error.code === 'timeout');
}

export function messageOf(error: unknown): string {
  const message = (error as Partial<Error> | null | undefined)?.message ?? error;
  return typeof message === 'string' ? message.slice(0, 500) : 'it threw something that is no error';
}
