import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { ignore, type Fields } from '../../base/values.js';
import { cursorOf, timeOfToken, type ResumeToken, type StreamCursor } from '../connection/client-internals.js';
import { DECODING } from '../connection/remote.js';
import type { Session, Timestamp } from '../connection/sdk.js';
import { bounded, SILENCE } from '../connection/silence.js';
import type { Store } from '../model/store.js';
import { abridgeDocument, abridgeFields, unlessSmall, type Abridged } from './abridged.js';
import type { Clock } from './clock.js';
import type { UpdateDescription } from './edits.js';

export interface ServerEvent {
  readonly _id: ResumeToken;
  readonly operationType: string;
  readonly clusterTime: Timestamp;
  readonly documentKey?: Fields;
  /** For an insert or a replacement. */
  readonly document?: Abridged;
  readonly update?: UpdateDescription;
  /** What names the transaction that it is part of. */
  readonly transaction?: readonly unknown[];
}

/** How long a router may hold an idle request, in milliseconds. It hears from an idle shard no sooner than that. */
export const ROUTER_WAIT = 250;

/**
 * The same for every query. A `$match` on the document would lose the records that leave a filter, and a stream cannot
 * always be resumed under another one.
 */
const PIPELINE = [
  {
    $project: {
      ...{ operationType: 1, clusterTime: 1, documentKey: 1 },
      document: abridgeDocument('$fullDocument'),
      update: unlessSmall('$updateDescription', {
        updatedFields: abridgeFields('$updateDescription.updatedFields'),
        removedFields: '$updateDescription.removedFields',
        truncatedArrays: '$updateDescription.truncatedArrays',
        disambiguatedPaths: '$updateDescription.disambiguatedPaths',
      }),
      // A router runs some single writes as transactions of its own, which only the inner two tell apart.
      transaction: { $cond: ['$lsid', ['$lsid.id', '$lsid.txnUUID', '$lsid.txnNumber', '$txnNumber'], '$$REMOVE'] },
    },
  },
];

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
  /** It ends with an event of a transaction, and may have had no room for the rest. */
  readonly mayGoOn: boolean;
}

/** The server ends a reply when the next event would take it past 16 MB. */
const MAY_BE_FULL = 8 * 2 ** 20;

export function toTimestamp({ model }: Store, time: { t: number; i: number }, later = 0): Timestamp {
  return new model.base.mongo.Timestamp({ t: time.t, i: time.i + later });
}

/** One cursor on the server for the changes of a collection, read a reply at a time. It does not outlast an error. */
export class ChangeCursor {
  /** Settles once the server has named the cursor, or has failed to. */
  #named: Promise<unknown> | undefined;
  #answeredAt: Timestamp | undefined;
  readonly #opened: Promise<void>;
  readonly #session: Session;
  readonly #stream: mongo.ChangeStream;
  readonly #cursor: StreamCursor<ServerEvent>;

  /** `onOpen` gets the first reply if that is empty, since `read` then waits for a second one, which takes a second. */
  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    origin: Origin,
    private readonly batchSize: number,
    onOpen: (reply: Reply) => void,
  ) {
    const { collection, link } = store.remote;
    this.#session = link.client.startSession();
    this.#stream = collection.watch(PIPELINE, {
      ...origin,
      ...DECODING,
      // For `disambiguatedPaths`. The Stable API lacks it.
      ...(!link.client.serverApi?.strict && { showExpandedEvents: true }),
      ...(clock.isSharded && { maxAwaitTimeMS: ROUTER_WAIT }),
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
    this.clock.learnFrom(this.#session);
    const [last, { postBatchResumeToken }] = [events.at(-1), this.#cursor];
    const scanned = timeOfToken(postBatchResumeToken);
    const reached = scanned ? toTimestamp(this.store, scanned) : (last?.clusterTime ?? answeredAt);
    // An event with that very time may yet come: after a full reply, from another shard, or if the stream starts there.
    const isOver = !last && !this.clock.isSharded && reached && this.#answeredAt?.greaterThanOrEqual(reached);
    const passed = isOver ? toTimestamp(this.store, reached, 1) : reached;
    this.#answeredAt = answeredAt;
    const mayGoOn = last?.transaction !== undefined && this.#mayBeFull(events);
    return { events, answeredAt, token: last?._id ?? postBatchResumeToken, passed, mayGoOn };
  }

  #mayBeFull(events: readonly ServerEvent[]): boolean {
    const { BSON } = this.store.model.base.mongo;
    return events.length >= this.batchSize || BSON.calculateObjectSize({ events }) > MAY_BE_FULL;
  }
}
