import { keyOf } from '../../base/key-of.js';
import { getOrCreate, type Awaitable } from '../../base/values.js';
import { endOfTick, queueMicrotask } from '../../base/timers.js';
import type { Driver, Follower, Live, Observer } from '../../driver/driver.js';
import { Window } from '../../driver/window.js';
import type { Aggregation } from '../../query/aggregation.js';
import { cannotMatchNative, nativesOf, NEVER, type Criteria } from '../../query/criteria.js';
import type { Limits } from '../aggregates/prepare.js';
import { Tally } from '../aggregates/tally.js';
import { isEmpty } from '../relations/load.js';

/** Something that a driver keeps up to date: the window of a query, or the tally of an aggregate. */
export interface Topic<State> {
  /** Equal for topics that would hold the same state. */
  readonly query: unknown;
  open(observer: Observer, onPublish: (changedIds: readonly string[]) => void): { state: State; follower?: Follower };
}

export function checkFollowable({ where }: Criteria): void {
  if (nativesOf(where).length > 0) throw cannotMatchNative();
}

export function windowOf({ model, live }: Driver, criteria: Criteria): Topic<Window> {
  checkFollowable(criteria);
  return {
    query: criteria,
    open(observer, onPublish) {
      const window = new Window(criteria, model.dialect, onPublish);
      return isEmpty(criteria) ? alwaysEmpty(window) : { state: window, follower: live.follow(window, observer) };
    },
  };
}

export function tallyOf({ aggregates, live }: Driver, aggregation: Aggregation, limits: Limits): Topic<Tally> {
  checkFollowable(aggregation.criteria);
  return {
    query: [aggregation, limits],
    open(observer, onPublish) {
      const tally = new Tally(aggregation, aggregates, limits, () => onPublish([]));
      if (aggregation.criteria.where === NEVER) return alwaysEmpty(tally);
      return { state: tally, follower: live.followAll(tally, observer) };
    },
  };
}

function alwaysEmpty<State extends { publish(): void }>(state: State): { state: State } {
  queueMicrotask(() => state.publish());
  return { state };
}

export interface Consumer extends Observer {
  /** The first call means that there is a whole state to read, whatever its ids are. */
  changed(ids: readonly string[]): void;
}

export interface Share<State> {
  readonly state: State;
  leave(consumer: Consumer): Awaitable<void>;
}

const running = new WeakMap<Live, Map<string, Shared<unknown>>>();

/** Equal live queries have one state and one follower between them, where the result cannot depend on who asks. */
export function share<State>(live: Live, topic: Topic<State>, consumer: Consumer): Share<State> {
  if (!live.isShareable) return new Shared(topic, consumer);
  const open = getOrCreate(running, live, () => new Map<string, Shared<unknown>>());
  const key = keyOf([consumer.maxScan, topic.query]);
  let shared = open.get(key) as Shared<State> | undefined;
  if (shared?.isJoinable) shared.join(consumer);
  else open.set(key, (shared = new Shared(topic, consumer, open, key)));
  return shared;
}

let tick: { isOver: boolean } | undefined;

/** One for all the topics that open in this tick. */
function currentTick(): { readonly isOver: boolean } {
  if (tick?.isOver === false) return tick;
  const started = { isOver: false };
  void endOfTick().then(() => (started.isOver = true));
  return (tick = started);
}

class Shared<State> implements Share<State> {
  readonly state: State;
  readonly #follower: Follower | undefined;
  /** Each consumer, and whether it may see the state yet. */
  readonly #consumers = new Map<Consumer, boolean>();
  readonly #openedIn: { readonly isOver: boolean };
  #hasPublished = false;
  #hasFailed = false;
  #isConnected = true;

  constructor(
    topic: Topic<State>,
    first: Consumer,
    private readonly open?: Map<string, Shared<unknown>>,
    private readonly key = '',
  ) {
    this.#consumers.set(first, true);
    const observer: Observer = {
      maxScan: first.maxScan,
      connected: (isConnected) => {
        this.#isConnected = isConnected;
        for (const consumer of this.#consumers.keys()) consumer.connected(isConnected);
      },
      reread: () => this.#consumers.forEach((_, consumer) => consumer.reread()),
      fail: (error) => {
        this.#hasFailed = true;
        for (const consumer of this.#consumers.keys()) consumer.fail(error);
      },
    };
    ({ state: this.state, follower: this.#follower } = topic.open(observer, (ids) => this.#publish(ids)));
    this.#openedIn = currentTick();
  }

  /** True in the tick in which it was opened. Its first read then holds every write that a new consumer can know of. */
  get #isFresh(): boolean {
    return !this.#openedIn.isOver;
  }

  get isJoinable(): boolean {
    return !this.#hasFailed && (this.#isFresh || this.#follower?.catchUp !== undefined);
  }

  /** A consumer that comes late must see the writes that it made before, which may still be on their way here. */
  join(consumer: Consumer): void {
    this.#consumers.set(consumer, false);
    if (!this.#isConnected) consumer.connected(false);
    const admit = (): void => {
      if (!this.#consumers.has(consumer)) return;
      this.#consumers.set(consumer, true);
      if (this.#hasPublished) consumer.changed([]);
    };
    if (this.#isFresh) queueMicrotask(admit);
    else void this.#follower?.catchUp?.().then(admit);
  }

  leave(consumer: Consumer): Awaitable<void> {
    if (!this.#consumers.delete(consumer) || this.#consumers.size > 0) return;
    if (this.open?.get(this.key) === this) this.open.delete(this.key);
    return this.#follower?.close();
  }

  #publish(ids: readonly string[]): void {
    this.#hasPublished = true;
    for (const [consumer, isAdmitted] of this.#consumers) if (isAdmitted) consumer.changed(ids);
  }
}
