import type { mongo } from 'mongoose';
import { Call } from '../../async/call.js';
import { ignore, type Fields } from '../../base/values.js';
import { Ticket } from './cancel.js';
import { nativeCollection, snapshotAt } from './client-internals.js';
import { Collation } from './collation.js';
import { driverErrorOf, hasLabel, toFault } from './faults.js';
import { whenIndexed } from './indexes.js';
import { Link } from './link.js';
import type { AnyModel, Session, Timestamp } from './sdk.js';
import { ShardCatalog } from './sharding.js';
import { inSession, isInMongooseTransaction } from './transaction.js';
import { UniqueKeys } from './unique-keys.js';

/** How a read is to be made, beyond what it asks for. */
export interface ReadOptions {
  readonly session?: Session | undefined;
  readonly maxTimeMS?: number | undefined;
  readonly ticket?: Ticket | undefined;
  /** The read is for a write, and must not lag. */
  readonly isPrimary?: boolean;
  /** Read only what a majority holds, from the primary, as a change stream does. */
  readonly isCommitted?: boolean;
  /** Read all documents as they were at one moment, which the server may choose. */
  readonly snapshot?: Timestamp | 'latest' | undefined;
}

/** To be spread into the options of a write, whether it goes to the model, a document or the driver. */
export interface WriteOptions {
  readonly session?: Session;
  readonly writeConcern?: { readonly w: 1 };
  readonly maxTimeMS?: number;
  readonly comment?: string;
}

type Write<T> = (options: WriteOptions) => Promise<T>;

/** Without these, one regex that JavaScript cannot compile, or one string of bad UTF-8, would fail a whole reply. */
export const DECODING = { bsonRegExp: true, enableUtf8Validation: false } as const;

const COMMITTED = { readPreference: 'primary', readConcern: { level: 'majority' } };
// A connection's default of `majority` would miss a write that only the primary has acknowledged.
const LATEST = { readPreference: 'primary', readConcern: { level: 'local' } };

export function withoutUnset(options: Fields): Fields {
  const set: Fields = {};
  for (const name in options) if (options[name] !== undefined && options[name] !== null) set[name] = options[name];
  return set;
}

/** The server gives up just after the call does, so that the caller gets the call's own error. */
export function serverLimit(milliseconds: number): number | undefined {
  return milliseconds < 2 ** 31 - 1000 ? Math.max(Math.ceil(milliseconds), 0) + 100 : undefined;
}

/** The way from one model to its collection on the server. Every request of a call goes through here. */
export class Remote {
  readonly link: Link;
  readonly collation: Collation;
  readonly shards: ShardCatalog;
  readonly uniqueKeys: UniqueKeys;

  constructor(private readonly model: AnyModel) {
    this.link = Link.of(model.db);
    this.collation = new Collation(model, this.link);
    this.shards = new ShardCatalog(model, this.link);
    this.uniqueKeys = new UniqueKeys(model, this.link);
  }

  /** The driver's own collection. */
  get collection(): mongo.Collection<Fields> {
    return nativeCollection(this.model);
  }

  /** The driver's options for a read, with those that the schema sets. */
  optionsOf({
    session,
    maxTimeMS,
    ticket,
    isPrimary,
    isCommitted,
    snapshot,
  }: ReadOptions): mongo.CommandOperationOptions {
    const { schema } = this.model;
    const preferred = { readPreference: schema.get('read'), readConcern: schema.get('readConcern') };
    const source = session?.inTransaction() ? undefined : isCommitted ? COMMITTED : isPrimary ? LATEST : preferred;
    const readPreference = source?.readPreference;
    const readConcern = snapshot ? snapshotAt(this.model, snapshot) : source?.readConcern;
    const [collation, comment] = [schema.get('collation'), ticket?.comment];
    return Object.assign(
      withoutUnset({ session, maxTimeMS, comment, collation, readPreference, readConcern }),
      DECODING,
    );
  }

