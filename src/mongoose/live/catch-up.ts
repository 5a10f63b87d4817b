import { answerAll, Batcher } from '../../async/batcher.js';
import { AGAIN, retry } from '../../async/retry.js';
import { endOfTick } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import { timeOfToken, type ResumeToken } from '../connection/client-internals.js';
import { hasCode } from '../connection/error-codes.js';
import { driverErrorOf, warnIfRefused } from '../connection/faults.js';
import type { Timestamp } from '../connection/sdk.js';
import { SILENCE } from '../connection/silence.js';
import type { Store } from '../model/store.js';
import { toTimestamp, type Origin } from './change-cursor.js';
import type { ChangeStream } from './change-stream.js';
import type { Clock } from './clock.js';

interface FirstReply {
  readonly id: bigint;
  readonly firstBatch: readonly { readonly clusterTime: Timestamp }[];
  readonly postBatchResumeToken?: ResumeToken;
}

const SECOND_STREAM = [
  'a second change stream',
  'a live query that joins an equal one may wait a second. Check the limit on change streams',
] as const;

/** How far the followers have been brought. */
interface Progress {
  /** Every change from before this time has been given. */
  readonly passed: Timestamp | undefined;
  /** There is none to give from before this later time either. */
  skipTo(time: Timestamp): void;
}

/**
 * Finds out when a change stream has given every write that was acknowledged before now.
 *
 * The stream itself would take up to a second to say that nothing has happened, since the server holds an idle request
 * for that long. The first request of a new stream is answered at once, so one is opened from the same place to look.
 * The first reply of a router is always empty, so there it waits for the stream itself, whose requests are short.
 */
export class CatchUp {
  #onReply = ignore;
  #running: Promise<void> | undefined;
  readonly #rounds = new Batcher<void, void>(
    answerAll(() => (this.#running = this.#round())),
    () => Promise.allSettled([this.#running, endOfTick()]),
  );

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    private readonly stream: ChangeStream,
    private readonly progress: Progress,
  ) {}

  /** Callers share a round if it has yet to ask for the time. It rejects only when the stream is closed. */
  request(): Promise<void> {
    return this.#rounds.add();
  }

  /** The stream has given a reply. */
  answered(): void {
    this.#onReply();
  }

  async #round(): Promise<void> {
    const { stream, store, progress } = this;
    const { link } = store.remote;
    while (!stream.origin) await this.#nextReply();
    const time = await retry(stream.call, 'outage', () =>
      stream.call.race(this.clock.now()).catch((error: unknown) => link.warnIfHelloRefused(error) ?? AGAIN),
    );
    let mayLook = !this.clock.isSharded;
    const giveUpLooking = (error: unknown): boolean => {
      if (!hasCode(driverErrorOf(error), 'unresumable')) warnIfRefused(error, link.address, ...SECOND_STREAM);
      return (mayLook = false);
    };
    while (!progress.passed?.greaterThan(time)) {
      const origin: Origin | undefined = stream.origin;
      const canTell = origin && mayLook && !stream.transactions.isHolding;
      const isQuiet = canTell && (await stream.call.race(this.#isQuiet(origin, time).catch(giveUpLooking)));
      if (isQuiet) progress.skipTo(toTimestamp(store, time, 1));
      else if (stream.origin === origin) await this.#nextReply();
    }
  }

  #nextReply(): Promise<void> {
    return this.stream.call.wait((resolve) => void (this.#onReply = resolve));
  }

  /** Whether the collection has no change after `origin`, up to and including `time`. */
  async #isQuiet(origin: Origin, time: Timestamp): Promise<boolean> {
    const { link, collection } = this.store.remote;
    const session = link.client.startSession({ causalConsistency: false });
    const command = {
      aggregate: collection.collectionName,
      pipeline: [{ $changeStream: origin }, { $project: { clusterTime: 1 } }],
      cursor: { batchSize: 1 },
      readConcern: { level: 'majority', afterClusterTime: time },
      maxTimeMS: SILENCE.giveUp,
    };
    const opening = link.command(command, { session, useBigInt64: true }).then(({ cursor }) => cursor as FirstReply);
    opening
      .then(({ id }) => id === 0n || link.killCursor(collection.collectionName, id, session), ignore)
      .then((isGone) => isGone || link.abandon(session))
      .finally(() => session.endSession())
      .catch(ignore);
    const { firstBatch, postBatchResumeToken } = await opening;
    if (firstBatch[0]) return firstBatch[0].clusterTime.greaterThan(time);
    const scanned = timeOfToken(postBatchResumeToken);
    return !scanned || toTimestamp(this.store, scanned).greaterThanOrEqual(time);
  }
}
