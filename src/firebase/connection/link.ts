import type { DataSnapshot, EventType, Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { Lines } from '../../async/lines.js';
import { Again, retry } from '../../async/retry.js';
import { Fault } from '../../base/fault.js';
import { afterIo } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { SdkCache } from './cache-internals.js';
import { appDeleted, isBusy, toFault } from './faults.js';
import { Heartbeat } from './heartbeat.js';
import { RoundTrips } from './round-trips.js';
import { databaseOf, SdkConnection } from './sdk-internals.js';
import type { Stored } from './tree-internals.js';

type Listener = (isUp: boolean) => void;
type OnFailure = (fault: Fault) => void;

/** `get()` drops the server's status, so words that we do not know may mean that it is busy. */
const RETRIES_OF_UNKNOWN_REFUSAL = 4;

const links = new WeakMap<object, Link>();

/**
 * One SDK connection, made fit for a server. The SDK is built for devices: offline it waits for ever, and it answers
 * from a cache that all its callers share.
 */
export class Link {
  readonly address: string;
  /** All repositories on this connection share them. */
  readonly lines = new Lines();
  #isOpen = false;
  #isWatching = false;
  readonly #statusListeners = new Set<Listener>();
  readonly #healthListeners = new Set<Listener>();
  /** Whatever would wait for ever once the app is deleted. */
  readonly #dependants = new Set<OnFailure>();
  readonly #cache: SdkCache;
  readonly #connection: SdkConnection;
  readonly #roundTrips: RoundTrips;
  readonly #heartbeat: Heartbeat;

  private constructor(readonly root: Reference) {
    this.address = root.toString();
    this.#cache = new SdkCache(root);
    this.#connection = new SdkConnection(root);
    this.#roundTrips = new RoundTrips(this.#connection);
    this.#heartbeat = new Heartbeat(this.#connection, this.#roundTrips, (isUp) => tell(this.#healthListeners, isUp));
    this.#connection.onDelete(() => this.#failDependants());
    if (!this.isKnown) this.warnOfUnknownSdk();
  }

  static of(ref: Reference): Link {
    return getOrCreate(links, databaseOf(ref), () => new Link(ref.root));
  }

  /** Whether the private parts of the SDK are where we expect them. */
  get isKnown(): boolean {
    return this.#cache.isKnown && this.#connection.isKnown;
  }

  /** Whether a request may be sent now: a socket is open, and there is no reason to think it dead. */
  get isConnected(): boolean {
    return this.#isOpen && !this.#heartbeat.isInDoubt;
  }

  /** Whether what the server sends is known to arrive in good time. */
  get isHealthy(): boolean {
    return this.#isOpen && !this.#heartbeat.isOverdue;
  }

  expired(timeout: number): Fault {
    if (this.#isOpen) {
      return new Fault('timeout', `${this.address} did not answer within ${timeout} ms. Try again, or raise "timeout"`);
    }
    const wayOut = 'Check the databaseURL, the credential, and that the server is up';
    return new Fault('unavailable', `there was no connection to ${this.address} within ${timeout} ms. ${wayOut}`);
  }

  warnOfUnknownSdk(): void {
    const problem = 'this Firebase SDK is not one that liverepo knows, so each update is a transaction on its record';
    const risk = `The app's own off() and pending writes may disturb live queries, and a dead socket may stay`;
    warnOnce('LIVEREPO_UNKNOWN_SDK', this.address, `${problem}. ${risk}. Upgrade liverepo`);
  }

  /** Tells when a socket opens or closes. */
  onStatus(listener: Listener): () => void {
    return this.#subscribe(this.#statusListeners, listener);
  }

  /**
   * Gives `false` when the socket closes or a ping is overdue, and `true` for each ping that is answered. On a new
   * socket the SDK sends its listens again before the first ping, so by then they have been answered too.
   */
  onHealth(listener: Listener): () => void {
    return this.#subscribe(this.#healthListeners, listener);
  }

  /** Nothing is handed to the SDK while it is offline, since it would keep that after the call had given up. */
  async whenConnected(call: Call): Promise<void> {
    while (!this.isConnected) {
      if (this.#connection.isDeleted) throw appDeleted();
      await call.wait<unknown>((resolve, reject) => {
        const stops = [this.onStatus(resolve), this.onHealth(resolve), this.onDelete(reject)];
        if (this.isConnected) resolve(true);
        return () => stops.forEach((stop) => stop());
      });
    }
  }

  /** Resolves when everything that the server had sent by now has arrived. It waits through an outage. */
  roundTrip(): Promise<void> {
    this.#watchStatus();
    return this.#roundTrips.next();
  }

  /** Tells if the app is deleted, or has been. */
  onDelete(fail: OnFailure): () => void {
    this.#dependants.add(fail);
    if (!this.#isOpen && this.#connection.isDeleted) this.#failDependants();
    return () => this.#dependants.delete(fail);
  }

  /** The server's answer to a query, as JSON. It waits for a connection, and for a server that is busy. */
  get(query: Query, call: Call): Promise<unknown> {
    return retry(call, 'outage', async (failures) => {
      if (!this.isConnected) await this.whenConnected(call);
      try {
        return await call.wait<unknown>((resolve, reject) => {
          this.#cache.get(query).then(resolve, reject);
          return this.onDelete(reject);
        });
      } catch (error) {
        call.check();
        const fault = toFault(error, `read ${placeOf(query.ref)}`);
        if (isBusy(fault) || (fault.code === 'internal' && failures < RETRIES_OF_UNKNOWN_REFUSAL))
          return new Again(fault);
        throw fault;
      }
    });
  }

  /** What the server holds for a query, now and after each change. See `SdkCache.follow`. */
  follow(query: Query, onData: (data: Stored, isCached: boolean) => void, fail: OnFailure): () => void {
    return this.#listening(query, fail, (onRefusal) => this.#cache.follow(query, onData, onRefusal));
  }

  /** The SDK's own events. */
  listen(query: Query, event: EventType, onEvent: (snapshot: DataSnapshot) => void, fail: OnFailure): () => void {
    return this.#listening(query, fail, (onRefusal) => this.#cache.listen(query, event, onEvent, onRefusal));
  }

  #listening(query: Query, fail: OnFailure, start: (onRefusal: (error: Error) => void) => () => void): () => void {
    // This starts the heartbeat, without which a listener on a dead socket would wait for ever.
    this.#watchStatus();
    const stop = start((error) => fail(toFault(error, `read ${placeOf(query.ref)}`)));
    const forget = this.onDelete(fail);
    return () => {
      forget();
      stop();
    };
  }

  /** A service that shuts down may close its repositories just after, and then their loops should end and not throw. */
  #failDependants(): void {
    void afterIo().then(() => this.#dependants.forEach((fail) => this.#dependants.delete(fail) && fail(appDeleted())));
  }

  /** The listener is local to the SDK and holds nothing open, so it lasts as long as the app. */
  #watchStatus(): void {
    if (this.#isWatching) return;
    this.#isWatching = true;
    this.#cache.listen(this.root.child('.info/connected'), 'value', (up) => this.#setOpen(up.val() === true), ignore);
    if (!this.#isOpen) this.#connection.open();
  }

  #setOpen(isOpen: boolean): void {
    if (this.#isOpen === isOpen) return;
    this.#isOpen = isOpen;
    this.#roundTrips.setConnected(isOpen);
    if (isOpen) this.#heartbeat.start();
    else this.#heartbeat.stop();
    tell(this.#statusListeners, isOpen);
    if (!isOpen) tell(this.#healthListeners, false);
  }

  #subscribe(listeners: Set<Listener>, listener: Listener): () => void {
    this.#watchStatus();
    listeners.add(listener);
    return () => listeners.delete(listener);
  }
}

function tell(listeners: ReadonlySet<Listener>, isUp: boolean): void {
  for (const listener of [...listeners]) listener(isUp);
}

export function pathTo(ref: Reference): string {
  return ref.parent ? `${pathTo(ref.parent)}/${ref.key}` : '';
}

export function placeOf(ref: Reference): string {
  return pathTo(ref) || '/';
}
