import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { ignore, type Fields } from '../../base/values.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { cursorOf, timeOfToken, type ResumeToken, type StreamCursor } from '../connection/client-internals.js';
import { DECODING } from '../connection/remote.js';
import { idOf, type Session, type Timestamp } from '../connection/sdk.js';
import { bounded, SILENCE } from '../connection/silence.js';
import { entryOf } from '../model/ids.js';
import type { Store } from '../model/store.js';

/** The state of one document, as it was at some moment from `since` to `until`. */
export interface DocumentEvent extends Identity {
  /** `undefined` if it did not exist. */
  readonly entry: Entry | undefined;
  readonly since: Timestamp;
  readonly until: Timestamp;
  /** An update carries no document, so the server looks it up when it sends the event. */
  readonly isLookup: boolean;
}

interface ServerEvent {
  readonly _id: ResumeToken;
  readonly operationType: string;
  readonly clusterTime: Timestamp;
  readonly documentKey?: { readonly _id: unknown };
  readonly fullDocument?: Fields | null;
}

/** Leaves out what `ServerEvent` does not have. */
const PIPELINE = [{ $project: { updateDescription: 0, ns: 0, wallTime: 0, lsid: 0, txnNumber: 0 } }];

/** The last event of each document in one reply. Taking them together keeps a small transaction whole, and merges a burst. */
export function latestOfEach(events: readonly ServerEvent[], answeredAt?: Timestamp): Map<string, DocumentEvent> {
  const latest = new Map<string, DocumentEvent>();
  for (const { operationType, clusterTime: since, documentKey, fullDocument } of events) {
    if (!documentKey) continue;
    const isLookup = operationType === 'update';
    const entry = fullDocument ? entryOf(fullDocument) : undefined;
    const id = entry?.id ?? idOf(documentKey._id);
    latest.set(id, { id, key: documentKey._id, entry, since, until: (isLookup && answeredAt) || since, isLookup });
  }
  return latest;
}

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
    const { link, collection } = this.store.remote;
    const patiently = (step: () => Promise<unknown>): Promise<unknown> =>
      bounded(SILENCE.suspect, step, () => link.expired(SILENCE.suspect)).catch(ignore);
    await patiently(() => Promise.resolve(this.#named));
    // The driver does not tell whether its own attempt has worked, and not every server lets a session be killed.
    const { id } = this.#cursor;
    const kill = (): Promise<boolean> => link.killCursor(collection.collectionName, id, this.#session);
    const isGone = id && !this.#cursor.closed && !link.isClosed && (await patiently(kill));
    await patiently(() => this.#stream.close());
    if (!isGone) await link.killSession(this.#session);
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
