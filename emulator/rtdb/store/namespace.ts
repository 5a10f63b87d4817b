import { newTally, type ReadVerdict, type Ruleset, type Tally } from '../../rules/index.js';
import { filters, nodeOf, type Query, select } from '../query/query.js';
import { QueryView } from '../query/query-view.js';
import { toRuleQuery } from '../query/rule-query.js';
import { noIndex, permissionDenied, Refusal } from '../refusal.js';
import { formatPath, type Path, withoutPriority } from '../tree/path.js';
import { TreeNode } from '../tree/tree-node.js';
import { writtenAt } from './change.js';
import { type Denial, Denials } from './denials.js';
import { type Identity, nameOf } from './identity.js';
import { type Listener, Listeners } from './listeners.js';
import { Recorder } from './recorder.js';
import type { RequestLog } from './request-log.js';
import { applyWrite, type Outcome, type Write } from './write.js';

export interface Subscription {
  readonly listener: Listener;
  /** The data to start from. */
  readonly node: TreeNode;
  /** False if the query lacks an `.indexOn`. As in Firebase, the listener then gets all of its path to filter itself. */
  readonly indexed: boolean;
}

const ALLOWED: ReadVerdict = { allowed: true, reads: [] };

/** One database: its data, its rules and its listeners. Every method is synchronous, which makes each write atomic. */
export class Namespace {
  readonly name: string;
  readonly denials: Denials;
  readonly recorder: Recorder;
  readonly #listeners = new Listeners((listener) => this.#reauthorize(listener));
  #root = TreeNode.EMPTY;
  #rules: Ruleset;
  #tally: Tally;

  constructor(name: string, rules: Ruleset, log: RequestLog, onDenied: (denial: Denial) => void) {
    this.name = name;
    this.denials = new Denials(onDenied);
    this.recorder = new Recorder(log, this);
    this.#rules = rules;
    this.#tally = newTally(rules);
  }

  get root(): TreeNode {
    return this.#root;
  }

  get rules(): Ruleset {
    return this.#rules;
  }

  /** What each condition of the rules has given so far. */
  get tally(): Tally {
    return this.#tally;
  }

  setRules(rules: Ruleset): void {
    // Each file of a test suite may load the same rules again.
    if (rules.source !== this.#rules.source) this.#tally = newTally(rules);
    this.#rules = rules;
    this.#listeners.recheckAll();
  }

  read(identity: Identity, path: Path, query?: Query): TreeNode {
    this.#authorizeRead(identity, path, query);
    if (query && !this.#rules.hasIndex(path, query.orderBy)) throw noIndex(formatPath(path), query.orderBy);
    const node = this.#root.at(path);
    return query && filters(query) ? nodeOf(select(node, query)) : node;
  }

  listen(request: Omit<Listener, 'view' | 'traffic'>): Subscription {
    const { client, path, query } = request;
    const inputs = this.#authorizeRead(client.identity, path, query);
    const indexed = !query || this.#rules.hasIndex(path, query.orderBy);
    const view = query && indexed && filters(query) ? new QueryView(query) : undefined;
    const listener = { ...request, view, traffic: { since: Date.now(), events: 0, bytes: 0 } };
    this.#listeners.add(listener, inputs);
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

  /** Oldest first. */
  openListeners(): Listener[] {
    return this.#listeners.all();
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

  /** Applies those of a departed client's writes that are not refused, in order. Listeners see them as one change. */
  writeOnDisconnect(identity: Identity, writes: readonly Write[]): void {
    let root = this.#root;
    const changed: (readonly Path[])[] = [];
    for (const write of writes) {
      try {
        const request = { identity, operation: 'disconnect', path: write.path } as const;
        const outcome = this.recorder.record(request, () => this.#attempt(identity, write, root));
        root = outcome.root;
        changed.push(outcome.changed);
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
      }
    }
    this.#commit({ root, changed: changed.flat() }, []);
  }

  #attempt(identity: Identity, write: Write, root: TreeNode): Outcome {
    const now = Date.now();
    const outcome = applyWrite(root, write, now);
    if (identity.admin) return outcome;
    const paths = write.values.map((value) => value.path);
    const request = { paths, auth: identity.auth, now, root, newRoot: outcome.root, tally: this.#tally };
    const verdict = this.#rules.canWrite(request);
    if (verdict.allowed) return outcome;
    throw this.#deny('write', write.path, identity, verdict.reason);
  }

  #commit({ root, changed }: Outcome, origin: Path | undefined): void {
    const before = this.#root;
    this.#root = root;
    this.#listeners.notify({ before, after: root, written: writtenAt(changed) }, origin);
  }

  #judgeRead({ admin, auth }: Identity, path: Path, query: Query | undefined): ReadVerdict {
    if (admin) return ALLOWED;
    const request = { path: withoutPriority(path), auth, now: Date.now(), root: this.#root, tally: this.#tally };
    return this.#rules.canRead({ ...request, query: query && toRuleQuery(query) });
  }

  /** Throws if the rules deny the read, and otherwise gives the paths that they looked at. */
  #authorizeRead(identity: Identity, path: Path, query: Query | undefined): readonly Path[] {
    const verdict = this.#judgeRead(identity, path, query);
    if (verdict.allowed) return verdict.reads;
    throw this.#deny('read', path, identity, verdict.reason);
  }

  #reauthorize({ client: { identity }, path, query }: Listener): readonly Path[] | undefined {
    const verdict = this.#judgeRead(identity, path, query);
    if (verdict.allowed) return verdict.reads;
    const refusal = this.#deny('read', path, identity, verdict.reason);
    this.recorder.recordRefusal({ identity, operation: 'cancel', path, query }, refusal);
    return undefined;
  }

  #deny(operation: Denial['operation'], path: Path, identity: Identity, trace: string): Refusal {
    const reason = `${trace} The user is ${nameOf(identity)}.`;
    this.denials.announce({ namespace: this.name, operation, path: formatPath(path), auth: identity.auth, reason });
    return permissionDenied(reason);
  }
}
