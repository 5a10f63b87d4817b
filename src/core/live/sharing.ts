import { getOrCreate, isBson, type Awaitable, type Fields } from '../../base/values.js';
import { endOfTick, queueMicrotask } from '../../base/timers.js';
import type { Driver, Follower, Live, Observer } from '../../driver/driver.js';
import { Window } from '../../driver/window.js';
import type { Aggregation } from '../../query/aggregation.js';
import { NEVER, type Criteria } from '../../query/criteria.js';
import type { Limits } from '../aggregates/prepare.js';
import { Tally } from '../aggregates/tally.js';
import { isEmpty } from '../relations/load.js';

/** Something that a driver keeps up to date: the window of a query, or the tally of an aggregate. */
export interface Topic<State> {
  /** The same text for topics that would hold the same state. */
  readonly key: string;
  open(observer: Observer, onPublish: (changedIds: readonly string[]) => void): { state: State; follower?: Follower };
}

export function windowOf({ model, live }: Driver, criteria: Criteria): Topic<Window> {
  return {
    key: keyOf(criteria),
    open(observer, onPublish) {
      const window = new Window(criteria, model.dialect, onPublish);
      return isEmpty(criteria) ? alwaysEmpty(window) : { state: window, follower: live.follow(window, observer) };
    },
  };
}

export function tallyOf({ aggregates, live }: Driver, aggregation: Aggregation, limits: Limits): Topic<Tally> {
  return {
    key: keyOf([aggregation, limits]),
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

/** JSON alone would make a date or an ObjectId look like its text. */
export function keyOf(query: unknown): string {
  return JSON.stringify(query, function (this: Fields, name, json: unknown) {
    const value = this[name];
    if (typeof value === 'bigint') return { bigint: `${value}` };
    if (typeof value === 'function') return true;
    if (value instanceof Date) return { date: json };
    return isBson(value) ? { [value._bsontype]: JSON.stringify(json) } : json;
  });
}

export interface Consumer extends Observer {
  /** The first call means that there is a whole state to read, whatever its ids are. */
  changed(ids: readonly string[]): void;
}

interface Share<State> {
  readonly state: State;
  leave(): Awaitable<void>;
}

const running = new WeakMap<Live, Map<string, Shared<unknown>>>();

/** Equal live queries have one state and one follower between them, where the result cannot depend on who asks. */
export function share<State>(live: Live, topic: Topic<State>, consumer: Consumer): Share<State> {
  const open = live.isShareable ? getOrCreate(running, live, () => new Map<string, Shared<unknown>>()) : undefined;
  const key = `${consumer.maxScan} ${topic.key}`;
  let shared = open?.get(key) as Shared<State> | undefined;
  if (shared?.isJoinable) shared.join(consumer);
  else {
    shared = new Shared(topic, consumer, () => open?.get(key) === shared && open?.delete(key));
    open?.set(key, shared);
  }
  return { state: shared.state, leave: shared.leave.bind(shared, consumer) };
}

class Shared<State> {
  readonly state: State;
  readonly #follower: Follower | undefined;
  /** Each consumer, and whether it may see the state yet. */
  readonly #consumers = new Map<Consumer, boolean>();
  /** True in the tick in which it was opened. Its first read then holds every write that a new consumer can know of. */
  #isFresh = true;
  #hasPublished = false;
  #hasFailed = false;
  #isConnected = true;

  constructor(
    topic: Topic<State>,
    first: Consumer,
    private readonly forget: () => void,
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
    void endOfTick().then(() => (this.#isFresh = false));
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
    this.forget();
    return this.#follower?.close();
  }

  #publish(ids: readonly string[]): void {
    this.#hasPublished = true;
    for (const [consumer, isAdmitted] of this.#consumers) if (isAdmitted) consumer.changed(ids);
  }
}
