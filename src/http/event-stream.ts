import timers from 'node:timers';
import type { LiveStatus } from '../index.js';
import { formatEvent, formatRetry, formatSharedEvent, HEARTBEAT } from './event-format.js';
import { checkEventOptions, openSources, type EventOptions, type EventSources } from './event-sources.js';
import { toProblem } from './problem.js';

// Taken at load, so that a user's fake timers do not stop the heartbeat.
const { setInterval, clearInterval } = timers;
const DEFAULT_HEARTBEAT = 15_000;
/** The statuses of failures that may be over when the client comes back. */
const PASSING = [503, 504];

/** The response that a stream is written to. */
export interface Client {
  /** Whether it has asked for events by name. Such a client never comes back after an error status. */
  readonly asksForEvents: boolean;
  /** Sends the status and the headers. Called once, before any `write` or `end`. */
  begin(closesConnection: boolean): void;
  /** Tells whether there is room for more. If not, the client calls `resume` on the stream once there is. */
  write(text: string): boolean;
  /** With `dropsUnread`, it does not wait for the client to read what has been written. */
  end(dropsUnread: boolean): void;
}

type StatusListener = (status: LiveStatus) => void;

interface Failure {
  readonly error: unknown;
  /** Whether the client has had it as a `problem` event. */
  readonly isSent: boolean;
}

/**
 * The events of one client. A source is asked for its next value only while the client has room, so nothing piles up
 * here: a live query keeps just its newest result meanwhile.
 *
 * The state only moves forward: `waiting` until the first value, while a failure can still have an HTTP status, then
 * `sending`, then `ended`.
 */
export class EventStream {
  #state: 'waiting' | 'sending' | 'ended' = 'waiting';
  /** While the client has no room: the sources that wait for it. */
  #blocked: (() => void)[] | undefined;
  #status: LiveStatus | undefined;
  #sentStatus: LiveStatus | undefined;
  #reconnecting = 0;
  #heartbeat: NodeJS.Timeout | undefined;
  #settle: ((failure: Failure | undefined) => void) | undefined;
  readonly #iterators = new Set<AsyncIterator<unknown>>();
  readonly #ended = new AbortController();

  constructor(
    private readonly caller: string,
    private readonly client: Client,
    private readonly options: EventOptions,
  ) {
    checkEventOptions(caller, options);
  }

