import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { ignore, type Fields } from '../../base/values.js';
import { bounded } from '../connection/silence.js';
import type { Ticket } from '../connection/cancel.js';
import type { ReadOptions, Remote } from '../connection/remote.js';

export interface DocumentCursor {
  /** The next batch, or `undefined` at the end. */
  read(): Promise<Fields[] | undefined>;
  close(): Promise<void>;
}

/** A `find` as the driver takes it. */
export interface FindRequest {
  readonly filter: Fields;
  readonly options: mongo.FindOptions;
  readonly ticket: Ticket | undefined;
}

/** A batch size at which the server fills each reply up to its 16 MB. */
export const WHOLE_REPLY = 1_000_000;
// After this long, the server is left to time the cursor out by itself.
const CLOSING_TIME = 3000;

/** The options for a read that goes straight to the driver, which unlike Mongoose can hang up on a silent server. */
export function directOptions(remote: Remote, options: ReadOptions): mongo.CommandOperationOptions {
  return { ...remote.optionsOf(options), ...hangUp(options.ticket) };
}

export function hangUp(ticket: Ticket | undefined): { signal?: AbortSignal } {
  return ticket ? { signal: ticket.signal } : {};
}

export async function readAll(cursor: DocumentCursor, ticket: Ticket | undefined): Promise<Fields[]> {
  const batches: Fields[][] = [];
  try {
    for (let batch = await cursor.read(); batch; batch = await cursor.read()) {
      ticket?.proceed();
      batches.push(batch);
    }
    return batches.length === 1 ? (batches[0] as Fields[]) : batches.flat();
  } finally {
    cursor.close().catch(ignore);
  }
}

/** The request that a cursor is waiting for, which has to end before the cursor can be closed. */
export class Pending {
  #request: Promise<void> | undefined;

  constructor(
    private readonly remote: Remote,
    private readonly ticket: Ticket | undefined,
  ) {}

  track<T>(request: Promise<T>): Promise<T> {
    const forget = (): void => (this.#request = undefined);
    this.#request = request.then(forget, forget);
    return request;
  }

  /** Stops the server's work on the request, and then runs `close`. Until its first reply a cursor has no id to kill it by. */
  async end(close: () => Promise<unknown>): Promise<void> {
    const request = this.#request;
    if (request && this.ticket) this.remote.cancel(this.ticket, request);
    const closing = (request ?? Promise.resolve()).then(close);
    await bounded(CLOSING_TIME, () => closing, tooSlow).catch(ignore);
  }
}

function tooSlow(): Fault {
  return new Fault('timeout', 'the server did not close a cursor in time');
}
