import { AsyncResource } from 'node:async_hooks';
import { publish } from '../base/fault.js';
import { checkCallOptions, type CallOptions } from '../base/options.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import { ignore, type Awaitable } from '../base/values.js';
import { startTimer, type Caller } from './call.js';
import type { Lifetime } from './lifetime.js';
import { toSubscribable, type Subscribable } from './observable.js';
import { onAbort } from './on-abort.js';

/** An async iterator that lets go of its source at once on `break`, `return()`, `await using` or an abort. */
export interface ClosableIterator<T> extends AsyncIterableIterator<T>, AsyncDisposable {
  next(): Promise<IteratorResult<T, undefined>>;
  /** Ends the iterator, also while a `next()` is pending. */
  return(): Promise<IteratorResult<T, undefined>>;
  /** Ends the iterator and rejects with `error`. */
  throw(error?: unknown): Promise<IteratorResult<T, undefined>>;
  [Symbol.asyncIterator](): ClosableIterator<T>;
}

export const NOTHING = Symbol('nothing');
export type Taken<T> = T | Unawaited<T> | typeof NOTHING;

/** A value that is itself a promise, and is to be handed on as one. */
export class Unawaited<T> {
  constructor(readonly promise: T) {}
}

/** The source behind an iterator. It holds what is pending, in whatever form suits it. */
export interface Producer<T> {
  /** The next value, or `NOTHING` for now. Also called after `release`, for what is left. Never called twice at once. */
  take(): Awaitable<Taken<T>>;
  /** A shortcut to a value that is at hand after the first, and takes no work that could fail. */
  takeReady?(): T | typeof NOTHING;
  /** Stops the source. Called exactly once. */
  release(error: unknown): Awaitable<void>;
}

/** How a producer reaches its iterator. */
export interface Outlet {
  /** There may be something to take. */
  readonly wake: () => void;
  /** What is left to take is delivered, and then the error. */
  readonly fail: (error: unknown) => void;
  readonly end: () => void;
}

interface Waiter<T> {
  resolve(result: IteratorResult<T, undefined>): void;
  reject(error: unknown): void;
}

const DONE = Object.freeze({ done: true, value: undefined } as const);
const RELEASE_GRACE = 500;

/**
 * The one iterator of the library. An async generator cannot serve: its `return()` waits behind a pending `next()`.
 *
 * The state only moves forward: `idle` until the first `next()`, `open` while the source runs, `draining` while the
 * values of a finished source are handed out, then `done`.
 */
export class PullIterator<T> implements ClosableIterator<T> {
  #state: 'idle' | 'open' | 'draining' | 'done' = 'idle';
  #producer: Producer<T> | undefined;
  #failure: { error: unknown } | undefined;
  #released: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #ignoreAbort = ignore;
  #pumping = false;
  #wokenMeanwhile = false;
  readonly #waiters: Waiter<T>[] = [];
  // The source runs in the context of the call that made the iterator, whoever pulls from it.
  readonly #context = new AsyncResource('liverepo');
  readonly #caller: Caller;
  readonly #operation: string;
  readonly #options: CallOptions | undefined;
  readonly #open: (outlet: Outlet) => Producer<T>;
  readonly #owner: Lifetime | undefined;

  constructor(
    caller: Caller,
    operation: string,
    options: CallOptions | undefined,
    open: (outlet: Outlet) => Producer<T>,
    owner?: Lifetime,
  ) {
    this.#caller = caller;
    this.#operation = operation;
    this.#options = options;
    this.#open = open;
    this.#owner = owner;
    // RxJS looks under this symbol instead once a polyfill has defined it, which may be after this module was loaded.
    const { observable } = Symbol as { observable?: symbol };
    if (observable) Object.assign(this, { [observable]: () => toSubscribable(this) });
  }