  /** Resolves when the stream has ended. Rejects, with the client untouched, at a failure that is to have a status. */
  async run(open: EventSources): Promise<void> {
    const { signal, onError } = this.options;
    if (signal?.aborted) this.stop();
    if (this.#state === 'ended') return;
    const ending = new Promise<Failure | undefined>((resolve) => (this.#settle = resolve));
    if (signal) stoppedBy(signal).add(this);
    this.#start(open);
    const failure = await ending;
    if (!failure) return;
    if (!failure.isSent) throw failure.error;
    onError?.(failure.error);
  }

  /** The client has room again. */
  resume(): void {
    const waiting = this.#blocked;
    this.#blocked = undefined;
    this.#sendStatus();
    for (const wake of waiting ?? []) wake();
  }

  /** The client has left, or the server is shutting down. */
  stop(): void {
    this.#end(this.#blocked !== undefined);
  }

  #start(open: EventSources): void {
    try {
      const newListener = (): StatusListener => this.#newStatusListener();
      const options = {
        signal: this.#ended.signal,
        get onStatus(): StatusListener {
          return newListener();
        },
      };
      for (const [name, values] of openSources(this.caller, open, options)) {
        if (this.#state !== 'ended') void this.#pump(name, values[Symbol.asyncIterator]());
      }
    } catch (error) {
      this.#fail(error);
    }
  }

  async #pump(name: string, iterator: AsyncIterator<unknown>): Promise<void> {
    this.#iterators.add(iterator);
    try {
      // The value never enters this function, which would hold on to it for as long as it waits for the next.
      const send = (result: IteratorResult<unknown>): boolean => {
        if (!result.done) this.#send(formatSharedEvent(name, result.value));
        return !result.done;
      };
      while (this.#state !== 'ended' && (await Promise.resolve(iterator.next()).then(send))) {
        if (this.#blocked) await new Promise<void>((resolve) => this.#blocked?.push(resolve));
      }
      this.#iterators.delete(iterator);
      if (this.#iterators.size === 0) this.#end(false);
    } catch (error) {
      this.#fail(error);
    }
  }

  #send(event: string): void {
    if (this.#state === 'waiting') this.#begin();
    this.#write(event);
  }

  /** `server.close()` leaves a connection open if its response ends only afterwards, and a browser would go on using it. */
  #begin(isLast = false): void {
    this.#state = 'sending';
    this.#heartbeat = setInterval(() => this.#beat(), this.options.heartbeat ?? DEFAULT_HEARTBEAT).unref();
    this.client.begin(isLast || this.options.signal !== undefined);
    this.#sendStatus();
  }

  #beat(): void {
    if (!this.#blocked) this.#write(HEARTBEAT);
  }

  #write(text: string): void {
    if (this.#state === 'sending' && !this.client.write(text)) this.#blocked ??= [];
  }

  /**
   * The stream is live only while no query is cut off. Each query that reads `onStatus` gets a listener of its own, or
   * the first `live` of a slow query would pass for the recovery of another. Each counts, since a caller may share one.
   */
  #newStatusListener(): StatusListener {
    let cutOff = 0;
    return (status) => {
      const change = status === 'live' ? -Math.min(cutOff, 1) : 1;
      cutOff += change;
      this.#reconnecting += change;
      this.#status = this.#reconnecting === 0 ? 'live' : 'reconnecting';
      this.#sendStatus();
    };
  }

  #sendStatus(): void {
    if (this.#state !== 'sending' || this.#blocked || this.#status === this.#sentStatus) return;
    this.#sentStatus = this.#status;
    this.#write(formatEvent('status', this.#status));
  }

  #fail(error: unknown): void {
    if (this.#state === 'ended') return;
    const problem = toProblem(error);
    const isToRetry = this.#state === 'waiting' && this.client.asksForEvents && PASSING.includes(problem.status);
    if (isToRetry) this.#begin(true);
    const hasBegun = this.#state === 'sending';
    this.#write((isToRetry ? formatRetry() : '') + formatEvent('problem', problem));
    this.#release({ error, isSent: hasBegun });
    if (hasBegun) this.client.end(false);
  }

  #end(dropsUnread: boolean): void {
    if (this.#state === 'ended') return;
    const hasBegun = this.#state === 'sending';
    this.#release(undefined);
    // A browser connects again after an empty stream, which is what a shutdown needs. After an error status it gives up.
    if (!hasBegun) this.client.begin(true);
    this.client.end(dropsUnread);
  }

  #release(failure: Failure | undefined): void {
    this.#state = 'ended';
    clearInterval(this.#heartbeat);
    if (this.options.signal) stoppedBy(this.options.signal).delete(this);
    for (const iterator of this.#iterators) void close(iterator);
    this.#ended.abort();
    this.resume();
    this.#settle?.(failure);
  }
}

/** Nobody waits for this, because an async generator answers `return()` only after its pending `next()`. */
async function close(iterator: AsyncIterator<unknown>): Promise<void> {
  try {
    await iterator.return?.();
  } catch {
    // The stream is over, and a generator that was aborted throws the abort here.
  }
}

const streamsOf = new WeakMap<AbortSignal, Set<EventStream>>();

/**
 * The streams that are stopped when `signal` aborts. They share one listener, since Node warns of a leak at the
 * eleventh, and searches them all each time that one is added or removed.
 */
function stoppedBy(signal: AbortSignal): Set<EventStream> {
  const known = streamsOf.get(signal);
  if (known) return known;
  const streams = new Set<EventStream>();
  streamsOf.set(signal, streams);
  signal.addEventListener('abort', () => streams.forEach((stream) => stream.stop()), { once: true });
  return streams;
}
