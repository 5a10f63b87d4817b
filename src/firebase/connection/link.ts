import type { Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { Lines } from '../../async/lines.js';
import { pause } from '../../async/retry.js';
import { Fault } from '../../base/fault.js';
import { getOrCreate, ignore, type Fields } from '../../base/values.js';
import { appDeleted, connectionLost, isBusy, toFault } from './faults.js';
import { Heartbeat, RoundTrips } from './heartbeat.js';
import { PendingWrites } from './pending-writes.js';
import { databaseOf, preventResend, SdkConnection } from './sdk-internals.js';

type Listener = (isUp: boolean) => void;

const links = new WeakMap<object, Link>();

/**
 * One SDK connection, made fit for a server. The SDK is built for devices: offline it waits for ever, it answers
 * from its cache, it shows writes before they are accepted, and it sends them again after a reconnection.
 */
export class Link {
  readonly address: string;
  /** All repositories on this connection share them. */
  readonly lines = new Lines();
  /** The SDK shows these to its listeners before the server has accepted them. */
  readonly updates = new PendingWrites();
  /** An update waits for these even if no line makes it, as when it is to a record inside theirs. */
  readonly unsafeToOverwrite = new PendingWrites();
  #isOpen = false;
  #isWatching = false;
  readonly #statusListeners = new Set<Listener>();
  readonly #healthListeners = new Set<Listener>();
  readonly #connection: SdkConnection;
  readonly #roundTrips: RoundTrips;
  readonly #heartbeat: Heartbeat;

  private constructor(private readonly root: Reference) {
    this.address = root.toString();
    this.#connection = new SdkConnection(root);
    this.#roundTrips = new RoundTrips(this.#connection);
    this.#heartbeat = new Heartbeat(this.#connection, this.#roundTrips, (isUp) => tell(this.#healthListeners, isUp));
  }

  static of(ref: Reference): Link {
    return getOrCreate(links, databaseOf(ref), () => new Link(ref.root));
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
      await call.wait<unknown>((resolve) => {
        const stops = [this.onStatus(resolve), this.onHealth(resolve)];
        if (this.isConnected) resolve(true);
        return () => stops.forEach((stop) => stop());
      });
    }
  }

  /** Resolves when everything that the server had sent by now has arrived. It waits through an outage. */
  roundTrip(): Promise<void> {
    this.watchStatus();
    return this.#roundTrips.next();
  }

  /** One atomic multi-path update, applied at most once. It takes over `values`. */
  async update(ref: Reference, values: Fields, call: Call): Promise<void> {
    const parent = pathTo(ref);
    const paths = Object.keys(values).map((path) => `${parent}/${path}`);
    for (let refusals = 0; ;) {
      if (!this.isConnected) await this.whenConnected(call);
      // The SDK loses track of a sent transaction that is overwritten twice, and the record is then stuck for good.
      const overtaken = this.unsafeToOverwrite.overlapping(paths);
      if (overtaken) {
        await call.race(overtaken);
        continue;
      }
      try {
        return await call.write(() => this.#send(ref, values, paths));
      } catch (error) {
        if (!isBusy(error)) throw error;
        await this.#pauseAhead(paths, error as Fault, refusals++, call);
      }
    }
  }

  /** The listener is local to the SDK and holds nothing open, so it lasts as long as the app. */
  watchStatus(): void {
    if (this.#isWatching) return;
    this.#isWatching = true;
    this.root.child('.info/connected').on('value', (snapshot) => this.#setOpen(snapshot.val() === true));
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
    this.watchStatus();
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  /** Sent again, a refused update must not undo a later one: those wait for it, and if one is already out, it fails. */
  async #pauseAhead(paths: readonly string[], refusal: Fault, failures: number, call: Call): Promise<void> {
    if (this.updates.overlapping(paths) ?? this.unsafeToOverwrite.overlapping(paths)) throw refusal;
    await this.unsafeToOverwrite.track(paths, pause(call, 'outage', failures, refusal));
  }

  async #send(ref: Reference, values: Fields, paths: readonly string[]): Promise<void> {
    let unsubscribe = ignore;
    const sending = new Promise<void>((resolve, reject) => {
      ref.update(values).then(resolve, reject);
      unsubscribe = this.onStatus(() => {
        preventResend(values);
        reject(connectionLost(this.address));
      });
    });
    try {
      await this.updates.track(paths, sending);
    } catch (error) {
      throw toFault(error, `write to ${placeOf(ref)}`);
    } finally {
      unsubscribe();
    }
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