  next(): Promise<IteratorResult<T, undefined>> {
    const value = this.#waiters.length === 0 && this.#producer?.takeReady ? this.#producer.takeReady() : NOTHING;
    if (value !== NOTHING) return Promise.resolve({ done: false, value });
    return new Promise((resolve, reject) => {
      this.#waiters.push({ resolve, reject });
      if (this.#state === 'idle') this.#context.runInAsyncScope(() => this.#start());
      this.#pump();
    });
  }

  async return(): Promise<IteratorResult<T, undefined>> {
    this.#finish(undefined);
    await this.#released;
    return DONE;
  }

  async throw(error?: unknown): Promise<IteratorResult<T, undefined>> {
    await this.return();
    throw error;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  '@@observable'(): Subscribable<T> {
    return toSubscribable(this);
  }

  #start(): void {
    if (this.#owner?.isClosed) return this.#finish(undefined);
    this.#state = 'open';
    // A source may call its outlet before it has returned its producer.
    this.#pumping = true;
    try {
      checkCallOptions(this.#options);
      const { signal, timeout = this.#caller.timeout } = this.#options ?? {};
      if (signal?.aborted) throw signal.reason;
      if (signal) this.#ignoreAbort = onAbort(signal, () => this.#finish({ error: signal.reason }));
      this.#timer = startTimer(timeout, () => this.#finish(this.#failureOf(this.#caller.expired(timeout))));
      this.#owner?.add(this);
      this.#producer = this.#open({
        wake: () => this.#pump(),
        fail: (error) => this.#drain(this.#failureOf(error)),
        end: () => this.#drain(undefined),
      });
      if (this.#state !== 'open') this.#release();
    } catch (error) {
      this.#finish(this.#failureOf(error));
    }
    this.#pumping = false;
  }

  #drain(failure: { error: unknown } | undefined): void {
    if (this.#state !== 'open') return;
    this.#state = 'draining';
    this.#failure = failure;
    this.#release();
    this.#pump();
  }

  #finish(failure: { error: unknown } | undefined): void {
    if (this.#state === 'done' && failure) return;
    this.#state = 'done';
    this.#failure = failure;
    clearTimeout(this.#timer);
    this.#ignoreAbort();
    this.#owner?.delete(this);
    this.#release();
    this.#producer = undefined;
    this.#answerWaiters();
  }

  #release(): void {
    if (this.#released || !this.#producer) return;
    const producer = this.#producer;
    // Set first, since `release` may call back into this iterator, and would then be called a second time.
    this.#released = Promise.resolve();
    try {
      const releasing = producer.release(this.#failure?.error);
      if (releasing) this.#released = settledOrLate(releasing);
    } catch (error) {
      this.#failure ??= { error };
    }
  }

  #answerWaiters(): void {
    for (const waiter of this.#waiters.splice(0)) {
      if (this.#failure) waiter.reject(this.#failure.error);
      else waiter.resolve(DONE);
      this.#failure = undefined;
    }
  }

  #pump(): void {
    if (this.#state === 'done') return this.#answerWaiters();
    this.#wokenMeanwhile = true;
    while (!this.#pumping && this.#waiters.length > 0 && this.#producer) {
      this.#pumping = true;
      this.#wokenMeanwhile = false;
      try {
        const taken = this.#context.runInAsyncScope(take<T>, undefined, this.#producer);
        if (taken instanceof Promise) return void this.#awaitTaken(taken);
        if (!this.#deliver(taken)) return;
      } catch (error) {
        this.#finish(this.#failureOf(error));
      }
    }
  }

  async #awaitTaken(taken: Promise<Taken<T>>): Promise<void> {
    try {
      if (this.#deliver(await taken)) this.#pump();
    } catch (error) {
      this.#finish(this.#failureOf(error));
    }
  }

  /** Tells whether it is worth taking again. */
  #deliver(taken: Taken<T>): boolean {
    this.#pumping = false;
    if (this.#state === 'done') return false;
    if (taken !== NOTHING) {
      clearTimeout(this.#timer);
      this.#timer = undefined;
      this.#waiters.shift()?.resolve({ done: false, value: taken instanceof Unawaited ? taken.promise : taken });
      return true;
    }
    if (!this.#wokenMeanwhile && this.#state === 'draining') this.#finish(this.#failure);
    return this.#wokenMeanwhile;
  }

  #failureOf(error: unknown): { error: unknown } {
    return { error: publish(this.#caller.label(this.#operation), error) };
  }
}

function take<T>(producer: Producer<T>): Awaitable<Taken<T>> {
  return producer.take();
}

/** Clean-up is worth a short wait, but a server that is down must not hold up a `break`. */
function settledOrLate(cleanUp: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, RELEASE_GRACE);
    const settle = (): void => {
      clearTimeout(timer);
      resolve();
    };
    Promise.resolve(cleanUp).then(settle, settle);
  });
}
