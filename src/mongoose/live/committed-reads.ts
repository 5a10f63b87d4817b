import { answerAll, Batcher } from '../../async/batcher.js';
import type { Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import { clearInterval, now } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import type { Entry } from '../../query/dialect.js';
import { bounded, measureSilence, SILENCE } from '../connection/silence.js';
import { Ticket } from '../connection/cancel.js';
import { isPassing, toFault } from '../connection/faults.js';
import { serverLimit, type ReadOptions } from '../connection/remote.js';
import { idOf, type Session, type Timestamp } from '../connection/sdk.js';
import type { Store } from '../model/store.js';
import { findByKeys } from '../read/find.js';
import type { Feed } from './feed.js';
import { Patience } from './patience.js';

export interface Reading<T = Entry[]> {
  readonly result: T;
  /** The latest time that it can reflect. */
  readonly until: Timestamp;
}

type Lookups = Batcher<readonly unknown[], Reading<Map<string, Entry>>>;

const lookupsByFeed = new WeakMap<Feed, WeakMap<Store, Lookups>>();

/** Reads that are no older than any change that a feed has seen, and that end even though no deadline covers them. */
export class CommittedReads {
  readonly #patience: Patience;

  /** The server's work on a read stops with `call`. */
  constructor(
    private readonly store: Store,
    private readonly feed: Feed,
    private readonly call: Call,
  ) {
    this.#patience = new Patience(store.remote.link);
  }

  read<T>(work: (options: ReadOptions) => Promise<T>): Promise<Reading<T>> {
    return this.feed.readSlots.use(this.call, () => this.#readNow(work));
  }

  /** Reads by id go out together, whichever follower asks, so that a thousand joined records cost one query. */
  async lookUp(keys: readonly unknown[]): Promise<Reading> {
    const byStore = getOrCreate(lookupsByFeed, this.feed, () => new WeakMap<Store, Lookups>());
    const lookups = getOrCreate(byStore, this.store, () => makeLookups(this.store, this.feed));
    const { result, until } = await this.call.race(lookups.add(keys));
    // One id can have several stored forms.
    return { result: [...new Set(keys.map(idOf))].flatMap((id) => result.get(id) ?? []), until };
  }

  async #readNow<T>(work: (options: ReadOptions) => Promise<T>): Promise<Reading<T>> {
    const { link } = this.store.remote;
    await this.call.race(this.#patience.findLiveSocket());
    const [ticket, startedAt, { limit }] = [new Ticket(), now(), this.#patience];
    const session = link.client.startSession({ causalConsistency: true });
    session.advanceOperationTime(this.feed.time as Timestamp);
    const reading = work({ session, ticket, maxTimeMS: serverLimit(limit), isCommitted: true });
    let hasFailed = false;
    reading.catch(() => (hasFailed = true));
    try {
      const result = await this.#whileItProceeds(reading, ticket, limit);
      const until = session.operationTime as Timestamp;
      this.feed.advance(until);
      this.#patience.answeredIn(now() - startedAt);
      session.endSession().catch(ignore);
      return { result, until };
    } catch (error) {
      const fault = toFault(error, link.address, false);
      if (hasFailed && isPassing(fault)) link.abandon(session);
      if (hasFailed) session.endSession().catch(ignore);
      else void this.#stop(reading, ticket, session);
      if (fault instanceof Fault && fault.code === 'timeout') this.#patience.ranOut();
      throw fault;
    }
  }

  #whileItProceeds<T>(reading: Promise<T>, ticket: Ticket, limit: number): Promise<T> {
    return this.call.wait((resolve, reject) => {
      const check = (silence: number): void => {
        if (silence > limit) reject(this.store.remote.link.expired(limit));
      };
      const watchdog = measureSilence(check, () => ticket.progressAt);
      reading.then(resolve, reject);
      return () => clearInterval(watchdog);
    });
  }

  /** The session ends last, since the read needs it to close its cursor. */
  async #stop(reading: Promise<unknown>, ticket: Ticket, session: Session): Promise<void> {
    const { remote } = this.store;
    const settled = reading.catch(ignore);
    remote.cancel(ticket, settled);
    const late = (): Fault => remote.link.expired(SILENCE.suspect);
    await bounded(SILENCE.suspect, () => settled, late).catch(ignore);
    await remote.link.killSession(session);
    await session.endSession().catch(ignore);
  }
}

function makeLookups(store: Store, feed: Feed): Lookups {
  const reads = new CommittedReads(store, feed, feed.stream.call);
  return new Batcher(answerAll((keys) => reads.read((options) => findByKeys(store, keys.flat(), options))));
}
