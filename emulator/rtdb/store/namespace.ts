import type { Ruleset, Verdict } from '../../rules/index.js';
import { defer } from '../../timers.js';
import { filters, nodeOf, type Query, select } from '../query/query.js';
import { QueryView } from '../query/query-view.js';
import { toRuleQuery } from '../query/rule-query.js';
import { permissionDenied, Refusal } from '../refusal.js';
import { formatPath, type Path, withoutPriority } from '../tree/path.js';
import { TreeNode } from '../tree/tree-node.js';
import { writtenAt } from './change.js';
import type { Identity } from './identity.js';
import { type Listener, Listeners } from './listeners.js';
import { applyWrite, type Outcome, type Write } from './write.js';

/** A request that the rules turned down. */
export interface Denial {
  readonly namespace: string;
  readonly operation: 'read' | 'write';
  readonly path: string;
  /** The `auth` variable as the rules saw it. */
  readonly auth: unknown;
  /** The rules that were tried, and what each gave. */
  readonly reason: string;
}

export interface Subscription {
  readonly listener: Listener;
  /** The data to start from. */
  readonly node: TreeNode;
  /** False if the query lacks an `.indexOn`. As in Firebase, the listener then gets all of its path to filter itself. */
  readonly indexed: boolean;
}

const ALLOWED: Verdict = { allowed: true, reads: [] };

/** One database: its data, its rules and its listeners. Every method is synchronous, which makes each write atomic. */
export class Namespace {
  readonly #name: string;
  readonly #onDenied: (denial: Denial) => void;
  readonly #listeners = new Listeners(({ client, path, query }) => {
    const verdict = this.#judgeRead(client.identity, path, query);
    return verdict.allowed ? verdict.reads : undefined;
  });
  #root = TreeNode.EMPTY;
  #rules: Ruleset;

  constructor(name: string, rules: Ruleset, onDenied: (denial: Denial) => void) {
    this.#name = name;
    this.#rules = rules;
    this.#onDenied = onDenied;
  }

  get rules(): Ruleset {
    return this.#rules;
  }

  setRules(rules: Ruleset): void {
    this.#rules = rules;
    this.#listeners.recheckAll();
  }

  read(identity: Identity, path: Path, query?: Query): TreeNode {
    if (!this.#judgeRead(identity, path, query).allowed) throw permissionDenied();
    if (query && !this.#hasIndex(path, query)) {
      const rule = `".indexOn": "${query.orderBy}", for path "${formatPath(path)}"`;
      throw new Refusal('no_index', `Index not defined, add ${rule}, to the rules`);
    }
    const node = this.#root.at(path);
    return query && filters(query) ? nodeOf(select(node, query)) : node;
  }

  listen(request: Omit<Listener, 'view'>): Subscription {
    const { path, query } = request;
    const indexed = !query || this.#hasIndex(path, query);
    const view = query && indexed && filters(query) ? new QueryView(query) : undefined;
    const listener = { ...request, view };
    if (!this.#listeners.add(listener)) throw permissionDenied();
    return { listener, node: this.snapshotFor(listener), indexed };
  }

  /** All that a listener should hold now. Its later events build on this. */
  snapshotFor({ path, view }: Listener): TreeNode {
    const node = this.#root.at(path);
    return view ? view.reset(node) : node;
  }

  unlisten(listener: Listener): void {
    this.#listeners.remove(listener);
  }

  /** Revokes the listener if the rules no longer allow it. */
  recheck(listener: Listener): void {
    this.#listeners.recheck(listener);
  }

  /** Applies a write, tells the listeners, and gives the new root. */
  write(identity: Identity, write: Write): TreeNode {
    const outcome = this.#attempt(identity, write, this.#root);
    this.#commit(outcome, write.type === 'update' ? write.path : undefined);
    return outcome.root;
  }

  /** Throws the refusal that a write would meet now, if any, and changes nothing. */
  check(identity: Identity, write: Write): void {
    this.#attempt(identity, write, this.#root);
  }

  /** Applies those of the writes that are not refused, in order. Listeners see them as one change. */
  writeEach(identity: Identity, writes: readonly Write[]): void {
    let root = this.#root;
    const changed: (readonly Path[])[] = [];
    for (const write of writes) {
      try {
        const outcome = this.#attempt(identity, write, root);
        root = outcome.root;
        changed.push(outcome.changed);
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
      }
    }
    this.#commit({ root, changed: changed.flat() }, []);
  }

  #attempt({ admin, auth }: Identity, write: Write, root: TreeNode): Outcome {
    const now = Date.now();
    const outcome = applyWrite(root, write, now);
    if (admin) return outcome;
    const paths = write.values.map((value) => value.path);
    const verdict = this.#rules.canWrite({ paths, auth, now, root, newRoot: outcome.root });
    if (verdict.allowed) return outcome;
    this.#report('write', write.path, auth, verdict.reason);
    throw permissionDenied();
  }

  #commit({ root, changed }: Outcome, origin: Path | undefined): void {
    const before = this.#root;
    this.#root = root;
    this.#listeners.notify({ before, after: root, written: writtenAt(changed) }, origin);
  }

  #judgeRead({ admin, auth }: Identity, path: Path, query: Query | undefined): Verdict {
    if (admin) return ALLOWED;
    const request = { path: withoutPriority(path), auth, now: Date.now(), root: this.#root };
    const verdict = this.#rules.canRead({ ...request, query: query && toRuleQuery(query) });
    if (!verdict.allowed) this.#report('read', path, auth, verdict.reason);
    return verdict;
  }

  #hasIndex(path: Path, { orderBy }: Query): boolean {
    return orderBy === '.key' || orderBy === '.priority' || this.#rules.hasIndex(path, orderBy);
  }

  #report(operation: Denial['operation'], path: Path, auth: unknown, reason: string): void {
    const denial = { namespace: this.#name, operation, path: formatPath(path), auth, reason };
    // The caller's code runs apart from the request, so that whatever it does cannot leave a write half announced.
    defer(() => this.#onDenied(denial));
  }
}
