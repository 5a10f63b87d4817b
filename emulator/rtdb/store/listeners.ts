import type { Query } from '../query/query.js';
import type { QueryView } from '../query/query-view.js';
import { isWithin, type Path } from '../tree/path.js';
import { type Change, visitChanged } from './change.js';
import { type DataEvent, eventForNode, eventForView } from './data-event.js';
import type { Identity } from './identity.js';
import { PathTrie } from './path-trie.js';
import { ViewIndex } from './view-index.js';

/** A connection. Its identity can change while it listens. */
export interface Client {
  /** Tells it from the server's other connections. */
  readonly number: number;
  readonly identity: Identity;
}

export interface Listener {
  readonly client: Client;
  readonly path: Path;
  /** The query as asked, which the rules judge. */
  readonly query: Query | undefined;
  /** Present if the server filters for this listener. Without one, it is sent all of `path`. */
  readonly view: QueryView | undefined;
  /** When it began, and what it has been sent. */
  readonly traffic: { readonly since: number; events: number; bytes: number };
  onEvent(event: DataEvent): void;
  /** The rules no longer allow it, and it has been removed. */
  onRevoked(): void;
}

/** Counts a message for a listener, and gives it back. */
export function countedFor({ traffic }: Listener, message: string): string {
  traffic.events++;
  traffic.bytes += Buffer.byteLength(message);
  return message;
}

/** The paths that the rules read to allow a listener, or `undefined` if they deny it. */
type Authorize = (listener: Listener) => readonly Path[] | undefined;

/** The listeners on one path. */
interface Audience {
  readonly views: ViewIndex<Listener>;
  readonly unfiltered: Set<Listener>;
}

/** The listeners of one namespace, filed by the data that they follow and by the data that their access rests on. */
export class Listeners {
  readonly #authorize: Authorize;
  readonly #byPath = new PathTrie<Audience>();
  readonly #byRuleInput = new PathTrie<Listener>();
  readonly #ruleInputs = new Map<Listener, readonly Path[]>();

  constructor(authorize: Authorize) {
    this.#authorize = authorize;
  }

  /** @param inputs The paths that the rules read to allow it. */
  add(listener: Listener, inputs: readonly Path[]): void {
    const { views, unfiltered } = this.#audienceAt(listener.path);
    if (listener.view) views.add(listener, listener.view.query);
    else unfiltered.add(listener);
    this.#trackInputs(listener, inputs);
  }

  /** Oldest first. */
  all(): Listener[] {
    return [...this.#ruleInputs.keys()];
  }

  remove(listener: Listener): void {
    this.#trackInputs(listener, []);
    this.#ruleInputs.delete(listener);
    const [audience] = this.#byPath.at(listener.path);
    if (!audience) return;
    audience.views.delete(listener);
    audience.unfiltered.delete(listener);
    if (audience.views.size + audience.unfiltered.size === 0) this.#byPath.delete(listener.path, audience);
  }

  /** Asks the rules again, and revokes the listener if they now deny it. Tells whether it still listens. */
  recheck(listener: Listener): boolean {
    if (!this.#ruleInputs.has(listener)) return false;
    const inputs = this.#authorize(listener);
    if (inputs) {
      this.#trackInputs(listener, inputs);
      return true;
    }
    this.remove(listener);
    listener.onRevoked();
    return false;
  }

  recheckAll(): void {
    for (const listener of this.all()) this.recheck(listener);
  }

  /** Tells listeners about a change to the root. `origin` is the path of the update that made it, if one did. */
  notify(change: Change, origin: Path | undefined): void {
    const inDoubt = new Set<Listener>();
    visitChanged(this.#byRuleInput, change, (listener) => inDoubt.add(listener));
    for (const listener of inDoubt) this.recheck(listener);

    const reached: [Listener, Change][] = [];
    visitChanged(this.#byPath, change, ({ views, unfiltered }, local) => {
      for (const listener of views.reachedBy(local)) reached.push([listener, local]);
      for (const listener of unfiltered) reached.push([listener, local]);
    });
    // Views go first. A client also applies unfiltered events to its views, and a view that had not yet been brought
    // up to date could evict a child that the server will not send again.
    for (const [listener, local] of reached) {
      if (listener.view) this.#deliver(listener, eventForView(listener.path, listener.view, local));
    }
    const lastSent = new Map<Client, Path>();
    for (const [listener, local] of reached) {
      const covered = lastSent.get(listener.client);
      if (listener.view || (covered && isWithin(listener.path, covered))) continue;
      if (this.#deliver(listener, eventForNode(listener.path, local, origin)))
        lastSent.set(listener.client, listener.path);
    }
  }

  #audienceAt(path: Path): Audience {
    let [audience] = this.#byPath.at(path);
    if (!audience) this.#byPath.add(path, (audience = { views: new ViewIndex(), unfiltered: new Set() }));
    return audience;
  }

  #deliver(listener: Listener, event: DataEvent | undefined): boolean {
    // A rule that uses `now` can lapse without any write to its inputs.
    if (!event || !this.recheck(listener)) return false;
    listener.onEvent(event);
    return true;
  }

  #trackInputs(listener: Listener, inputs: readonly Path[]): void {
    for (const path of this.#ruleInputs.get(listener) ?? []) this.#byRuleInput.delete(path, listener);
    for (const path of inputs) this.#byRuleInput.add(path, listener);
    this.#ruleInputs.set(listener, inputs);
  }
}
