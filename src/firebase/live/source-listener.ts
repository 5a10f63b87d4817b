import type { DataSnapshot, EventType, Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { pause } from '../../async/retry.js';
import { ignore } from '../../base/values.js';
import { ID } from '../../query/criteria.js';
import { storedValue, type Entry } from '../../query/dialect.js';
import { isBusy, toFault } from '../connection/faults.js';
import { placeOf } from '../connection/link.js';
import { listen, mayBeGhost } from '../connection/sdk-internals.js';
import { keysAmongValues, mayBeElement, refuseArray, wholeNode, type Dataset } from '../read/dataset.js';
import type { Source } from '../read/planner.js';
import { toQuery } from '../read/ranges.js';

interface SourceEvents {
  /** The record under `key` has a new state in this source, or has left it. */
  record(key: string, entry: Entry | undefined): void;
  /** The changes of one server message have all been reported. */
  settled(): void;
  /** The server has refused a listener for now, so what is held may go stale. */
  interrupted(): void;
  fail(error: unknown): void;
}

/** Listens to the first `limit` children of one source, and holds their records. */
export class SourceListener {
  /** Every child within the limit. One that an index or a list names, but that does not exist, has no entry. */
  readonly held = new Map<string, Entry | undefined>();
  limit = Infinity;
  #isRangeLoaded = true;
  #openChecks = 0;
  #hasCheckedShape = false;
  #stopRange = ignore;
  readonly #recordListeners = new Map<string, () => void>();
  readonly #loadingRecords = new Set<string>();

  constructor(
    private readonly dataset: Dataset,
    readonly source: Source,
    private readonly call: Call,
    private readonly events: SourceEvents,
  ) {}

  get isLoaded(): boolean {
    return this.#isRangeLoaded && this.#loadingRecords.size === 0 && this.#openChecks === 0;
  }

  /** Whether the SDK applies the limit, in which case a pending write can push a child beyond it. */
  get isLimitedBySdk(): boolean {
    return this.limit < Infinity && this.dataset.indexBy !== 'values';
  }

  /** Whether the server may have more children than are held. `pending` writes may have taken some away. */
  isFull(pending: ReadonlySet<string>): boolean {
    let size = this.held.size;
    for (const key of pending) if (!this.held.has(key)) size++;
    return size >= this.limit;
  }

  /** Starts, or raises the limit. The old listener goes at once, and what it held stays until the new one has loaded. */
  listen(limit: number): void {
    const { range, direction, keys } = this.source;
    const { index, indexBy, store } = this.dataset;
    if (keys) return keys.forEach((key) => this.#followRecord(key));
    this.#stopRange();
    this.limit = limit;
    this.#isRangeLoaded = false;
    this.#stopRange =
      index && indexBy === 'values'
        ? this.#listenToValues(index)
        : this.#listenToRange(toQuery(index ?? store.ref, range, direction, limit, undefined, store.layout));
  }

  close(): void {
    this.#stopRange();
    for (const stop of this.#recordListeners.values()) stop();
  }

  #listenToRange(query: Query): () => void {
    const changes = new Map<string, DataSnapshot | undefined>();
    const onValue = (): void => {
      if (this.#isRangeLoaded && this.#mayHoldGhost(changes)) return this.#listenAfresh();
      if (!this.#isRangeLoaded) for (const key of this.held.keys()) if (!changes.has(key)) changes.set(key, undefined);
      this.#isRangeLoaded = true;
      for (const [key, child] of changes) this.#takeChild(key, child);
      changes.clear();
      this.events.settled();
    };
    const onInterrupted = (): void => {
      changes.clear();
      this.#isRangeLoaded = false;
    };
    return this.#on(query, onValue, onInterrupted, (key, child) => changes.set(key, child));
  }

  /** The whole node is listened to, but only the first `limit` of its ids are held. */
  #listenToValues(index: Reference): () => void {
    const onValue = (node: DataSnapshot): void => {
      const keys = new Set(keysAmongValues(this.dataset.store, node, this.source).slice(0, this.limit));
      for (const key of [...this.held.keys()]) if (!keys.has(key)) this.#takeChild(key, undefined);
      for (const key of keys) this.#followRecord(key);
      this.#isRangeLoaded = true;
      this.events.settled();
    };
    return this.#on(wholeNode(index), onValue, () => (this.#isRangeLoaded = false));
  }

  #mayHoldGhost(changes: ReadonlyMap<string, DataSnapshot | undefined>): boolean {
    const { axis } = this.source.range;
    if (axis === ID || this.limit === Infinity) return false;
    for (const [key, child] of changes) {
      const old = this.held.get(key);
      if (old && child && mayBeGhost(storedValue(old, axis), storedValue(this.dataset.store.entryOf(child), axis)))
        return true;
    }
    return false;
  }

  /** Other live queries may share what the SDK has cached. The pause lets them all leave it, so that the SDK throws it away. */
  #listenAfresh(): void {
    let isWanted = true;
    this.#stopRange();
    this.#stopRange = () => (isWanted = false);
    this.#isRangeLoaded = false;
    this.dataset.store.link
      .roundTrip()
      .then(() => isWanted && this.listen(this.limit))
      .catch((error: unknown) => this.events.fail(error));
  }

  #takeChild(key: string, child: DataSnapshot | undefined): void {
    const { index, store } = this.dataset;
    if (child && !index) return this.#hold(key, store.entryOf(child));
    if (child && index) this.#checkShape(index, child);
    if (child && child.val() !== false) return this.#followRecord(key);
    this.#recordListeners.get(key)?.();
    this.#recordListeners.delete(key);
    this.#loadingRecords.delete(key);
    this.#hold(key, undefined);
    if (!child) this.held.delete(key);
  }

  #checkShape(index: Reference, child: DataSnapshot): void {
    if (this.#hasCheckedShape || this.dataset.indexBy !== undefined || !mayBeElement(child.key ?? '', child.val()))
      return;
    this.#hasCheckedShape = true;
    this.#awaitCheck(refuseArray(this.dataset.store, index, this.call));
  }

  #followRecord(key: string): void {
    if (this.#recordListeners.has(key)) return;
    const { store } = this.dataset;
    this.held.set(key, undefined);
    this.#loadingRecords.add(key);
    const onValue = (snapshot: DataSnapshot): void => {
      this.#loadingRecords.delete(key);
      this.#hold(key, snapshot.exists() ? store.entryOf(snapshot) : undefined);
      this.events.settled();
    };
    const stop = this.#on(store.refOf(key), onValue, () => this.#loadingRecords.add(key));
    this.#recordListeners.set(key, stop);
  }

  #hold(key: string, entry: Entry | undefined): void {
    this.held.set(key, entry);
    this.events.record(key, entry);
  }

  /** What is held does not count as loaded until the check has passed. */
  #awaitCheck(check: Promise<void>): void {
    this.#openChecks++;
    check.then(
      () => --this.#openChecks === 0 && this.events.settled(),
      (error: unknown) => this.events.fail(error),
    );
  }

  #on(
    query: Query,
    onValue: (snapshot: DataSnapshot) => void,
    onInterrupted: () => void,
    child?: QueryEvents['child'],
  ): () => void {
    return keepListening(query, this.call, {
      child,
      value: (snapshot, isCached) => {
        // The SDK's cache may lack a write that the consumer has already seen through another client.
        if (isCached) this.#awaitCheck(this.dataset.store.link.roundTrip());
        onValue(snapshot);
      },
      interrupted: () => {
        onInterrupted();
        this.events.interrupted();
      },
      fail: (error) => this.events.fail(error),
    });
  }
}

