import { describe, invalid } from './fault.js';

/** What every call takes as its last argument. */
export interface CallOptions {
  /** Aborting it ends the call with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
  /** The deadline in milliseconds, or `Infinity`. For a live query, it bounds only the wait for the first result. */
  readonly timeout?: number | undefined;
}

/** What a call to a database takes, unless it is live. */
type SessionOption = {
  /** Mongoose only: a `ClientSession`, whose transaction the call joins. */
  readonly session?: { inTransaction(): boolean; endSession(): unknown } | null | undefined;
};

/** The options of a write to one record, and of `batch`. */
export type WriteOptions = CallOptions & SessionOption;

/** The options of a call that runs a query. */
export interface QueryOptions extends CallOptions, SessionOption {
  /** RTDB only: how many records this query may read beyond those it returns. Defaults to the repository's. */
  readonly maxScan?: number | undefined;
}

/** The options of `createMany`, `upsertMany`, `updateMany` and `deleteMany`. A `timeout` here bounds the whole call. */
export interface BulkOptions extends QueryOptions {
  /** Called with the number of records done so far. */
  readonly onProgress?: ((done: number) => void) | undefined;
}

/** The options of `forEach`. */
export interface ForEachOptions extends BulkOptions {
  /** How many records are worked on at once. Defaults to 1. */
  readonly concurrency?: number | undefined;
}

/** Whether a live query is following the database, or waiting to reach it again. */
export type LiveStatus = 'live' | 'reconnecting';

/** The options of `live`, `liveOne`, `liveCount` and `waitFor`. */
export interface LiveOptions extends Omit<QueryOptions, 'session'> {
  /** Called with `'live'` at the first result, and then whenever the status changes. */
  readonly onStatus?: ((status: LiveStatus) => void) | undefined;
  /** How many records a live aggregate or a `countOf` may follow before it throws `overflow`. Defaults to 1,000,000. */
  readonly maxRecords?: number | undefined;
}

/** The options of `aggregate`. */
export interface AggregateOptions extends QueryOptions {
  /** How many groups this process may hold before the call throws `overflow`. Defaults to 100,000. */
  readonly maxGroups?: number | undefined;
}

/** The options of `liveAggregate`. */
export interface LiveAggregateOptions extends Omit<AggregateOptions, 'session'>, LiveOptions {}

/** The options of an iterator that holds values for a slow consumer. */
export interface ListenerOptions extends CallOptions {
  /** How many values (for `watch`, distinct ids) may wait before the iterator throws `overflow`. Defaults to 100,000. */
  readonly maxPending?: number | undefined;
}

/** The options of `watch`. */
export interface WatchOptions extends LiveOptions, ListenerOptions {
  /** `false` leaves out the records that exist at the start. */
  readonly initial?: boolean | undefined;
}

export const DEFAULT_TIMEOUT = 30_000;
export const DEFAULT_MAX_PENDING = 100_000;

export function checkCallOptions(options: QueryOptions | undefined): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null) {
    throw invalid('options', `must be an object, not ${describe(options)}`);
  }
  const { signal, timeout, maxScan } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw invalid('signal', `must be an AbortSignal, not ${describe(signal)}`);
  }
  if (timeout !== undefined && !(typeof timeout === 'number' && timeout > 0)) {
    throw invalid('timeout', 'must be a number of milliseconds above 0, or Infinity');
  }
  countOption('maxScan', maxScan, 0, 0);
}

export function countOption(name: string, value: number | undefined, fallback: number, least = 1): number {
  if (value === undefined) return fallback;
  if (value === Infinity || (Number.isInteger(value) && value >= least)) return value;
  throw invalid(name, `must be a whole number from ${least} up, or Infinity`);
}

export function flagOption(name: string, value: unknown, fallback: boolean): boolean {
  if (value === undefined || typeof value === 'boolean') return value ?? fallback;
  throw invalid(name, `must be true or false, not ${describe(value)}`);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(name, `must be a function, not ${describe(value)}`);
}
