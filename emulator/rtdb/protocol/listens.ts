import { isJsonObject } from '../json.js';
import type { Query } from '../query/query.js';
import { invalid } from '../refusal.js';
import type { DataEvent } from '../store/data-event.js';
import { type Client, countedFor, type Listener } from '../store/listeners.js';
import type { Namespace, Subscription } from '../store/namespace.js';
import { PathTrie } from '../store/path-trie.js';
import { formatPath, type Path } from '../tree/path.js';
import { eventMessage, revokedMessage } from './messages.js';
import { parseWireQuery } from './wire-query.js';

/** What a listen and its unlisten have in common. */
function keyOf(path: Path, q: unknown): string {
  const fields = isJsonObject(q) ? Object.entries(q).sort(([a], [b]) => (a < b ? -1 : 1)) : [];
  if (fields.some(([, value]) => typeof value === 'object' && value !== null))
    throw invalid('The fields of a query must be JSON primitives');
  return formatPath(path) + JSON.stringify(fields);
}

function replacedPaths(event: DataEvent): Path[] {
  return event.type === 'put'
    ? [event.path]
    : Array.from(event.children.keys(), (key) => [...event.path, ...key.split('/')]);
}

/**
 * The listens of one session.
 *
 * The SDK copies unfiltered data into every query at or below its path, children outside the query included. Those
 * go stale, and would be drawn in when a delta makes room. So such a query's next event is its whole result.
 */
export class Listens {
  readonly #namespace: Namespace;
  readonly #client: Client;
  readonly #send: (message: string) => void;
  readonly #byKey = new Map<string, Listener>();
  /** The filtered listeners of which the client holds exactly the result, so that a delta is enough. */
  readonly #inStep = new PathTrie<Listener>();
  readonly #outOfStep = new Set<Listener>();

  constructor(namespace: Namespace, client: Client, send: (message: string) => void) {
    this.#namespace = namespace;
    this.#client = client;
    this.#send = send;
  }

  /** Starts a listen and sends its data. Tells whether the rules have the index that it needs. */
  start(path: Path, q: unknown, tag: unknown): boolean {
    const query = parseWireQuery(q);
    if (query && typeof tag !== 'number') throw invalid('A listen with a query needs a tag');
    const request = { identity: this.#client.identity, operation: 'listen', path, query } as const;
    return this.#namespace.recorder.record(request, (notes) => {
      const { listener, indexed } = this.#open(path, query, q, tag as number);
      notes.bytes = listener.traffic.bytes;
      return indexed;
    });
  }

  stop(path: Path, q: unknown): void {
    this.#stop(keyOf(path, q));
  }

  stopAll(): void {
    for (const key of this.#byKey.keys()) this.#stop(key);
  }

  recheckAll(): void {
    for (const listener of this.#byKey.values()) this.#namespace.recheck(listener);
  }

  /** Records that the client is being sent everything at `path`. */
  noteUnfilteredData(path: Path): void {
    for (const listener of this.#inStep.within(path)) {
      this.#inStep.delete(listener.path, listener);
      this.#outOfStep.add(listener);
    }
  }

  #open(path: Path, query: Query | undefined, q: unknown, tag: number): Subscription {
    const key = keyOf(path, q);
    this.#stop(key);
    const subscription = this.#namespace.listen({
      client: this.#client,
      path,
      query,
      onEvent: (event) =>
        listener.view ? this.#sendFiltered(listener, tag, event) : this.#sendUnfiltered(listener, event),
      onRevoked: () => {
        this.#stop(key);
        this.#send(revokedMessage(path, query && q));
      },
    });
    const { listener, node } = subscription;
    this.#byKey.set(key, listener);
    if (listener.view) this.#inStep.add(path, listener);
    listener.onEvent({ type: 'put', path, node });
    return subscription;
  }

  #stop(key: string): void {
    const listener = this.#byKey.get(key);
    if (!listener) return;
    this.#byKey.delete(key);
    this.#inStep.delete(listener.path, listener);
    this.#outOfStep.delete(listener);
    this.#namespace.unlisten(listener);
  }

  #sendFiltered(listener: Listener, tag: number, event: DataEvent): void {
    if (this.#outOfStep.delete(listener)) {
      this.#inStep.add(listener.path, listener);
      event = { type: 'put', path: listener.path, node: this.#namespace.snapshotFor(listener) };
    }
    this.#send(countedFor(listener, eventMessage(event, tag)));
  }

  #sendUnfiltered(listener: Listener, event: DataEvent): void {
    for (const path of replacedPaths(event)) this.noteUnfilteredData(path);
    this.#send(countedFor(listener, eventMessage(event, undefined)));
  }
}
