import { Fault, publish } from '../base/fault.js';
import { checkCallOptions, type QueryOptions } from '../base/options.js';
import { clearTimeout, now, setTimeout } from '../base/timers.js';
import { ignore, type Awaitable } from '../base/values.js';
import { onAbort } from './on-abort.js';

/** Who makes a call: what its errors are named after, and how long it waits by default. */
export interface Caller {
  readonly timeout: number;
  label(operation: string): string;
  /** The failure to report when `timeout` milliseconds have passed without an answer. */
  expired(timeout: number): Fault;
}

/** The caller of work that belongs to no repository. `silent` begins the message of a missed deadline. */
export function standalone(timeout: number, silent: string): Caller {
  return {
    timeout,
    label: (operation) => operation,
    expired: (ms) => new Fault('timeout', `${silent} within ${ms} ms. Raise "timeout" if it needs longer`),
  };
}

/** `leaveCallers` must be called once the work has ended. */
type SharedCall = Call & { leaveCallers(): void };

const LONGEST_TIMER = 2 ** 31 - 1;

export function startTimer(timeout: number, expire: () => void): NodeJS.Timeout | undefined {
  return timeout > LONGEST_TIMER ? undefined : setTimeout(expire, timeout);
}

/** Tells a write that waits for code of the user's, such as a hook, from one that waits for the server. */
class UserCode {
  #depth = 0;
  #since = 0;

  /** For how many milliseconds that code has been running, with no request of ours in between. */
  get duration(): number {
    return this.#depth > 0 ? now() - this.#since : -Infinity;
  }

  run<T>(work: T): Promise<Awaited<T>> {
    return this.#during(work, 1);
  }

  /** For a request that is sent from within that code, as a command is between its pre and post hooks. */
  interrupt<T>(request: T): Promise<Awaited<T>> {
    return this.#during(request, -1);
  }

  async #during<T>(work: T, change: number): Promise<Awaited<T>> {
    [this.#depth, this.#since] = [this.#depth + change, now()];
    try {
      return await work;
    } finally {
      [this.#depth, this.#since] = [this.#depth - change, now()];
    }
  }
}

/**
 * The deadline and abort state of work in progress. It stands in for an `AbortSignal`, which costs more to make than
 * a batched `get` does in all.
 */
export class Call {
  /** Records that are known to have been written, should the call still fail. */
  written: number | undefined;
  /** Replaces the caller's account of a missed deadline, once the work knows better. */
  lateness: ((timeout: number) => Fault | undefined) | undefined;
  #stopped = false;
  #reason: unknown;
  #listeners: Set<() => void> | undefined;
  #controller: AbortController | undefined;
  #unansweredWrites = 0;
  #hasSent = false;
  #userCode: UserCode | undefined;
  #onFirstSend: (() => void) | undefined;
  readonly #deadline: number;

  constructor(
    readonly maxScan?: number,
    timeout = Infinity,
    readonly parent?: Call,
  ) {
    this.#deadline = timeout === Infinity ? Infinity : now() + timeout;
  }

