import { channel, tracingChannel } from 'node:diagnostics_channel';
import { ignore } from './values.js';

/** Which database a repository talks to. */
export type DatabaseKind = 'firebase' | 'mongodb';

/** The message on the `liverepo:operation` tracing channel. It holds no record values. */
export interface OperationTrace {
  /** The model's name, or the RTDB path. */
  readonly repository: string;
  readonly database: DatabaseKind;
  /** The method that was called. */
  readonly operation: string;
  /** For a run of a consumer's handler: the consumer's name. */
  readonly name?: string;
  /** For a run of a handler: which attempt it is, from 1. */
  readonly attempt?: number;
  /** For a run of a consumer's handler: for how many milliseconds, at least, the change had been waiting. */
  readonly lag?: number;
  /** How many records were returned, counted or written. Set on success. */
  count?: number;
  /** What the call rejected with. Set on failure. */
  error?: unknown;
}

/** The message on the `liverepo:live` channel. */
export interface LiveTrace extends Pick<OperationTrace, 'repository' | 'database' | 'operation' | 'name'> {
  /** The same number on every message about one live query. */
  readonly subscription: number;
  readonly event: 'start' | 'reconnecting' | 'reconnected' | 'reread' | 'end';
  /** On `end`, the failure that ended the query, if one did. */
  readonly error?: unknown;
}

const operations = tracingChannel<unknown, OperationTrace>('liverepo:operation');
export const liveQueries = channel('liverepo:live');

let subscriptions = 0;

export function newSubscription(): number {
  return ++subscriptions;
}

const phases = [operations.start, operations.end, operations.asyncStart, operations.asyncEnd, operations.error];

export function isTraced(): boolean {
  return phases.some((phase) => phase.hasSubscribers);
}

export async function trace<T>(
  message: OperationTrace,
  run: () => Promise<T>,
  count: (result: T) => number,
): Promise<T> {
  let result: T | undefined;
  // The channel publishes what the traced promise resolves to, so the records stay out of it.
  const traced = async (): Promise<void> => {
    result = await run();
    message.count = count(result);
  };
  await Promise.resolve(operations.tracePromise(traced, message));
  return result as T;
}

/** Traces work that no promise stands for. Returns the way to end it. */
export function startTrace(message: OperationTrace): (count: number, error: unknown) => void {
  let finish: (count: number, error: unknown) => void = ignore;
  const ended = new Promise<[number, unknown]>((resolve) => (finish = (...outcome) => resolve(outcome)));
  async function lasting(): Promise<number> {
    const [count, error] = await ended;
    if (error !== undefined) throw error as Error;
    return count;
  }
  trace(message, lasting, Number).catch(ignore);
  return finish;
}

export function countRecords(result: unknown): number {
  if (typeof result === 'number') return result;
  if (Array.isArray(result)) return result.filter((record) => record !== null).length;
  return result === null || result === undefined ? 0 : 1;
}
