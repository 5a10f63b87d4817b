import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { ignore } from '../../base/values.js';
import { bounded } from '../connection/bounded.js';
import { cursorOf, timeOfToken, type ResumeToken, type StreamCursor } from '../connection/client-internals.js';
import { DECODING } from '../connection/remote.js';
import type { Session, Timestamp } from '../connection/sdk.js';
import { SILENCE } from '../connection/silence.js';
import type { Store } from '../model/store.js';
import { PIPELINE, type ServerEvent } from './events.js';

/** Where a change stream starts. */
export type Origin = { readonly resumeAfter: ResumeToken } | { readonly startAtOperationTime: Timestamp };

export interface Reply {
  readonly events: readonly ServerEvent[];
  /** The cluster's time when the server answered. */
  readonly answeredAt: Timestamp | undefined;
  /** From where a new stream would go on. */
  readonly token: ResumeToken | undefined;
  /** Every event from before this time has been sent. */
  readonly passed: Timestamp | undefined;
}

export function toTimestamp({ model }: Store, time: { t: number; i: number }, later = 0): Timestamp {
  return new model.base.mongo.Timestamp({ t: time.t, i: time.i + later });
}

/** One cursor on the server for the changes of a collection, read a reply at a time. It does not outlast an error. */
export class ChangeCursor {
  /** Settles once the server has named the cursor, or has failed to. */
  #named: Promise<unknown> | undefined;
  readonly #opened: Promise<void>;
  readonly #session: Session;
  readonly #stream: mongo.ChangeStream;
  readonly #cursor: StreamCursor<ServerEvent>;

  /** `onOpen` gets the first reply if that is empty, since `read` then waits for a second one, which takes a second. */
  constructor(
    private readonly store: Store,
    origin: Origin,
    batchSize: number,
    onOpen: (reply: Reply) => void,
  ) {
    const { collection, link } = store.remote;
    this.#session = link.client.startSession();
    this.#stream = collection.watch(PIPELINE, {
      ...origin,
      ...DECODING,
      fullDocument: 'updateLookup',
      session: this.#session,
      readPreference: 'primary',
      // The server refuses any other level, which the connection may have as its default.
      readConcern: { level: 'majority' },
      batchSize,
    });
    this.#cursor = cursorOf(this.#stream);
    this.#opened = new Promise((resolve) => {
      this.#stream.once('resumeTokenChanged', () => {
        onOpen(this.#replyOf([]));
        resolve();
      });
    });
  }

  async read(): Promise<Reply> {
    // A cursor that the client has closed gives `null` at once, and a loop over it would block the process.
    if (this.#cursor.closed) throw new Fault('unavailable', 'the change stream has been closed');
    const reading = this.#cursor.tryNext();
    this.#named ??= Promise.race([this.#opened, reading.catch(ignore)]);
    const first = await reading;
    return this.#replyOf(first ? [first, ...this.#cursor.readBufferedDocuments()] : []);
  }

  /** Never fails. A cursor that is closed before the server has named it would stay open there, so it waits for that. */
  async close(): Promise<void> {
    const { link } = this.store.remote;
    const patiently = (step: () => Promise<unknown>): Promise<unknown> =>
      bounded(SILENCE.suspect, step, () => link.expired(SILENCE.suspect)).catch(ignore);
    await patiently(() => Promise.resolve(this.#named));
    await patiently(() => this.#stream.close());
    await link.killSession(this.#session);
    await this.#session.endSession().catch(ignore);
  }

  #replyOf(events: readonly ServerEvent[]): Reply {
    const answeredAt = this.#session.operationTime;
    const last = events.at(-1);
    if (last) return { events, answeredAt, token: last._id, passed: last.clusterTime };
    const token = this.#cursor.postBatchResumeToken;
    const time = timeOfToken(token);
    return { events, answeredAt, token, passed: time && toTimestamp(this.store, time) };
  }
}
