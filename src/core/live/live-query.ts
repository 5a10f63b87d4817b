import type { Outlet } from '../../async/pull-iterator.js';
import { checkFunction, type LiveOptions, type LiveStatus } from '../../base/options.js';
import { afterIo } from '../../base/timers.js';
import { liveQueries, type LiveTrace } from '../../base/tracing.js';
import { ignore, type Awaitable } from '../../base/values.js';
import { limitsOf, type Limits } from '../aggregates/prepare.js';
import type { Collection } from '../collection.js';
import { share, type Consumer, type Topic } from './sharing.js';

export interface Subscription<State> {
  readonly state: State;
  close(): Awaitable<void>;
}

let queriesStarted = 0;

/** The subscriptions behind one live iterator, with the status and the trace that they share. */
export class LiveQuery {
  readonly limits: Limits;
  #status: LiveStatus | undefined;
  #hasResult = false;
  #isReleased = false;
  readonly #onStatus: (status: LiveStatus) => void;
  readonly #number = ++queriesStarted;
  readonly #open = new Set<Subscription<unknown>>();
  readonly #disconnected = new Set<Consumer>();

  constructor(
    private readonly collection: Collection,
    private readonly operation: string,
    private readonly options: LiveOptions | undefined,
    private readonly outlet: Outlet,
  ) {
    // Read once, since an event stream gives each query that reads it a listener of its own.
    this.#onStatus = options?.onStatus ?? ignore;
    checkFunction('onStatus', this.#onStatus);
    this.limits = limitsOf(options);
    this.#trace('start');
  }

  get isReleased(): boolean {
    return this.#isReleased;
  }

  subscribe<State>(collection: Collection, topic: Topic<State>, changed: Consumer['changed']): Subscription<State> {
    collection.checkOpen();
    const consumer: Consumer = {
      maxScan: this.options?.maxScan,
      changed,
      connected: (isConnected) => this.#setConnected(consumer, isConnected),
      reread: () => this.#trace('reread'),
      fail: this.outlet.fail,
    };
    const shared = share(collection.driver.live, topic, consumer);
    // An included repository may be closed before the one that is iterated.
    const dependant = { [Symbol.asyncDispose]: () => Promise.resolve(this.#failUnlessClosedToo(collection)) };
    if (collection.lifetime !== this.collection.lifetime) collection.lifetime.running.add(dependant);
    const subscription: Subscription<State> = {
      state: shared.state,
      close: () => {
        if (!this.#open.delete(subscription)) return;
        collection.lifetime.running.delete(dependant);
        this.#setConnected(consumer, true);
        return shared.leave();
      },
    };
    this.#open.add(subscription);
    if (this.#isReleased) void subscription.close();
    return subscription;
  }

  /** The consumer is about to get a result. */
  announce(): void {
    if (this.#hasResult) return;
    this.#hasResult = true;
    this.#reportStatus();
  }

  async release(error: unknown): Promise<void> {
    this.#isReleased = true;
    const closing = [...this.#open].map((subscription) => Promise.resolve(subscription.close()));
    this.#trace('end', error);
    await Promise.all(closing);
  }

  /** A service that shuts down closes its repositories in any order, and then the loop should end and not throw. */
  #failUnlessClosedToo(included: Collection): void {
    void afterIo().then(() => this.outlet.fail(included.closedFault()));
  }

  #setConnected(consumer: Consumer, isConnected: boolean): void {
    if (isConnected) this.#disconnected.delete(consumer);
    else this.#disconnected.add(consumer);
    this.#reportStatus();
  }

  #reportStatus(): void {
    const status = this.#disconnected.size === 0 ? 'live' : 'reconnecting';
    if (!this.#hasResult || this.#isReleased || status === this.#status) return;
    if (this.#status ?? status === 'reconnecting') this.#trace(status === 'live' ? 'reconnected' : 'reconnecting');
    this.#status = status;
    try {
      this.#onStatus.call(this.options, status);
    } catch (error) {
      this.outlet.fail(error);
    }
  }

  #trace(event: LiveTrace['event'], error?: unknown): void {
    if (!liveQueries.hasSubscribers) return;
    const message: LiveTrace = { ...this.collection.traceOf(this.operation), subscription: this.#number, event };
    liveQueries.publish(error === undefined ? message : { ...message, error });
  }
}
