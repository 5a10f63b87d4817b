import type { LiveStatus } from '../index.js';
import { checkKeys, isRecord, refuse } from './refusal.js';

/**
 * Starts what one client is to follow. Each name becomes an event, and each value its data. Pass `options` to every
 * query: its signal aborts when the stream ends, and its `onStatus` sends `status` events.
 *
 * @example
 * const sources: EventSources = (options) => ({ board: flights.live({ limit: 10 }, options) });
 */
export type EventSources = (options: {
  readonly signal: AbortSignal;
  readonly onStatus: (status: LiveStatus) => void;
}) => Readonly<Record<string, AsyncIterable<unknown>>>;

/**
 * The options of `sendEvents` and `eventResponse`.
 *
 * @example
 * const options: EventOptions = { signal, onError: console.error };
 */
export interface EventOptions {
  /** Aborting it ends the stream, with no error. Any number of streams can share one, such as for a shutdown. */
  readonly signal?: AbortSignal | undefined;
  /** The milliseconds between the comments that keep proxies from dropping a quiet stream. Defaults to 15,000. */
  readonly heartbeat?: number | undefined;
  /** Gets the error behind a `problem` event, which is not thrown, so that you can log it. */
  readonly onError?: ((error: unknown) => void) | undefined;
}

/** Node runs a timer with a longer delay at once. */
const LONGEST_TIMER = 2 ** 31 - 1;
const OWN_EVENTS = ['status', 'problem'];
const EXAMPLE = '(options) => ({ board: flights.live(query, options) })';

export function checkEventOptions(caller: string, options: EventOptions): void {
  checkKeys(caller, 'options', options, ['signal', 'heartbeat', 'onError']);
  const { signal, heartbeat = 1, onError } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    refuse(caller, 'signal', 'must be an AbortSignal');
  }
  if (!(typeof heartbeat === 'number' && heartbeat >= 1 && heartbeat <= LONGEST_TIMER)) {
    refuse(caller, 'heartbeat', `must be a number of milliseconds from 1 to ${LONGEST_TIMER}`);
  }
  if (onError !== undefined && typeof onError !== 'function') refuse(caller, 'onError', 'must be a function');
}

/** Calls the user's function, and checks all that it gives before any query starts. */
export function openSources(
  caller: string,
  open: EventSources,
  options: Parameters<EventSources>[0],
): [name: string, values: AsyncIterable<unknown>][] {
  const sources = typeof open === 'function' ? open(options) : undefined;
  const entries = isRecord(sources) && !isAsyncIterable(sources) ? Object.entries(sources) : [];
  if (entries.length === 0) refuse(caller, 'sources', `must give async iterables by name, as in ${EXAMPLE}`);
  for (const [name, values] of entries) {
    if (!/^[^\r\n]+$/.test(name)) refuse(caller, name, 'cannot name an event, since it is empty or has a line break');
    if (OWN_EVENTS.includes(name)) refuse(caller, name, "is one of the stream's own events. Choose another name");
    if (!isAsyncIterable(values)) refuse(caller, name, `must be an async iterable, as in ${EXAMPLE}`);
  }
  return entries;
}

function isAsyncIterable(value: unknown): boolean {
  return typeof (value as Partial<AsyncIterable<unknown>> | undefined)?.[Symbol.asyncIterator] === 'function';
}
