import type { Outlet } from '../../async/pull-iterator.js';
import { checkFunction, type LiveOptions, type LiveStatus } from '../../base/options.js';
import { afterIo } from '../../base/timers.js';
import { liveQueries, newSubscription, type LiveTrace } from '../../base/tracing.js';
import { ignore, type Awaitable } from '../../base/values.js';
import { limitsOf, type Limits } from '../aggregates/prepare.js';
import type { Collection } from '../collection.js';
import { share, type Consumer, type Share, type Topic } from './sharing.js';

/** The subscriptions behind one live iterator, with the status and the trace that they share. */
export class LiveQuery {
  readonly limits: Limits;
  #status: LiveStatus | undefined;
  #hasResult = false;
  #isReleased = false;
  readonly #onStatus: (status: LiveStatus) => void;
  readonly #number = newSubscription();
  readonly #open = new Set<Subscription<unknown>>();
  #disconnected = 0;

  constructor(
    readonly collection: Collection,
    private readonly operation: string,
    readonly options: LiveOptions | undefined,
    readonly outlet: Outlet,
  ) {
    // Read once, since an event stream gives each query that reads it a listener of its own.
    this.#onStatus = options?.onStatus ?? ignore;
    checkFunction('onStatus', this.#onStatus);
    this.limits = limitsOf(options);
    this.trace('start');
  }

  get isReleased(): boolean {
    return this.#isReleased;
  }

  subscribe<State>(collection: Collection, topic: Topic<State>, changed: Consumer['changed']): Subscription<State> {
    collection.checkOpen();
    const subscription = new Subscription(this, collection, topic, changed);
    this.#open.add(subscription);
    if (this.#isReleased) void subscription.close();
    return subscription;
  }

  /** Tells whether the subscription was still open. */
  forget(subscription: Subscription<unknown>): boolean {
    return this.#open.delete(subscription);
  }

  /** One more of its subscriptions is cut off, or one fewer. */
  countDisconnected(change: 1 | -1): void {
    this.#disconnected += change;
    this.#reportStatus();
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
    this.trace('end', error);
    await Promise.all(closing);
  }

  #reportStatus(): void {
    const status = this.#disconnected === 0 ? 'live' : 'reconnecting';
    if (!this.#hasResult || this.#isReleased || status === this.#status) return;
    if (this.#status ?? status === 'reconnecting') this.trace(status === 'live' ? 'reconnected' : 'reconnecting');
    this.#status = status;
    try {
      this.#onStatus.call(this.options, status);
    } catch (error) {
      this.outlet.fail(error);
    }
  }

  trace(event: LiveTrace['event'], error?: unknown): void {
    if (!liveQueries.hasSubscribers) return;
    const message: LiveTrace = { ...this.collection.traceOf(this.operation), subscription: this.#number, event };
    liveQueries.publish(error === undefined ? message : { ...message, error });
  }
}

/** A live query's part in one topic. A class and not closures, since a service may hold 100,000 of them. */
export class Subscription<State> implements Consumer, AsyncDisposable {
  #isConnected = true;
  readonly #share: Share<State>;

  constructor(
    private readonly liveQuery: LiveQuery,
    private readonly collection: Collection,
    topic: Topic<State>,
    readonly changed: Consumer['changed'],
  ) {
    this.#share = share(collection.driver.live, topic, this);
    // An included repository may be closed before the one that is iterated.
    if (collection.lifetime !== liveQuery.collection.lifetime) collection.lifetime.add(this);
  }

  get state(): State {
    return this.#share.state;
  }

  get maxScan(): number | undefined {
    return this.liveQuery.options?.maxScan;
  }

  connected(isConnected: boolean): void {
    if (isConnected === this.#isConnected) return;
    this.#isConnected = isConnected;
    this.liveQuery.countDisconnected(isConnected ? -1 : 1);
  }

  reread(): void {
    this.liveQuery.trace('reread');
  }

  fail(error: unknown): void {
    this.liveQuery.outlet.fail(error);
  }

  close(): Awaitable<void> {
    if (!this.liveQuery.forget(this)) return;
    this.collection.lifetime.delete(this);
    this.connected(true);
    return this.#share.leave(this);
  }

  /** A service that shuts down closes its repositories in any order, and then the loop should end and not throw. */
  [Symbol.asyncDispose](): Promise<void> {
    void afterIo().then(() => this.fail(this.collection.closedFault()));
    return Promise.resolve();
  }
}
