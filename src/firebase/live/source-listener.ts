import type { Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { isDenial, type Fault } from '../../base/fault.js';
import { ignore } from '../../base/values.js';
import type { View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Stored } from '../connection/tree-internals.js';
import { entryOfParts, leaveOut, partsOf } from '../read/by-key.js';
import { keysAmongValues, mayBeElement, refuseArray, wholeNode, type Dataset } from '../read/dataset.js';
import type { Source } from '../read/planner.js';
import { toQuery } from '../read/ranges.js';
import { keepListening } from './keep-listening.js';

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
  #range: Stored | undefined;
  #isRangeLoaded = true;
  #openChecks = 0;
  #hasCheckedShape = false;
  #isClosed = false;
  #followsParts = false;
  #stopRange = ignore;
  readonly #recordListeners = new Map<string, () => void>();
  readonly #loadingRecords = new Set<string>();

  constructor(
    private readonly dataset: Dataset,
    readonly source: Source,
    private readonly view: View,
    private readonly call: Call,
    private readonly events: SourceEvents,
  ) {}

  get isLoaded(): boolean {
    return this.#isRangeLoaded && this.#loadingRecords.size === 0 && this.#openChecks === 0;
  }

  /** Whether it has more than one listener. */
  get isSpread(): boolean {
    return this.dataset.index !== undefined || (this.source.keys?.length ?? 0) > 1 || this.#followsParts;
  }

  /** Whether the server may have more children than are held. */
  get isFull(): boolean {
    return this.held.size >= this.limit;
  }

  /** Starts, or raises the limit. The old listener goes at once, and what it held stays until the new one has loaded. */
  listen(limit: number): void {
    const { range, direction, keys } = this.source;
    const { index, indexBy, store } = this.dataset;
    if (keys) return keys.forEach((key) => this.#followRecord(key));
    this.#stopRange();
    this.limit = limit;
    this.#isRangeLoaded = false;
    const isByValues = index && indexBy === 'values';
    const query = isByValues
      ? wholeNode(index)
      : toQuery(index ?? store.ref, range, direction, limit, undefined, store.layout);
    const onData = (data: Stored): void => {
      if (isByValues) this.#takeValues(data);
      else data.changesSince(this.#range, (key, child) => this.#takeChild(key, child));
      this.#range = data;
      this.#isRangeLoaded = true;
      this.events.settled();
    };
    this.#stopRange = this.#on(query, onData, () => (this.#isRangeLoaded = false));
  }

  close(): void {
    this.#isClosed = true;
    this.#stopRange();
    for (const stop of this.#recordListeners.values()) stop();
  }

  /** The whole node is listened to, but only the first `limit` of its ids are held. */
  #takeValues(node: Stored): void {
    const keys = new Set(keysAmongValues(this.dataset.store, node.val(), this.source).slice(0, this.limit));
    for (const key of [...this.held.keys()]) if (!keys.has(key)) this.#takeChild(key, undefined);
    for (const key of keys) this.#followRecord(key);
  }

  #takeChild(key: string, child: Stored | undefined): void {
    const { index, store } = this.dataset;
    const stored = child?.val();
    if (child && !index) return this.#hold(key, store.entryAt(key, stored));
    if (child && index) this.#checkShape(index, key, stored);
    if (child && stored !== false) return this.#followRecord(key);
    this.#recordListeners.get(key)?.();
    this.#recordListeners.delete(key);
    this.#loadingRecords.delete(key);
    this.#hold(key, undefined);
    if (!child) this.held.delete(key);
  }

  #checkShape(index: Reference, key: string, stored: unknown): void {
    if (this.#hasCheckedShape || this.dataset.indexBy !== undefined || !mayBeElement(key, stored)) return;
    this.#hasCheckedShape = true;
    this.#awaitCheck(refuseArray(this.dataset.store, index, this.call));
  }

  #followRecord(key: string): void {
    if (this.#recordListeners.has(key)) return;
    const { store } = this.dataset;
    const onData = (data: Stored): void => this.#load(key, data.exists() ? store.entryAt(key, data.val()) : undefined);
    const onUnloaded = (): unknown => this.#loadingRecords.add(key);
    this.held.set(key, undefined);
    onUnloaded();
    const onDenied = (denial: Fault): void => this.#followParts(key, denial);
    this.#recordListeners.set(key, this.#on(store.refOf(key), onData, onUnloaded, onDenied));
  }

  /** The rules hide the record, but may have grants for the fields that the query needs. */
  #followParts(key: string, denial: Fault): void {
    const { store } = this.dataset;
    const parts = partsOf(store, this.view);
    const values = parts.map((): unknown => undefined);
    const onUnloaded = (): unknown => this.#loadingRecords.add(key);
    const stop = (): void => stops.forEach((stopOne) => stopOne());
    const giveUp = (): void => {
      stop();
      this.#load(key, leaveOut(store, key, denial, this.view));
    };
    const onPart = (index: number, data: Stored): void => {
      values[index] = data.val();
      if (values.includes(undefined)) return;
      const entry = entryOfParts(store, key, parts, values);
      if (entry) return this.#load(key, entry);
      // One write may have removed this field and set another, which is still on its way.
      const isStillEmpty = (): boolean =>
        this.#recordListeners.get(key) === stop && values.every((value) => value === null);
      this.#awaitCheck(store.link.roundTrip().then(() => void (isStillEmpty() && !this.#isClosed && giveUp())));
    };
    const stops = parts.map((part, index) =>
      this.#on(store.refOf(key, part), (data) => onPart(index, data), onUnloaded, giveUp),
    );
    this.#recordListeners.set(key, stop);
    this.#followsParts ||= parts.length > 1;
    if (parts.length > 0) onUnloaded();
    else giveUp();
  }

  #load(key: string, entry: Entry | undefined): void {
    this.#loadingRecords.delete(key);
    this.#hold(key, entry);
    this.events.settled();
  }

  #hold(key: string, entry: Entry | undefined): void {
    this.held.set(key, entry);
    this.events.record(key, entry);
  }

  /** What is held does not count as loaded until the check has passed. */
  #awaitCheck(check: Promise<void>): void {
    this.#openChecks++;
    check.then(() => --this.#openChecks === 0 && this.events.settled(), this.#fail);
  }

  readonly #fail = (error: unknown): void => {
    if (!this.#isClosed) this.events.fail(error);
  };

  #on(
    query: Query,
    onData: (data: Stored) => void,
    onUnloaded: () => void,
    onDenied?: (denial: Fault) => void,
  ): () => void {
    const { link } = this.dataset.store;
    return keepListening(link, query, this.call, {
      data: onData,
      // The SDK's cache may lack a write that the consumer has already seen through another client.
      cached: () => this.#awaitCheck(link.roundTrip()),
      interrupted: () => {
        onUnloaded();
        this.events.interrupted();
      },
      refused: (fault) => (onDenied && isDenial(fault) ? onDenied(fault) : this.#fail(fault)),
      fail: this.#fail,
    });
  }
}