  /**
   * Runs a read once the connection is up, in the caller's transaction. The server gives up when the call does.
   * A cursor that outlives one call brings the ticket that it was opened with.
   */
  async read<T>(call: Call, work: (options: ReadOptions) => Promise<T>, ticket = new Ticket()): Promise<T> {
    if (!this.link.isConnected) await this.link.whenConnected(call);
    let isCancellable = false;
    const reading = inSession(this.model.db, call, false, (session) => {
      call.check();
      // Killing one operation would abort the whole transaction, whose function may want to go on.
      isCancellable = !session;
      return work({ session, maxTimeMS: serverLimit(call.remaining), ticket: session ? undefined : ticket });
    });
    try {
      return await call.race(reading);
    } catch (error) {
      if (call.stopped && isCancellable) this.cancel(ticket, reading);
      throw this.#translate(error, false);
    }
  }

  /** One read for several calls, none of them in a transaction. It lasts until the last of them has given up. */
  readTogether<T>(calls: readonly Call[], work: (options: ReadOptions) => Promise<T>): Promise<T> {
    if (calls.length === 1) return this.read(calls[0] as Call, work);
    const longest = calls.reduce((most, call) => Math.max(most, call.remaining), 0);
    const shared = new Call(undefined, longest);
    const reading = this.read(shared, work);
    void stopAfter(calls, reading.catch(ignore), shared);
    return reading;
  }

  /** Stops the server's work on a request that nobody waits for any more, such as a batch that was read ahead. */
  cancel(ticket: Ticket, pending: Promise<unknown>): void {
    ticket.cancel(this.link.client, pending);
  }

  async write<T>(call: Call, work: Write<T>): Promise<T> {
    await this.link.whenConnected(call);
    await call.race(whenIndexed(this.model));
    // The error is translated before the call sees it, which tells the call whether the write is in doubt.
    const send = async (session: Session | undefined): Promise<T> => {
      try {
        return await work(session ? { session } : this.#acknowledged());
      } catch (error) {
        throw this.#translate(error, true);
      }
    };
    return inSession(this.model.db, call, true, (session) => call.write(() => send(session)));
  }

  /** A write that is one command, which the server must not go on with after the call. */
  writeCommand<T>(call: Call, work: Write<T>): Promise<T> {
    return this.write(call, (options) =>
      this.limited(call, options.session, (limits) => work({ ...options, ...limits })),
    );
  }

  /**
   * Gives `send` the options by which the server stops its command when the call ends. Even a write to one record can
   * take long, since it waits for any transaction that holds that record. A transaction is stopped as a whole instead.
   */
  limited<T>(call: Call, session: unknown, send: Write<T>): Promise<T> {
    const [ticket, maxTimeMS] = [new Ticket(), serverLimit(call.remaining)];
    const writing = send({ comment: ticket.comment, ...(maxTimeMS && { maxTimeMS }) });
    if (!session) call.race(writing.catch(ignore)).catch(() => this.cancel(ticket, writing));
    return writing;
  }

  /** Under `w: 0` the server reports neither what matched nor what failed, and every write here depends on both. */
  #acknowledged(): WriteOptions {
    const { w } = this.model.schema.get('writeConcern') ?? this.collection.writeConcern ?? {};
    return w === 0 ? { writeConcern: { w: 1 } } : {};
  }

  #translate(error: unknown, isWrite: boolean): unknown {
    const own = driverErrorOf(error);
    // `connection.transaction()` runs its function again only for an error of the driver's own class.
    if (hasLabel(own, 'TransientTransactionError') && isInMongooseTransaction(this.model.db)) return own;
    return toFault(error, this.link.address, isWrite);
  }
}

/** Waits on one call at a time, so that a thousand merged calls cost one listener. */
async function stopAfter(calls: readonly Call[], settled: Promise<unknown>, shared: Call): Promise<void> {
  let reason: unknown;
  for (const call of calls) {
    try {
      return void (await call.race(settled));
    } catch (error) {
      reason = error;
    }
  }
  shared.stop(reason);
}
