import type { mongo } from 'mongoose';
import { Call, standalone } from '../../async/call.js';
import { pause } from '../../async/retry.js';
import { Fault, RELEASED } from '../../base/fault.js';
import { afterIo, clearInterval, now } from '../../base/timers.js';
import { ignore, type Awaitable } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { hasCode } from '../connection/error-codes.js';
import { connectionClosed, driverErrorOf, isPassing, toFault } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import { hostsOf, type Timestamp } from '../connection/sdk.js';
import { measureSilence, SILENCE } from '../connection/silence.js';
import type { Store } from '../model/store.js';
import { ChangeCursor, toTimestamp, type Origin, type Reply } from './change-cursor.js';
import { changesOf, type Change } from './change.js';
import type { Clock } from './clock.js';
import { Patience } from './patience.js';
import { Stragglers } from './stragglers.js';
import { Transactions, type Portion } from './transactions.js';

interface StreamEvents {
  /** The server is being asked for every change after `time`. It may yet refuse. */
  starting(time: Timestamp): void;
  /** Every change after `time` will follow, and none is known from before. What was read earlier must be read again. */
  started(time: Timestamp): void;
  /** The stream waits for this before it gives the changes. If it fails, they are asked for again. */
  complete(changes: readonly Change[], call: Call): Awaitable<void>;
  /** Every change from before `passed` has now been given. An idle stream gets an empty reply every second. */
  answered(changes: readonly Change[], passed: Timestamp | undefined): void;
  /** False while changes may be missing: the stream is broken, silent, or answers and is far behind. */
  connected(isConnected: boolean, isAnswering?: boolean): void;
  failed(error: unknown): void;
  /** For a reader that goes at its own pace, and takes transactions in parts. No cursor is open while it has no room. */
  readonly pace?: { isFull(): boolean; whenEmptier(call: Call): Promise<void> };
}

const MAX_FRUITLESS_RESTARTS = 5;
const FULL_BATCH = 10_000;
const QUICK_REPLY = 1000;
const CLOSING = standalone(2000, 'the change stream was not closed');

