import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { afterIo } from '../../base/timers.js';
import type { Fields } from '../../base/values.js';
import type { Ticket } from '../connection/cancel.js';
import { onlyServer, serversOf } from '../connection/client-internals.js';
import { isPassing, toFault } from '../connection/faults.js';
import { DECODING, type Remote } from '../connection/remote.js';
import type { Session } from '../connection/sdk.js';
import { hangUp, Pending, type DocumentCursor, type FindRequest } from './document-cursor.js';

/** How many documents to ask for next, given the last batch, or none at the start. */
export type BatchSizer = (last: readonly Fields[]) => number;

/** `undefined` where the fast path cannot keep what the ordinary one promises. */
export function openFast(remote: Remote, request: FindRequest, sizeAfter: BatchSizer): DocumentCursor | undefined {
  const clauses = clausesOf(remote, request.options);
  const { link } = remote;
  const server = clauses && (link.hasNoRouter ? 'primary' : oneRouter(link.client));
  if (!server) return undefined;
  request.ticket?.proceed();
  return new CommandCursor(remote, request, clauses, sizeAfter, server);
}

/** One of the nearest routers, as the driver would choose. There is none to choose behind a load balancer. */
function oneRouter(client: mongo.MongoClient): mongo.ReadPreference | undefined {
  const routers = [...serversOf(client).values()].filter(({ type }) => type === 'Mongos');
  const slowest = Math.min(...routers.map(({ roundTripTime }) => roundTripTime)) + client.options.localThresholdMS;
  const near = routers.filter(({ roundTripTime }) => roundTripTime <= slowest);
  const chosen = near[Math.floor(Math.random() * near.length)];
  return chosen && onlyServer(client, chosen.address, 'primary');
}

/**
 * The fast path for large reads: the `find` and `getMore` commands themselves. The driver's cursor decodes each
 * document on its own, which takes more than twice as long as decoding a whole reply.
 *
 * It serves only reads from the primary, outside a transaction. All its commands go to `server`, which is the primary or
 * one router, since only that holds the cursor. It does not retry: the caller goes on with the ordinary cursor.
 */
class CommandCursor implements DocumentCursor {
  #id: unknown;
  #isExhausted = false;
  #isClosed = false;
  #hasFailed = false;
  #ahead: Promise<Fields[]> | undefined;
  readonly #pending: Pending;
  readonly #session: Session;
  readonly #collection: mongo.Collection<Fields>;

  constructor(
    private readonly remote: Remote,
    private readonly request: FindRequest,
    private readonly clauses: Fields,
    private readonly sizeAfter: BatchSizer,
    private readonly server: mongo.ReadPreferenceLike,
  ) {
    this.#collection = remote.collection;
    this.#pending = new Pending(remote, request.ticket);
    this.#session = request.options.session ?? remote.link.client.startSession({ causalConsistency: false });
  }

  async read(): Promise<Fields[] | undefined> {
    const reading = this.#ahead ?? this.#fetch([]);
    this.#ahead = undefined;
    const batch = await reading;
    if (!batch || this.#isExhausted || this.#isClosed) return batch;
    // The server works on the next batch while the caller works on this one. The pause lets the request go out.
    this.#ahead = this.#fetch(batch);
    await afterIo();
    return batch;
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#pending.end(() => this.#release());
  }

  async #release(): Promise<void> {
    if (this.#id !== undefined && !this.#isExhausted) {
      this.#isExhausted = true;
      const isKilled = await this.remote.link.killCursor(
        this.#collection.collectionName,
        this.#id,
        this.#session,
        this.server,
      );
      this.#hasFailed ||= !isKilled;
    }
    if (this.request.options.session) return;
    if (this.#hasFailed) this.remote.link.abandon(this.#session);
    await this.#session.endSession();
  }

  #fetch(last: readonly Fields[]): Promise<Fields[]> | undefined {
    if (this.#isExhausted) return undefined;
    const { collectionName } = this.#collection;
    const [{ comment }, batchSize] = [this.clauses, this.sizeAfter(last)];
    const command =
      this.#id === undefined
        ? { find: collectionName, filter: this.request.filter, ...this.clauses, batchSize }
        : { getMore: this.#id, collection: collectionName, batchSize, ...(comment !== undefined && { comment }) };
    const sending = this.#send(command);
    sending.catch(() => (this.#hasFailed = true));
    return this.#pending.track(sending);
  }

  async #send(command: Fields): Promise<Fields[]> {
    const { cursor } = await sendCommand(this.remote, command, this.request.ticket, this.#session, this.server);
    // A small id is decoded as a number, and the server wants it back as a 64-bit integer.
    this.#id = typeof cursor.id === 'number' ? BigInt(cursor.id) : cursor.id;
    this.#isExhausted = String(cursor.id) === '0';
    return cursor.firstBatch ?? cursor.nextBatch ?? [];
  }
}

interface CursorReply {
  readonly cursor: { readonly id: unknown; readonly firstBatch?: Fields[]; readonly nextBatch?: Fields[] };
}

/** The options that mean the same as fields of the command. */
const CLAUSES = new Set(['sort', 'projection', 'skip', 'limit', 'maxTimeMS', 'collation', 'comment']);
const READ_APART = new Set(['session', 'readPreference', 'readConcern', ...Object.keys(DECODING)]);

/** The driver's options as fields of a `find` command. `undefined` if only the driver's own cursor can honour them. */
export function clausesOf({ collection }: Remote, options: mongo.FindOptions): Fields | undefined {
  const { session, readPreference = collection.readPreference, readConcern = collection.readConcern } = options;
  const mode = typeof readPreference === 'object' ? readPreference.mode : (readPreference ?? 'primary');
  if (session?.inTransaction() || mode !== 'primary' || collection.timeoutMS !== undefined) return undefined;
  const clauses: Fields = {};
  for (const name in options) {
    if (CLAUSES.has(name)) clauses[name] = (options as Fields)[name];
    else if (!READ_APART.has(name)) return undefined;
  }
  const concern = typeof readConcern === 'object' ? { ...readConcern } : { level: readConcern };
  if (concern.level) clauses.readConcern = concern;
  return clauses;
}

/** Sends a `find` or a `getMore` to the primary. Unlike its own cursor, the driver does not retry it. */
export function sendCommand(
  remote: Remote,
  command: Fields,
  ticket?: Ticket,
  session?: Session,
  readPreference: mongo.ReadPreferenceLike = 'primary',
): Promise<CursorReply> {
  const options: mongo.RunCommandOptions = { readPreference };
  Object.assign(options, remote.collection.bsonOptions, DECODING, hangUp(ticket));
  if (session) options.session = session;
  return remote.link.db.command(command, options) as Promise<CursorReply>;
}

/** Throws the error of a command, unless an ordinary read should stand in for the retry that the driver would make. */
export function checkWorthRetrying(remote: Remote, error: unknown, ticket: Ticket | undefined): void {
  const fault = toFault(error, remote.link.address, false);
  // After a timeout there is no time left.
  if (!isPassing(fault) || (fault instanceof Fault && fault.code === 'timeout')) throw error;
  ticket?.proceed();
}
