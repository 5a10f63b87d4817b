import type { Call } from '../../async/call.js';
import type { Slots } from '../../async/slots.js';
import { Fault } from '../../base/fault.js';
import { clearInterval, now } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import type { Entry } from '../../query/dialect.js';
import { bounded, measureSilence, SILENCE } from '../connection/silence.js';
import { Ticket } from '../connection/cancel.js';
import { hasCode } from '../connection/error-codes.js';
import { driverErrorOf, isPassing, toFault } from '../connection/faults.js';
import { serverLimit, type ReadOptions } from '../connection/remote.js';
import type { Session, Timestamp } from '../connection/sdk.js';
import type { Store } from '../model/store.js';
import type { Change, Span } from './change.js';
import type { Clock } from './clock.js';
import { Patience } from './patience.js';

/**
 * The changes from some moment on. While a follower reads, it cannot know which records it is about to hold, so it keeps
 * its place here and goes through the rest afterwards. All share one log, and a part that none can reach is garbage.
 */
export interface Log {
  changes?: readonly Change[];
  rest?: Log;
}

/** What reads need of a feed. */
interface ReadPoint {
  readonly clock: Clock;
  readonly log: Log;
  readonly readSlots: Slots;
}

export interface Reading<T = Entry[]> {
  readonly result: T;
  readonly span: Span;
  /** The changes that the feed has given since the read was sent. */
  readonly log: Log;
}

type Work<T> = (options: ReadOptions) => Promise<T>;

/**
 * Reads that are as of a given time, or else no older than any change that a feed has seen. They end even though no
 * deadline covers them.
 */
export class CommittedReads {
  readonly #patience: Patience;

  /** The server's work on a read stops with `call`. */
  constructor(
    private readonly store: Store,
    private readonly feed: ReadPoint,
    private readonly call: Call,
  ) {
    this.#patience = new Patience(store.remote.link);
  }

  read<T>(work: Work<T>, asOf?: Timestamp): Promise<Reading<T>> {
    return this.feed.readSlots.use(this.call, () => this.readNow(work, this.call, asOf));
  }

  /** For the feed's own reads, which every follower is waiting for. */
  async readNow<T>(work: Work<T>, call: Call, asOf?: Timestamp): Promise<Reading<T>> {
    // A scan that is no snapshot can meet half a transaction. But through a router, a snapshot can have one whose
    // events come after the read's own time, and older events would then undo it for a moment.
    const snapshot = asOf ?? (this.feed.clock.isSharded ? undefined : 'latest');
    try {
      return await this.#send(work, call, snapshot);
    } catch (error) {
      if (!snapshot || !hasCode(driverErrorOf(error), 'noSnapshot')) throw error;
      return this.#send(work, call, undefined);
    }
  }

  async #send<T>(work: Work<T>, call: Call, snapshot: ReadOptions['snapshot']): Promise<Reading<T>> {
    const asOf = snapshot === 'latest' ? undefined : snapshot;
    const { link } = this.store.remote;
    await call.race(this.#patience.findLiveSocket());
    const [ticket, startedAt, { limit }] = [new Ticket(), now(), this.#patience];
    const { clock, log } = this.feed;
    const [session, from] = [clock.startSession(asOf ? undefined : clock.seen), asOf ?? (clock.seen as Timestamp)];
    const reading = work({ session, ticket, maxTimeMS: serverLimit(limit), isCommitted: true, snapshot });
    let hasFailed = false;
    reading.catch(() => (hasFailed = true));
    try {
      const result = await this.#whileItProceeds(reading, ticket, limit, call);
      const until = (asOf ?? session.operationTime) as Timestamp;
      clock.learnFrom(session);
      clock.advance(until);
      this.#patience.answeredIn(now() - startedAt);
      session.endSession().catch(ignore);
      return { result, span: { from, until }, log };
    } catch (error) {
      const fault = toFault(error, link.address, false);
      if (hasFailed && isPassing(fault)) link.abandon(session);
      if (hasFailed) session.endSession().catch(ignore);
      else void this.#stop(reading, ticket, session);
      if (fault instanceof Fault && fault.code === 'timeout') this.#patience.ranOut();
      throw fault;
    }
  }

  #whileItProceeds<T>(reading: Promise<T>, ticket: Ticket, limit: number, call: Call): Promise<T> {
    return call.wait((resolve, reject) => {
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