interface QueryEvents {
  /** A child has come or changed, or has gone if there is no `snapshot`. The `value` that follows marks a whole state. */
  readonly child: ((key: string, snapshot: DataSnapshot | undefined) => void) | undefined;
  value(snapshot: DataSnapshot, isCached: boolean): void;
  /** The server was too busy. The events will start again from nothing. */
  interrupted(): void;
  fail(error: unknown): void;
}

/** Listens until the returned function is called. The SDK drops a listener that the server refuses, even in passing. */
function keepListening(query: Query, call: Call, events: QueryEvents): () => void {
  let stops: (() => void)[] = [];
  let refusals = 0;

  function start(): void {
    const on = (event: EventType, take: (snapshot: DataSnapshot, isCached: boolean) => void): void =>
      void stops.push(listen(query, event, take, onRefusal));
    const { child } = events;
    if (child) {
      on('child_added', (snapshot) => child(snapshot.key as string, snapshot));
      on('child_changed', (snapshot) => child(snapshot.key as string, snapshot));
      on('child_removed', (snapshot) => child(snapshot.key as string, undefined));
    }
    on('value', (snapshot, isCached) => {
      if (!isCached) refusals = 0;
      events.value(snapshot, isCached);
    });
  }

  function stop(): void {
    for (const stopOne of stops) stopOne();
    stops = [];
  }

  function onRefusal(error: Error): void {
    stop();
    const fault = toFault(error, `read ${placeOf(query.ref)}`);
    if (!isBusy(fault)) return events.fail(fault);
    let isWanted = true;
    stops = [() => (isWanted = false)];
    pause(call, 'outage', refusals++, fault)
      .then(() => isWanted && start(), ignore)
      .catch((cause: unknown) => events.fail(cause));
    events.interrupted();
  }

  start();
  return stop;
}
