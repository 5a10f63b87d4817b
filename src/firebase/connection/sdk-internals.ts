// What this driver relies on and the Firebase SDK does not promise. Each has a test in
// test/firebase/sdk-internals.test.ts, which fails by name when a release of the SDK changes it.
import type { Database, DataSnapshot, EventType, Query, Reference } from 'firebase-admin/database';
import { endOfTick, queueMicrotask } from '../../base/timers.js';
import { ignore, type Fields } from '../../base/values.js';

const PING_PATH = '/liverepo-round-trip';
const OWN_PAUSE = 'liverepo';

/** The SDK's `PersistentConnection`, which outlives its sockets. */
interface Transport {
  readonly connected_: boolean;
  /** A callback for each request that has not been answered, by its rising number. */
  readonly requestCBHash_?: object;
  readonly outstandingPuts_?: readonly ({ request: unknown } | undefined)[];
  sendRequest?(action: string, body: unknown, onAnswer: () => void): void;
  interrupt?(reason: string): void;
  resume?(reason: string): void;
}

interface Repo {
  readonly persistentConnection_?: Transport;
  readonly stats_?: { readonly counters_?: ByteCounter };
}

/** All apps in the process that have the same database URL count into one of these. */
export interface ByteCounter {
  readonly bytes_received?: number;
}

/** Every reference of one app and URL has the same `database`, though its type does not say so. */
export function databaseOf(ref: Reference): Database {
  return (ref as Reference & { database: Database }).database;
}

/** The SDK's connection. Should a release hide these parts, the public API stands in, with the limits named below. */
export class SdkConnection {
  readonly #transport: Transport | undefined;
  readonly counter: ByteCounter;

  constructor(private readonly root: Reference) {
    const repo = (root as { _delegate?: { _repo?: Repo } })._delegate?._repo;
    this.#transport = repo?.persistentConnection_;
    this.counter = repo?.stats_?.counters_ ?? {};
  }

  get isDeleted(): boolean {
    try {
      return !databaseOf(this.root).ref();
    } catch {
      return true;
    }
  }

  /** The SDK does not connect until it has something to send. */
  open(): void {
    this.ping(ignore);
  }

  /**
   * Cancels an `onDisconnect` that was never set: the one request that needs no permission, changes nothing, and is
   * answered in order. If the socket closes first, there is no answer. The public method hands its answer over through
   * the global `setTimeout`, which costs a millisecond, and never fires in a test that fakes timers.
   */
  ping(onAnswer: () => void): void {
    const transport = this.#transport;
    if (transport?.connected_ && transport.sendRequest)
      transport.sendRequest('oc', { p: PING_PATH, d: null }, onAnswer);
    else this.root.child(PING_PATH).onDisconnect().cancel().then(onAnswer, onAnswer);
  }

  /** Closes the socket and opens another. The SDK counts reasons to stay offline, so the user's `goOffline()` holds. */
  replaceSocket(): void {
    const transport = this.#transport;
    if (transport?.interrupt && transport.resume) {
      transport.interrupt(OWN_PAUSE);
      transport.resume(OWN_PAUSE);
    } else {
      databaseOf(this.root).goOffline();
      databaseOf(this.root).goOnline();
    }
  }

  /** Names the request that has waited longest, the app's own included. It changes as the server works through them. */
  oldestRequest(): string | undefined {
    return Object.keys(this.#transport?.requestCBHash_ ?? {})[0];
  }

  /** The length of the unanswered write that has waited longest, or 0. */
  oldestWriteLength(): number {
    return JSON.stringify(this.#transport?.outstandingPuts_?.find(Boolean)?.request)?.length ?? 0;
  }
}

/** `get()` answers from the cache if a listener covers the query, and tells so only by not waiting for the network. */
export async function ask(query: Query): Promise<{ snapshot: DataSnapshot; isCached: boolean }> {
  let isCached = true;
  void endOfTick().then(() => (isCached = false));
  return { snapshot: await query.get(), isCached };
}

/** Listens until the returned function is called, or the server refuses. */
export function listen(
  query: Query,
  event: EventType,
  onEvent: (snapshot: DataSnapshot, isCached: boolean) => void,
  onRefusal: (error: Error) => void,
): () => void {
  let isOn = true;
  // What the SDK has in its cache, it reports before `on` returns.
  let isCached = true;
  // It still raises the events that it had queued before `off`.
  const listener = (snapshot: DataSnapshot): void => void (isOn && handle(onEvent, snapshot, isCached));
  query.on(event, listener, (error: Error) => isOn && handle(onRefusal, error));
  isCached = false;
  return () => {
    isOn = false;
    // `off` raises the queued events itself. From a handler, thousands of listeners would nest until the stack overflows.
    if (handlersRunning > 0) queueMicrotask(() => query.off(event, listener));
    else query.off(event, listener);
  };
}

let handlersRunning = 0;

function handle<Args extends unknown[]>(handler: (...args: Args) => void, ...args: Args): void {
  handlersRunning++;
  try {
    handler(...args);
  } finally {
    handlersRunning--;
  }
}

/** The SDK keeps the very object that `update` was given, and sends it again on a new socket. Emptied, it does nothing. */
export function preventResend(values: Fields): void {
  for (const path of Object.keys(values)) delete values[path];
}

/**
 * When a child leaves a limited query while this client has a write to one of its other fields pending, the SDK keeps
 * a child of just that field. With no value to sort by, it comes first, and would stay for good.
 */
export function mayBeGhost(oldSortValue: unknown, newSortValue: unknown): boolean {
  return oldSortValue !== undefined && newSortValue === undefined;
}

/** A transaction fails with one word. `set` means that a write of this app overtook it, and `maxretry` that rivals did. */
export function transactionFailure(error: unknown): 'overtaken' | 'disconnected' | undefined {
  const word = error instanceof Error ? error.message : '';
  if (word === 'set' || word === 'maxretry') return 'overtaken';
  return word === 'disconnect' ? 'disconnected' : undefined;
}

/**
 * Whether the server will refuse every transaction on data that holds this number. The SDK's hash takes a number's
 * exponent from a logarithm, which rounds up just below a power of two.
 */
export function isMishashed(value: number): boolean {
  const magnitude = Math.abs(value);
  if (magnitude < 2 ** -1022) return false;
  const exponent = Math.min(Math.floor(Math.log(magnitude) / Math.LN2), 1023);
  const significand = magnitude * 2 ** (52 - exponent);
  return !(significand >= 2 ** 52 && significand < 2 ** 53);
}

const REFUSALS = [
  ['denied', /permission.denied/i],
  ['app-deleted', /deleted (database|app)|already been deleted/i],
  ['no-index', /index not defined/i],
  ['too-many-triggers', /too.many.triggers|too many functions/i],
  ['too-big', /too.(big|large)|exceeds the maximum/i],
  ['busy', /unavailable|overloaded|network.error/i],
] as const;

export type Refusal = (typeof REFUSALS)[number][0];

/**
 * A refused listener or write has the server's status as its `code`, and a transaction as its message. `get()` drops
 * the status and keeps only the server's sentence. The code goes first, since a message may hold any path.
 */
export function refusalOf(error: unknown): Refusal | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  const text = error instanceof Error ? error.message : String(error);
  const find = (words: string): Refusal | undefined => REFUSALS.find(([, pattern]) => pattern.test(words))?.[0];
  return (typeof code === 'string' ? find(code) : undefined) ?? find(text.replace(/ at \/.*?: /, ': '));
}
