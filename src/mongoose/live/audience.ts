import { getOrCreate } from '../../base/values.js';
import { Router } from '../../driver/router.js';
import type { Dialect } from '../../query/dialect.js';
import type { Change } from './change.js';
import type { Sieve } from './sieve.js';

export interface Member {
  /** Whether a record that it does not hold may belong in its result after this change. */
  mayEnter(change: Change): boolean;
}

interface Holder {
  holds(id: string): boolean;
}

/** Asking more followers than this about one change would cost more than looking the document up. */
const MOST_ASKED = 64;
const NOBODY: ReadonlySet<never> = new Set();

/** Finds the followers that a change can affect, with no work for the others. */
export class Audience<T extends Member> {
  /** Followers that hold too many records to list them here. They are asked about each change instead. */
  readonly asked = new Map<T, Holder>();
  readonly #holders = new Map<string, Set<T>>();
  readonly #routers = new Map<Dialect, Router<T>>();
  /** By top-level field: the followers for which it decides whether a record gets in. */
  readonly #dependents = new Map<string, Set<T>>();
  /** Followers with find hooks, which may look at any field. */
  readonly #hooked = new Set<T>();

  get decisiveFields(): string[] {
    return [...this.#dependents.keys()];
  }

  /** Sends a follower the changes after which a record may pass its sieve. Returns the way to stop. */
  add(follower: T, { where, dialect, fields, isHooked }: Sieve): () => void {
    const unroute = getOrCreate(this.#routers, dialect, () => new Router<T>(dialect)).add(where, follower);
    for (const field of fields) enrol(this.#dependents, field, follower, true);
    if (isHooked) this.#hooked.add(follower);
    return () => {
      unroute();
      for (const field of fields) enrol(this.#dependents, field, follower, false);
      this.#hooked.delete(follower);
    };
  }

  /** Sends a follower every change to a record, or stops doing so. */
  setHolding(follower: T, id: string, isHolding: boolean): void {
    enrol(this.#holders, id, follower, isHolding);
  }

  /** Whether the change tells too little for some follower. With `ofAny`, every edit may have let its record in. */
  needsLookUp(change: Change, ofAny: boolean): boolean {
    if (ofAny && change.kind === 'edited') return true;
    const groups = this.#inDoubt(change);
    const count = groups.reduce((sum, group) => sum + group.size, 0);
    if (count > (ofAny ? 0 : MOST_ASKED)) return true;
    return groups.some((group) => [...group].some((follower) => follower.mayEnter(change)));
  }

  /** Visits some followers more than once. */
  visit(change: Change, visit: (follower: T) => void): void {
    this.#holders.get(change.id)?.forEach(visit);
    for (const [follower, holder] of this.asked) if (holder.holds(change.id)) visit(follower);
    const state = change.found?.state ?? change;
    if (state.kind === 'written') for (const router of this.#routers.values()) router.route(state, visit);
    if (change.found) return;
    // A follower may have let go of the record while others were being looked up.
    for (const group of this.#inDoubt(change)) for (const each of group) if (each.mayEnter(change)) visit(each);
  }

  /** The followers that no router can find for this change. */
  #inDoubt({ kind, fields }: Change): ReadonlySet<T>[] {
    if (kind === 'deleted') return [];
    if (kind === 'unknown') return [this.#dependents.get('_id') ?? NOBODY];
    const doubtful = [...fields].filter(([, isKnown]) => kind === 'edited' || !isKnown);
    const groups = doubtful.map(([field]) => this.#dependents.get(field) ?? NOBODY);
    return kind === 'edited' ? [...groups, this.#hooked] : groups;
  }
}

function enrol<T>(groups: Map<string, Set<T>>, name: string, member: T, isIn: boolean): void {
  if (isIn) return void getOrCreate(groups, name, () => new Set()).add(member);
  const group = groups.get(name);
  if (group?.delete(member) && group.size === 0) groups.delete(name);
}
