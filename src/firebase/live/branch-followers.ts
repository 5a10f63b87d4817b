import { Call } from '../../async/call.js';
import { explainDenial, Fault, RELEASED } from '../../base/fault.js';
import { ignore, type Path } from '../../base/values.js';
import type { Follower, Ledger, Observer } from '../../driver/driver.js';
import { Window } from '../../driver/window.js';
import type { Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import type { Stored } from '../connection/tree-internals.js';
import { isWildcard } from '../model/keys.js';
import type { NestedStore } from '../model/nested-store.js';
import { namingParents } from '../read/branches.js';
import { wholeNode } from '../read/dataset.js';
import type { NestedReads } from '../read/nested-reads.js';
import { FirebaseFollower } from './follower.js';
import { LedgerGoal, WindowGoal } from './goals.js';
import { keepListening } from './keep-listening.js';

/** What the follower of one branch tells that of the whole query. */
export interface BranchObserver extends Observer {
  /** The new state of a record: its entry if it matches, or `undefined`. */
  record(id: string, entry: Entry | undefined): void;
  /** What has been told, all of it in this tick, is a whole state of the branch. */
  settled(): void;
}

/** Follows one parent as `of` would. With `maxRecords`, it does so for a ledger. */
export function followParent(
  reads: NestedReads,
  parent: Path,
  criteria: Criteria,
  maxRecords: number | undefined,
  observer: BranchObserver,
): Follower {
  const own = reads.within(parent);
  function tell(changes: Iterable<[string, Entry | undefined]>): void {
    for (const [id, entry] of changes)
      observer.record([...parent, id].join('/'), entry && reads.store.lift(parent, entry));
    observer.settled();
  }
  if (maxRecords !== undefined)
    return new FirebaseFollower(own, new LedgerGoal(heldBack(criteria, maxRecords, tell)), observer);
  const window: Window = new Window(criteria, own.store.dialect, (ids) =>
    tell(ids.map((id) => [id, window.shown(id)])),
  );
  return new FirebaseFollower(own, new WindowGoal(window), observer);
}

/** Passes on only whole states. Otherwise another parent's change would publish half of this one's. */
function heldBack(
  criteria: Criteria,
  maxRecords: number,
  tell: (changes: Iterable<[string, Entry | undefined]>) => void,
): Ledger {
  const held = new Set<string>();
  const changes = new Map<string, Entry | undefined>();
  return {
    criteria,
    maxRecords,
    holds: (id) => held.has(id),
    apply(id, entry) {
      held[entry ? 'add' : 'delete'](id);
      changes.set(id, entry);
      if (held.size > maxRecords)
        throw new Fault('overflow', `more than ${maxRecords} records match. Narrow "where", or raise "maxRecords"`);
    },
    clear() {
      for (const id of held) changes.set(id, undefined);
      held.clear();
    },
    publish() {
      tell(changes);
      changes.clear();
    },
  };
}

/** Listens to all that lies in a branch, and compares only the parts of it that a change has replaced. */
export class BranchListener implements Follower {
  /** How many records it holds, matches or not. */
  records = 0;
  readonly matches = new Set<string>();
  #told: Stored | undefined;
  #latest: Stored | undefined;
  #openChecks = 0;
  #isInterrupted = false;
  readonly #call = new Call();
  readonly #stops: (() => void)[];

  constructor(
    private readonly store: NestedStore,
    private readonly keys: Path,
    private readonly isMatch: Matcher,
    private readonly observer: BranchObserver,
  ) {
    const { link } = store;
    if (!link.isHealthy) observer.connected(false);
    this.#stops = [
      link.onHealth((isUp) => observer.connected(isUp && !this.#isInterrupted)),
      // With a limit, the SDK would compare a whole parent at each change.
      keepListening(link, wholeNode(store.refAt(store.placeOf(keys).path)), this.#call, {
        data: (data) => {
          this.#latest = data;
          this.#tell();
        },
        // The SDK's cache may lack a write that the consumer has already seen through another client.
        cached: () => void this.#checkCache().catch(this.#fail),
        interrupted: () => {
          this.#isInterrupted = true;
          observer.connected(false);
        },
        refused: (fault) => this.#fail(explainDenial(fault, `${namingParents(store)}, to read only those parents`)),
        fail: this.#fail,
      }),
    ];
  }

  async catchUp(): Promise<void> {
    await this.#call.race(this.store.link.roundTrip()).catch(ignore);
  }

  close(): void {
    this.#call.stop(RELEASED);
    for (const stop of this.#stops) stop();
  }

  readonly #fail = (error: unknown): void => {
    if (!this.#call.stopped) this.observer.fail(error);
  };

  async #checkCache(): Promise<void> {
    this.#openChecks++;
    await this.store.link.roundTrip();
    this.#openChecks--;
    this.#tell();
  }

  #tell(): void {
    const data = this.#latest;
    if (!data || this.#openChecks > 0 || this.#call.stopped) return;
    if (!this.#told || this.#isInterrupted) this.observer.connected(this.store.link.isHealthy);
    this.#isInterrupted = false;
    this.#compare(this.#told, data, this.keys, this.store.placeOf(this.keys).below);
    this.#told = data;
    this.observer.settled();
  }

  /** `pattern` leads from this node to the collections. */
  #compare(old: Stored | undefined, node: Stored, keys: Path, [part, ...below]: Path): void {
    if (this.store.isReserved(keys)) return;
    if (part === undefined)
      return node.changesSince(old, (key, child) => this.#take([...keys, key], old?.child(key), child));
    if (!isWildcard(part)) return this.#compare(old?.child(part), node.child(part), keys, below);
    node.replacedSince(old, (key) => this.#compare(old?.child(key), node.child(key), [...keys, key], below));
  }

  #take(keys: Path, old: Stored | undefined, record: Stored | undefined): void {
    const key = keys.join('/');
    this.records += Number(record !== undefined) - Number(old?.exists() === true);
    const entry = record && this.store.entryAt(key, record.val());
    if (entry && this.isMatch(entry)) {
      this.matches.add(key);
      this.observer.record(entry.id, entry);
    } else if (this.matches.delete(key)) this.observer.record(this.store.idOf(key), undefined);
  }
}
