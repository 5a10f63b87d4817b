import type { Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { ignore, type Fields } from '../../base/values.js';
import type { Scan } from '../../driver/driver.js';
import type { Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { Order } from '../../query/order.js';
import { Ticket } from '../connection/cancel.js';
import { isPassing } from '../connection/faults.js';
import type { ReadOptions } from '../connection/remote.js';
import type { Bson } from '../connection/sdk.js';
import { isInTransaction } from '../connection/transaction.js';
import { entryOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { openFast, type BatchSizer } from './command-cursor.js';
import { openOrdinary, requestFor } from './direct-reads.js';
import type { DocumentCursor } from './document-cursor.js';
import { hookedRequest, openPaged } from './hooked-reads.js';

const BATCH_SIZE = 1000;
const LARGEST_BATCH = 4000;
const BATCH_BYTES = 2 ** 20;

/** A stream of a query. If its cursor is lost, a new one goes on after the last record that was given. */
export class MongoScan implements Scan {
  #cursor: Promise<DocumentCursor> | undefined;
  #ticket = new Ticket();
  #rest: Criteria;
  #isClosed = false;

  constructor(
    private readonly store: Store,
    criteria: Criteria,
  ) {
    // Only in an order is there a place from which to go on.
    this.#rest = { ...criteria, isUnordered: false };
  }

  next(call: Call): Promise<Entry[] | undefined> {
    return retry(call, 'lostCursor', async (failures) => {
      if (this.#rest.limit <= 0 || this.#isClosed) return undefined;
      try {
        return await this.#readBatch(call, failures === 0);
      } catch (error) {
        if (!isPassing(error) || isInTransaction(this.store.model.db)) throw error;
        void this.#closeCursor();
        return AGAIN;
      }
    });
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#closeCursor();
  }

  async #readBatch(call: Call, mayBeFast: boolean): Promise<Entry[] | undefined> {
    const read = async (options: ReadOptions): Promise<Fields[] | undefined> =>
      (await (this.#cursor ??= this.#open(options, mayBeFast))).read();
    const documents = await this.store.remote.read(call, read, this.#ticket);
    const entries = documents?.map(entryOf);
    const last = entries?.at(-1);
    if (entries && last) {
      const after = new Order(this.#rest.sort, this.store.dialect).positionOf(last);
      this.#rest = { ...this.#rest, after, offset: 0, limit: this.#rest.limit - entries.length };
    }
    return entries;
  }

  /** It sets no `maxTimeMS`, which would add up over all batches, while each has a deadline of its own. */
  async #open({ session, ticket }: ReadOptions, mayBeFast: boolean): Promise<DocumentCursor> {
    const { store } = this;
    const query = [store, this.#rest, { session, ticket, isPrimary: this.#rest.isForWrite }] as const;
    const request = store.hooks.onFind ? await hookedRequest(...query) : requestFor(...query);
    if (!request) return openPaged(...query, BATCH_SIZE);
    const fast = mayBeFast ? await openFast(store.remote, request, growing(store.model.base.mongo.BSON)) : undefined;
    return fast ?? openOrdinary(store.remote, request, BATCH_SIZE);
  }

  async #closeCursor(): Promise<void> {
    const cursor = this.#cursor;
    this.#cursor = undefined;
    // Closing may cancel the ticket, which must not stop the next cursor.
    this.#ticket = new Ticket();
    await cursor?.then((open) => open.close()).catch(ignore);
  }
}

/** A long stream of small documents gets larger batches, which saves round trips and holds little more memory. */
function growing(bson: Bson): BatchSizer {
  let received = 0;
  return (last) => {
    received += last.length;
    const samples = [last[0], last[last.length >> 1], last.at(-1)];
    const largest = Math.max(...samples.map((document = {}) => bson.calculateObjectSize(document)));
    return Math.max(Math.min(received, LARGEST_BATCH, Math.floor(BATCH_BYTES / largest)), BATCH_SIZE);
  };
}
