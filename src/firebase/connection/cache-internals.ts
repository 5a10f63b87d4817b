// The SDK's cache, which it does not promise. test/firebase/cache-internals.test.ts fails by name when a release of the
// SDK changes it.
import type { DataSnapshot, EventType, Query, Reference } from 'firebase-admin/database';
import { queueMicrotask, setImmediate } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import { repoOf } from './sdk-internals.js';
import { storedOf, type Stored } from './tree-internals.js';
import { isWholePath, Seats, type SdkQuery, type View, Views } from './view-internals.js';
import type { OnAnswer } from './write-internals.js';

interface Place {
  views: Map<string, View>;
}

interface Places {
  get(path: unknown): Place | null;
  remove(path: unknown): Places;
  subtree(path: unknown): { foreach(visit: (path: unknown, place: Place) => void): void };
}

interface SyncTree {
  syncPointTree_: Places;
}

/** Only a listen with a range or a limit has one. */
type Tag = number | null | undefined;

interface Repo {
  serverSyncTree_: SyncTree;
  readonly infoSyncTree_: SyncTree;
  readonly eventQueue_?: { readonly eventLists_?: readonly unknown[] };
  readonly server_: {
    readonly connected_: boolean;
    /** By path, and then by query. */
    readonly listens: Map<string, Map<string, { query: SdkQuery; tag: Tag; onComplete: OnAnswer }>>;
    onDataUpdate_: (path: string, data: unknown, isMerge: boolean, tag: Tag) => void;
    get: (query: SdkQuery) => Pick<Promise<unknown>, 'then'>;
    listen: (query: SdkQuery, hashOfCache: () => string, tag: Tag, onAnswer: OnAnswer) => void;
  };
}

/** It has the form of a hash, and no data has it, so the server answers a listen with all of the data. */
const HASH_OF_NO_DATA = Buffer.alloc(20).toString('base64');

/**
 * All listeners of an app share one cache, and through it the app's calls would reach ours:
 *
 * - `ref.off()` removes every listener at its path.
 * - A write shows before the server has accepted it, and so does each guess of a transaction.
 * - `get()` copies its answer into the cache a moment late, over any change that came just behind it.
 * - A listener on a whole path that the rules deny takes the queries on that path with it, or leaves them frozen.
 *
 * This keeps our reads and listeners apart from all that, and the app's apart from our reads. With an SDK that it does
 * not know, it is the public API.
 */
export class SdkCache {
  readonly #repo: Repo | undefined;
  readonly #askServer: Repo['server_']['get'] | undefined;
  readonly #seats = new WeakMap<View, Seats>();
  /** While the SDK takes in the server's word on all that lies under a path, that path. */
  #confirmedPath: string | undefined;

  constructor(private readonly root: Reference) {
    const repo = repoOf<Repo>(root);
    const server = repo?.server_;
    const parts = [repo?.serverSyncTree_?.syncPointTree_, server?.get, server?.listens, server?.onDataUpdate_];
    if (parts.includes(undefined)) return;
    this.#repo = repo as Repo;
    this.#askServer = this.#repo.server_.get.bind(server);
    this.#keepAnswersOut(this.#repo, this.#askServer);
    this.#mendListens(this.#repo);
    this.#noteWholeData(this.#repo);
  }

  get isKnown(): boolean {
    return this.#repo !== undefined;
  }