/** The change stream of one collection, kept going through outages until it is closed or cannot be mended. */
export class ChangeStream {
  /** From where it would go on. `undefined` until the server has accepted a start, and again once the history is lost. */
  origin: Origin | undefined;
  readonly call = new Call();
  /** It may hold events from before `origin`. */
  readonly transactions: Transactions;
  #batchSize = FULL_BATCH;
  #failures = 0;
  #fruitlessRestarts = 0;
  #answeredAt = now();
  #askedAt = now();
  /** Lasts as long as the present cursor is read. */
  #attempt: Call | undefined;
  #closing: Promise<void> | undefined;
  readonly #link: Link;
  readonly #patience: Patience;
  readonly #stragglers: Stragglers;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    private readonly events: StreamEvents,
  ) {
    this.#link = store.remote.link;
    this.#patience = new Patience(this.#link);
    this.#stragglers = new Stragglers(clock, this.#link);
    this.transactions = new Transactions(clock, store.subject);
    void this.#run();
  }

  async close(): Promise<void> {
    this.call.stop(RELEASED);
    // Time for the loop to notice, and to start to close its cursor.
    await afterIo();
    await Call.run(CLOSING, 'close', undefined, () => this.#closing).catch(ignore);
  }

  async #run(): Promise<void> {
    const stopListening = this.#link.onDisconnected(() => this.events.connected(false));
    const watchdog = measureSilence(
      (silence) => this.#checkSilence(silence),
      () => this.#askedAt,
    );
    let uncount = ignore;
    try {
      await this.#link.whenConnected(this.call);
      uncount = countStream(this.#link.client);
      for (;;) await this.#follow().catch((error: unknown) => this.#recover(error));
    } catch (error) {
      if (!this.call.stopped) this.events.failed(error);
    } finally {
      stopListening();
      clearInterval(watchdog);
      uncount();
    }
  }

  /** Throws what trying again cannot mend. */
  async #recover(error: unknown): Promise<void> {
    this.call.check();
    if (this.#link.isClosed) throw connectionClosed(this.#link.address, { cause: error });
    const fault = toFault(error, this.#link.address, false);
    if (!isPassing(fault)) {
      const isUnresumable = hasCode(driverErrorOf(fault), 'unresumable');
      const isUnknown = fault instanceof Fault && fault.code === 'internal';
      if (!(isUnresumable || isUnknown) || ++this.#fruitlessRestarts > MAX_FRUITLESS_RESTARTS) throw fault;
      if (isUnresumable) this.origin = undefined;
    }
    this.events.connected(false);
    await pause(this.call, 'outage', this.#failures++);
  }

  /** A connection that stalls gives no error. */
  #checkSilence(silence: number): void {
    // By the clock, since a result goes stale whoever is slow.
    if (now() - this.#answeredAt > SILENCE.suspect) this.events.connected(false);
    if (this.#link.isClosed) this.#attempt?.stop(connectionClosed(this.#link.address));
    if (this.#attempt?.stopped !== false || silence < this.#patience.limit) return;
    this.#attempt.stop(this.#link.expired(this.#patience.limit));
    this.#patience.ranOut();
    // The reply may have been too large for the link.
    this.#batchSize = Math.ceil(this.#batchSize / 100);
  }

  /** Reads one cursor. Returns when it is time for a new one. */
  async #follow(): Promise<void> {
    if (this.events.pace?.isFull()) {
      await this.events.pace.whenEmptier(this.call);
      this.#answeredAt = this.#askedAt = now();
    }
    await this.call.race(this.#patience.findLiveSocket());
    const start = this.origin ? undefined : await this.call.race(this.clock.now());
    if (start) this.transactions.forget();
    const origin = this.origin ?? { startAtOperationTime: toTimestamp(this.store, start as Timestamp, 1) };
    const attempt = (this.#attempt = new Call());
    const accept = async (reply: Reply): Promise<void> => {
      const portion: Portion = this.events.pace ? reply : this.transactions.portionOf(reply);
      const changes = changesOf(portion.events);
      const completing = this.events.complete(changes, attempt);
      if (completing) await completing;
      if (attempt.stopped || this.call.stopped) return;
      const isFirst = this.origin === undefined;
      this.origin = reply.token ? { resumeAfter: reply.token } : { ...(this.origin ?? origin) };
      portion.commit?.();
      if (start && isFirst) this.events.started(start);
      this.events.answered(changes, portion.passed);
      this.#reportDelay(reply);
    };
    // With nothing held, an empty reply is accepted at once, and so before the next one.
    const onOpen = (reply: Reply): void => {
      if (!this.transactions.isHolding) void accept(reply);
    };
    const cursor = new ChangeCursor(this.store, this.clock, origin, this.#batchSize, onOpen);
    if (start) this.events.starting(start);
    try {
      await this.call.race(attempt.race(this.#read(cursor, attempt, accept)));
    } finally {
      attempt.stop(undefined);
      this.#closing = cursor.close();
    }
  }

  async #read(cursor: ChangeCursor, attempt: Call, accept: (reply: Reply) => Promise<void>): Promise<void> {
    for (const size = this.#batchSize; size === this.#batchSize && !attempt.stopped && !this.events.pace?.isFull();) {
      const askedAt = (this.#askedAt = now());
      const reply = await cursor.read();
      if (attempt.stopped) return;
      // The collection has been dropped or renamed.
      if (reply.events.at(-1)?.operationType === 'invalidate') return (this.origin = undefined);
      await accept(reply);
      this.#adapt(reply.events.length, now() - askedAt);
      // Consumers go first, and the next request after them.
      if (reply.events.length > 0) await afterIo();
    }
  }

  /** After a reply has been given up, batches grow again as far as the link allows. */
  #adapt(count: number, duration: number): void {
    this.#failures = this.#fruitlessRestarts = 0;
    this.#patience.answeredIn(duration);
    if (count === 0) this.#batchSize = FULL_BATCH;
    else if (count === this.#batchSize && duration < QUICK_REPLY) this.#batchSize = Math.min(count * 4, FULL_BATCH);
  }

  #reportDelay({ events, answeredAt, passed }: Reply): void {
    this.#answeredAt = now();
    const last = events.at(-1);
    const backlog = last && answeredAt ? (answeredAt.t - last.clusterTime.t) * 1000 : 0;
    const waiting = this.clock.isSharded ? this.#stragglers.check(passed) : 0;
    this.events.connected(Math.max(backlog, waiting) <= SILENCE.suspect, true);
  }
}

const WARN_AT = 0.8;
const streamCounts = new WeakMap<mongo.MongoClient, number>();

/**
 * Counts a change stream against the pool of its client, which all `useDb` connections share. Each stream holds a
 * connection while it waits, so with a full pool every other call queues for seconds. Returns the way to uncount it.
 */
function countStream(client: mongo.MongoClient): () => void {
  const add = (change: number): void => void streamCounts.set(client, (streamCounts.get(client) ?? 0) + change);
  add(1);
  const count = streamCounts.get(client) ?? 0;
  const { maxPoolSize } = client.options;
  if (maxPoolSize > 0 && count >= Math.floor(maxPoolSize * WARN_AT)) {
    warnOnce(
      'LIVEREPO_POOL_SIZE',
      `MongoDB at ${hostsOf(client)}, with a pool of ${maxPoolSize}`,
      `live queries hold ${count} of its connections, one for each collection that they follow. ` +
        'Once they hold all, other calls wait for seconds. Raise "maxPoolSize" well above the number of such collections',
    );
  }
  return () => add(-1);
}