  /** Runs `work` until it settles, the deadline passes or the signal aborts. Never throws synchronously. */
  static run<T>(
    caller: Caller,
    operation: string,
    options: QueryOptions | undefined,
    work: (call: Call) => Awaitable<T>,
    defaultTimeout = caller.timeout,
  ): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      try {
        checkCallOptions(options);
      } catch (error) {
        throw publish(caller.label(operation), error);
      }
      const signal = options?.signal;
      if (signal?.aborted) throw signal.reason;
      const timeout = options?.timeout ?? defaultTimeout;
      const call = new Call(options?.maxScan, timeout);
      const fail = (error: unknown): void => reject(publish(caller.label(operation), error, call.written));
      call.#supervise(caller, timeout, signal, work, resolve, fail);
    });
  }

  /**
   * The state of one write that serves several calls. Until it is sent, it stops as soon as one of them does, so that a
   * caller who gave up is never written later. After that it lasts as long as any of them.
   */
  static onBehalfOf(callers: readonly Call[]): SharedCall {
    const shared = new Call(
      undefined,
      callers.reduce((most, { remaining }) => Math.max(most, remaining), 0),
    );
    let waiting = callers.length;
    const stops = callers.map((caller) => {
      caller.lateness = (timeout) => shared.lateness?.(timeout);
      return caller.#onStop(() => {
        if (--waiting === 0 || !shared.#hasSent) shared.stop(caller.#reason);
      });
    });
    shared.#onFirstSend = () => callers.forEach((caller) => caller.#countWrites(1));
    function leaveCallers(): void {
      for (const stop of stops) stop();
      if (shared.#hasSent) for (const caller of callers) caller.#countWrites(-1);
    }
    return Object.assign(shared, { leaveCallers });
  }

  /** One part of a long call, with a deadline of its own. */
  step<T>(caller: Caller, timeout: number, work: (call: Call) => Awaitable<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.check();
      new Call(this.maxScan, timeout, this).#supervise(caller, timeout, undefined, work, resolve, reject);
    });
  }

  /** For writes that land only with a later commit, and so leave this call in no doubt. */
  uncommitted(): Call {
    const call = new Call(undefined, this.remaining);
    call.#userCode = this.userCode;
    return call;
  }

  get userCode(): UserCode {
    return (this.#userCode ??= new UserCode());
  }

  get hasSent(): boolean {
    return this.#hasSent;
  }

  get stopped(): boolean {
    return this.#stopped;
  }

  /** Milliseconds until the deadline. */
  get remaining(): number {
    return Math.min(this.#deadline - now(), this.parent?.remaining ?? Infinity);
  }

  /** For the user's own functions. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#stopped) this.#controller.abort(this.#reason);
    return this.#controller.signal;
  }

  check(): void {
    if (this.#stopped) throw this.#reason;
  }

  stop(reason: unknown): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#reason = reason;
    for (const listener of [...(this.#listeners ?? [])]) listener();
    this.#controller?.abort(reason);
  }

  /** Waits for a callback. What `start` returns is run to clean up, however the wait ends. */
  wait<T>(start: (resolve: (value: T) => void, reject: (error: unknown) => void) => (() => void) | void): Promise<T> {
    let cleanUp: (() => void) | void;
    let unsubscribe = ignore;
    return new Promise<T>((resolve, reject) => {
      this.check();
      unsubscribe = this.#onStop(() => reject(this.#reason));
      cleanUp = start(resolve, reject);
    }).finally(() => {
      unsubscribe();
      cleanUp?.();
    });
  }

  /** Waits for a promise, but no longer than the call lasts. */
  race<T>(work: Awaitable<T>): Promise<T> {
    const settling = Promise.resolve(work);
    settling.catch(ignore);
    return this.wait((resolve, reject) => void settling.then(resolve, reject));
  }

  /** Sends a write unless the call is over. A deadline that passes before the answer reports `outcomeUnknown`. */
  async write<T>(send: () => Promise<T>): Promise<T> {
    this.check();
    if (!this.#hasSent) this.#onFirstSend?.();
    this.#hasSent = true;
    this.#countWrites(1);
    try {
      return await send();
    } catch (error) {
      throw this.keepDoubt(error);
    } finally {
      this.#countWrites(-1);
    }
  }

  /** A write that has failed in doubt stays unanswered, since the deadline or a sibling's error may be what ends the call. */
  keepDoubt(error: unknown): unknown {
    if (error instanceof Fault && error.details.outcomeUnknown) this.#countWrites(1);
    return error;
  }

  #countWrites(change: number): void {
    this.#unansweredWrites += change;
    if (this.parent) this.parent.#countWrites(change);
  }

  #onStop(listener: () => void): () => void {
    (this.#listeners ??= new Set()).add(listener);
    return () => this.#listeners?.delete(listener);
  }

  #supervise<T>(
    caller: Caller,
    timeout: number,
    signal: AbortSignal | undefined,
    work: (call: Call) => Awaitable<T>,
    resolve: (value: T) => void,
    reject: (error: unknown) => void,
  ): void {
    const succeed = (value: T): void => {
      clearTimeout(timer);
      unsubscribe?.();
      resolve(value);
    };
    const fail = (error: unknown): void => {
      clearTimeout(timer);
      unsubscribe?.();
      reject(this.#withDoubt(error));
      this.stop(this.#controller ? publish(caller.label('call'), error) : error);
    };
    const { parent } = this;
    const timer = startTimer(timeout, () => fail(this.lateness?.(timeout) ?? caller.expired(timeout)));
    const unsubscribe = parent
      ? parent.#onStop(() => fail(parent.#reason))
      : signal && onAbort(signal, () => fail(signal.reason));
    try {
      Promise.resolve(work(this)).then(succeed, fail);
    } catch (error) {
      fail(error);
    }
  }

  #withDoubt(error: unknown): unknown {
    if (this.#unansweredWrites === 0 || !(error instanceof Fault)) return error;
    return new Fault(error.code, error.message, { ...error.details, outcomeUnknown: true });
  }
}