  /** The server's own answer, as JSON in the export format. */
  get(query: Query): Promise<unknown> {
    if (!this.#askServer) return query.get().then((snapshot): unknown => snapshot.exportVal());
    return this.#askServer(sdkQueryOf(query)).then(undefined, (reason: string) => Promise.reject(new Error(reason)));
  }

  /** The SDK's events, until the returned function is called or the server refuses. No other `off` ends them. */
  listen(query: Query, event: EventType, onEvent: (snapshot: DataSnapshot) => void, onRefusal: OnRefusal): () => void {
    return this.#register(query, event, onEvent, onRefusal, ignore);
  }

  /**
   * The same for what the server has sent, with no pending write. `isCached` data was here already, and may be behind.
   * `onData` runs in the middle of the SDK's work, so it must not call the SDK. It may get the same data twice.
   */
  follow(query: Query, onData: (data: Stored, isCached: boolean) => void, onRefusal: OnRefusal): () => void {
    let isCached = true;
    const take = (data: Stored): void => onData(data, isCached);
    // A seat needs no events, so it asks for the kind that the SDK has to make least often.
    const stop = this.#repo
      ? this.#register(query, 'child_moved', ignore, onRefusal, take)
      : this.#register(query, 'value', (snapshot) => take(storedOf(snapshot)), onRefusal, ignore);
    isCached = false;
    return stop;
  }

  #register(
    query: Query,
    event: EventType,
    onEvent: (snapshot: DataSnapshot) => void,
    onRefusal: OnRefusal,
    onData: (data: Stored) => void,
  ): () => void {
    let isOn = true;
    // The SDK still raises the events that it had queued before `off`.
    const listener = (snapshot: DataSnapshot): void => void (isOn && handle(onEvent, snapshot));
    const onError = (error: Error): unknown => isOn && handle(onRefusal, error);
    const change = (work: () => unknown): unknown => (onEvent === ignore ? this.#quickly(query, work) : work());
    const off = (): unknown => change(() => query.off(event, listener));
    change(() => query.on(event, listener, onError));
    const leave = this.#seatsOf(query)?.take(listener, onData);
    return () => {
      isOn = false;
      leave?.();
      // `off` raises the queued events itself. From a handler, thousands of listeners would nest until the stack overflows.
      if (handlersRunning > 0) queueMicrotask(off);
      else off();
    };
  }

  /** Adds or removes a listener that has no handler, at a cost that does not grow with the other queries on its path. */
  #quickly(query: Query, work: () => unknown): unknown {
    const { _path: path, _queryParams: params } = sdkQueryOf(query);
    // The SDK would raise the events that it has queued, and their handlers must find the cache as it is.
    const isQuiet = this.#repo?.eventQueue_?.eventLists_?.length === 0;
    const place = isQuiet && !params.loadsAllData() && this.#repo?.serverSyncTree_.syncPointTree_.get(path);
    if (!place) return work();
    return (place.views instanceof Views ? place.views : (place.views = new Views(place.views))).narrowed(work);
  }

  #seatsOf(query: Query): Seats | undefined {
    const repo = this.#repo;
    if (!repo) return undefined;
    const { _path: path, _queryIdentifier: id } = sdkQueryOf(query);
    const tree = path.pieces_[0] === '.info' ? repo.infoSyncTree_ : repo.serverSyncTree_;
    const view = tree.syncPointTree_.get(path)?.views.get(id);
    const isOnline = (): boolean => repo.server_.connected_;
    const confirmedDepth = (): number => this.#confirmedPath?.split('/').filter(Boolean).length ?? Infinity;
    return view && getOrCreate(this.#seats, view, () => new Seats(view, isOnline, confirmedDepth));
  }

