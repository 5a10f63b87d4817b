// What this driver relies on and the Firebase SDK does not promise. Each has a test in
// test/firebase/sdk-internals.test.ts, which fails by name when a release of the SDK changes it.
import type { Database, Reference } from 'firebase-admin/database';
import { ignore } from '../../base/values.js';
import { SocketBytes, type SdkStats } from './bytes-internals.js';

const PING_PATH = '/liverepo-round-trip';
const OWN_PAUSE = 'liverepo';

/** The SDK's `PersistentConnection`, which outlives its sockets. */
interface Transport {
  readonly connected_: boolean;
  readonly requestNumber_: number;
  /** A callback for each request that has not been answered, by its rising number. */
  readonly requestCBHash_: object;
  /** An answered write leaves a hole. A new array takes its place when none is left. */
  readonly outstandingPuts_: readonly ({ request: unknown } | undefined)[];
  readonly repoInfo_: unknown;
  readonly applicationId_: unknown;
  readonly authTokenProvider_: unknown;
  readonly appCheckTokenProvider_: unknown;
  readonly authOverride_: unknown;
  sendRequest(action: string, body: unknown, onAnswer: () => void): void;
  get(query: unknown): Promise<unknown>;
  initConnection_(): void;
  interrupt(reason: string): void;
  resume(reason: string): void;
}

const TRANSPORT_PARTS = [
  'requestCBHash_',
  'outstandingPuts_',
  'repoInfo_',
  'sendRequest',
  'initConnection_',
  'interrupt',
  'resume',
];

interface Repo {
  readonly persistentConnection_?: Transport;
  /** Its `value` is the app's `onDisconnect` write of the whole database. */
  readonly onDisconnect_?: { readonly value: unknown };
  readonly stats_?: SdkStats;
}

/** Another socket to the same database, as the same user. The app knows nothing of it. */
export interface SecondSocket {
  /** Reads a place that holds nothing. It resolves to whether the database has answered, with data or with a denial. */
  ask(): Promise<boolean>;
  close(): void;
}

/** Every reference of one app and URL has the same `database`, though its type does not say so. */
export function databaseOf(ref: Reference): Database {
  return (ref as Reference & { database: Database }).database;
}

/** The SDK's state for one database. Each caller names the parts that it needs, and checks that they are there. */
export function repoOf<Parts>(ref: Reference): Partial<Parts> | undefined {
  return (ref as { _delegate?: { _repo?: Partial<Parts> } })._delegate?._repo;
}

/** The SDK's connection. Should a release hide these parts, pings use the public API, and no socket is replaced. */
export class SdkConnection {
  readonly bytes: SocketBytes;
  readonly #repo: Repo | undefined;
  readonly #transport: Transport | undefined;
  /** Where the last answered ping stood. Answers come in order, so what is still open before it will never get one. */
  #passed = { request: 0, writes: [] as Transport['outstandingPuts_'], count: 0 };

  constructor(private readonly root: Reference) {
    this.#repo = repoOf<Repo>(root);
    const transport = this.#repo?.persistentConnection_;
    this.#transport = transport && TRANSPORT_PARTS.every((part) => part in transport) ? transport : undefined;
    this.bytes = new SocketBytes(this.#repo?.stats_);
  }

  get isKnown(): boolean {
    return this.#transport !== undefined;
  }

  get isDeleted(): boolean {
    try {
      return !databaseOf(this.root).ref();
    } catch {
      return true;
    }
  }

  /** The SDK tells nobody that its app has been deleted. */
  onDelete(listener: () => void): void {
    const database = (databaseOf(this.root) as { _delegate?: { _delete?: () => unknown } })._delegate;
    const remove = database?._delete?.bind(database);
    if (!database || !remove) return;
    database._delete = () => {
      const removing = remove();
      listener();
      return removing;
    };
  }

  /** The SDK does not connect until it has something to send. */
  open(): void {
    if (this.#transport) this.#transport.initConnection_();
    else this.ping(ignore);
  }

  /**
   * Cancels an `onDisconnect` that was never set: the one request that needs no permission, changes nothing, and is
   * answered in order. If the socket closes first, there is no answer. The public method hands its answer over through
   * the global `setTimeout`, which costs a millisecond, and never fires in a test that fakes timers.
   */
  ping(onAnswer: () => void): void {
    const transport = this.#transport;
    if (!transport?.connected_) return void this.root.child(PING_PATH).onDisconnect().cancel().then(onAnswer, onAnswer);
    const { requestNumber_: request, outstandingPuts_: writes } = transport;
    const place = { request, writes, count: writes.length };
    // That would turn an `onDisconnect` write of the whole database into a merge. A read is answered in order too.
    const [action, body] = this.#repo?.onDisconnect_?.value ? ['g', { q: {} }] : ['oc', { d: null }];
    transport.sendRequest(action, { p: PING_PATH, ...body }, () => {
      this.bytes.claim();
      this.#passed = place;
      onAnswer();
    });
  }

  /** Closes the socket and opens another. The SDK counts reasons to stay offline, so the user's `goOffline()` holds. */
  replaceSocket(): void {
    this.#transport?.interrupt(OWN_PAUSE);
    this.#transport?.resume(OWN_PAUSE);
  }

  openSecondSocket(): SecondSocket | undefined {
    const first = this.#transport;
    if (!first) return undefined;
    const second = new (first.constructor as new (...parts: unknown[]) => Transport)(
      ...[first.repoInfo_, first.applicationId_, ignore, ignore, ignore],
      ...[first.authTokenProvider_, first.appCheckTokenProvider_, first.authOverride_],
    );
    const { _delegate: query } = this.root.child(PING_PATH) as { _delegate?: unknown };
    return {
      ask: () =>
        second.get(query).then(
          () => true,
          (reason: unknown) => refusalOf(reason) === 'denied',
        ),
      close: () => second.interrupt(OWN_PAUSE),
    };
  }

  /** Names the request that has waited longest, the app's own included. It changes as the server works through them. */
  oldestRequest(): string | undefined {
    return Object.keys(this.#transport?.requestCBHash_ ?? {}).find((number) => Number(number) > this.#passed.request);
  }

  /** The length of the unanswered write that has waited longest, or 0. */
  oldestWriteLength(): number {
    const writes = this.#transport?.outstandingPuts_ ?? [];
    const oldest = writes.slice(writes === this.#passed.writes ? this.#passed.count : 0).find(Boolean);
    return JSON.stringify(oldest?.request)?.length ?? 0;
  }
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
