// The views of the SDK's cache, which it does not promise. test/firebase/cache-internals.test.ts fails by name when a
// release of the SDK changes them.
import { filtered, StoredNode, type SdkFilter, type SdkNode, type Stored } from './tree-internals.js';

export interface SdkQuery {
  readonly _path: { readonly pieces_: readonly string[] };
  readonly _queryIdentifier: string;
  readonly _queryParams: { loadsAllData(): boolean };
}

/** All the listeners of one query. */
export interface View {
  readonly query: SdkQuery;
  readonly processor_: { readonly filter: SdkFilter };
  /** Each operation replaces it. Events come from its other half, which has the app's pending writes laid over it. */
  viewCache_: { readonly serverCache: { getNode(): SdkNode; isFullyInitialized(): boolean; isFiltered(): boolean } };
  eventRegistrations_: Registration[];
}

interface Registration {
  readonly callbackContext?: { readonly snapshotCallback: { readonly userCallback?: unknown } };
  createCancelEvent(error: Error, path: unknown): { getEventRunner(): () => void } | null;
}

/** Our listeners in one view. They stay when the app removes its own, and are told what the server has sent. */
export class Seats {
  readonly #taken = new Map<Registration, (data: Stored) => void>();
  /** What the server has sent, and the part of it that the query keeps. */
  #last: { whole: SdkNode; kept: SdkNode } | undefined;

  constructor(
    private readonly view: View,
    isOnline: () => boolean,
    confirmedDepth: () => number,
  ) {
    let { viewCache_: cache, eventRegistrations_: registrations } = view;
    let isInDoubt = false;
    const isOurs = (registration: Registration): boolean => this.#taken.has(registration);
    Object.defineProperties(view, {
      eventRegistrations_: {
        get: () => registrations,
        set(left: Registration[]) {
          registrations = [...registrations.filter(isOurs), ...left.filter((each) => !isOurs(each))];
        },
      },
      viewCache_: {
        get: () => cache,
        set: (next: View['viewCache_']) => {
          cache = next;
          // When a socket closes, the SDK applies the app's `onDisconnect` writes as if the server had sent them. The
          // truth is known once the server has sent all of this view on the next, or has accepted a listen that covers it.
          isInDoubt = !isOnline() || (isInDoubt && confirmedDepth() > view.query._path.pieces_.length);
          if (!isInDoubt) this.#tellOfChange();
        },
      },
    });
  }

  take(listener: unknown, onData: (data: Stored) => void): (() => void) | undefined {
    const registration = this.view.eventRegistrations_.findLast(
      ({ callbackContext }) => callbackContext?.snapshotCallback.userCallback === listener,
    );
    if (!registration) return undefined;
    const cancel = registration.createCancelEvent.bind(registration);
    registration.createCancelEvent = (...details) => {
      this.#taken.delete(registration);
      return cancel(...details);
    };
    if (!this.#last) this.#tellOfChange();
    this.#taken.set(registration, onData);
    if (this.#last) onData(new StoredNode(this.#last.kept));
    return () => this.#taken.delete(registration);
  }

  #tellOfChange(): void {
    const { viewCache_, processor_ } = this.view;
    const cache = viewCache_.serverCache;
    const whole = cache.getNode();
    if (!cache.isFullyInitialized() || whole === this.#last?.whole) return;
    // While a listener holds the whole path, the server sends that, and leaves the query to the client.
    const isApplied = cache.isFiltered() || isWholePath(this.view);
    const kept = isApplied ? whole : filtered(processor_.filter, whole, this.#last);
    const isNews = kept !== this.#last?.kept;
    this.#last = { whole, kept };
    if (isNews) for (const onData of this.#taken.values()) onData(new StoredNode(kept));
  }
}

/**
 * The views of one path, by query. To add or remove one, the SDK goes through them all up to six times, in search of one
 * that has the whole path. Among 10,000 that takes a millisecond each time, so this can show it only those.
 */
export class Views extends Map<string, View> {
  readonly #whole = new Map<string, View>();
  #isNarrowed = false;

  constructor(views: ReadonlyMap<string, View>) {
    super();
    for (const [id, view] of views) this.set(id, view);
  }

  override set(id: string, view: View): this {
    if (isWholePath(view)) this.#whole.set(id, view);
    return super.set(id, view);
  }

  override delete(id: string): boolean {
    this.#whole.delete(id);
    return super.delete(id);
  }

  override values(): MapIterator<View> {
    return this.#isNarrowed ? this.#whole.values() : super.values();
  }

  /** `work` may only add or remove the listener of a query with a range or a limit, which concerns no other view. */
  narrowed(work: () => unknown): void {
    this.#isNarrowed = true;
    try {
      work();
    } finally {
      this.#isNarrowed = false;
    }
  }
}

export function isWholePath({ query }: View): boolean {
  return query._queryParams.loadsAllData();
}