  /** The answer of the app's `get()` goes to its caller alone. Each listener has a subscription that keeps it current. */
  #keepAnswersOut(repo: Repo, get: Repo['server_']['get']): void {
    repo.server_.get = (query) => {
      // The SDK has just made a place for the answer, which it would remove afterwards.
      const { serverSyncTree_: tree } = repo;
      if (tree.syncPointTree_.get(query._path)?.views.size === 0)
        tree.syncPointTree_ = tree.syncPointTree_.remove(query._path);
      const answer = get(query);
      return {
        then: (use, onError) => answer.then((data) => withEmptyCache(repo, () => use?.(data) as never), onError),
      };
    };
  }

  #mendListens({ server_: server, serverSyncTree_: tree }: Repo): void {
    const listen = server.listen.bind(server);
    server.listen = (query, hashOfCache, tag, onAnswer) => {
      // It will stand in for the queries within its path. Ours can pick their children only from data that they are sent.
      let mustBringData = !tag && this.#hasQueryWithin(tree, query);
      const hash = (): string => (mustBringData ? HASH_OF_NO_DATA : hashOrNone(hashOfCache));
      listen(query, hash, tag, (status, reason) => {
        mustBringData = false;
        this.#answer(tree, query, tag, status, () => onAnswer(status, reason));
      });
    };
    for (const earlier of [...server.listens.values()].flatMap((atPath) => [...atPath.values()])) {
      const { query, tag, onComplete } = earlier;
      earlier.onComplete = (status, reason) => this.#answer(tree, query, tag, status, () => onComplete(status, reason));
    }
  }

  #answer(tree: SyncTree, query: SdkQuery, tag: Tag, status: string, tellSdk: () => void): void {
    if (status !== 'ok') return tag ? tellSdk() : this.#refuseWholePath(tree, query, status, tellSdk);
    this.#confirming(query._path.pieces_.join('/'), tellSdk);
  }

  /** The SDK takes the data of a listen that another has replaced, but drops the answer that accepts it. */
  #noteWholeData({ server_: server }: Repo): void {
    const update = server.onDataUpdate_;
    server.onDataUpdate_ = (path, data, isMerge, tag) => {
      if (isMerge) update(path, data, isMerge, tag);
      else this.#confirming(path, () => update(path, data, isMerge, tag));
    };
  }

  #confirming(path: string, tellSdk: () => void): void {
    this.#confirmedPath = path;
    try {
      tellSdk();
    } finally {
      this.#confirmedPath = undefined;
    }
  }

  /**
   * All views of a path that have no range and no limit share one listen, and they alone should end with it. If a plain
   * reference has started it, the SDK ends every view there. If `orderByKey()` or the like has, it ends only that one,
   * and the others go on standing in for all listeners within the path, with no data.
   */
  #refuseWholePath(tree: SyncTree, { _path: path }: SdkQuery, status: string, tellSdk: () => void): void {
    const viewsThere = (): View[] => [...(tree.syncPointTree_.get(path)?.views.values() ?? [])];
    const before = viewsThere();
    if (before.every(isWholePath) || !before.some((view) => this.#seats.has(view))) tellSdk();
    const left = viewsThere().filter(isWholePath);
    if (!left.some((view) => before.includes(view))) return;
    const place = `/${path.pieces_.join('/')}`;
    const error = Object.assign(new Error(`${status} at ${place}`), { code: status.toUpperCase() });
    const ends = left.flatMap((view) => view.eventRegistrations_.map((each) => each.createCancelEvent(error, path)));
    for (const view of left) view.eventRegistrations_ = [];
    // This has the SDK drop the empty views, and listen again to what they stood in for.
    this.root.child(place).off('value', ignore);
    for (const end of ends) runApart(end?.getEventRunner());
  }

  #hasQueryWithin({ syncPointTree_: places }: SyncTree, { _path: path }: SdkQuery): boolean {
    let hasQuery = false;
    places.subtree(path).foreach((_, { views }) => {
      for (const view of views.values()) hasQuery ||= this.#seats.has(view) && !isWholePath(view);
    });
    return hasQuery;
  }
}

type OnRefusal = (error: Error) => void;

function sdkQueryOf(query: Query): SdkQuery {
  return (query as Query & { _delegate: SdkQuery })._delegate;
}

/** As the SDK runs a callback of the app's: what it throws is uncaught, and stops nothing else. */
function runApart(callback = ignore): void {
  try {
    callback();
  } catch (error) {
    setImmediate(() => {
      throw error;
    });
  }
}

function withEmptyCache<T>(repo: Repo, work: () => T): T {
  const { serverSyncTree_: cache } = repo;
  repo.serverSyncTree_ = new (cache.constructor as new () => SyncTree)();
  try {
    return work();
  } finally {
    repo.serverSyncTree_ = cache;
  }
}

/**
 * The SDK throws while it hashes text that is cut inside a character. The listen is then never sent, and on a new socket
 * nothing else is either.
 */
function hashOrNone(hashOfCache: () => string): string {
  try {
    return hashOfCache();
  } catch {
    return HASH_OF_NO_DATA;
  }
}

let handlersRunning = 0;

function handle<Value>(handler: (value: Value) => void, value: Value): void {
  handlersRunning++;
  try {
    handler(value);
  } finally {
    handlersRunning--;
  }
}
