import type { Call } from '../../async/call.js';
import { NOTHING, PullIterator, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import { Fault, invalid } from '../../base/fault.js';
import type { LiveOptions } from '../../base/options.js';
import { after, getOrCreate, mapAll, type Awaitable, type Row } from '../../base/values.js';
import type { Window } from '../../driver/window.js';
import type { Criteria } from '../../query/criteria.js';
import { addRelations, arrange, assemble, childCriteria } from '../relations/load.js';
import type { Loaded, Parent } from '../relations/load.js';
import { checkNoReveal, limitToOne, type Join, type QueryTree } from '../relations/query-tree.js';
import { LiveCount } from './aggregates.js';
import { copies, sharedList } from './handouts.js';
import { LiveQuery, type Subscription } from './live-query.js';
import { checkFollowable, windowOf } from './sharing.js';
import { FrozenReader, WindowReader } from './window-reader.js';

type Child = LiveResult | LiveCount;

interface Member extends Loaded {
  /** For each relation, the live results that hold this parent's children. */
  readonly families?: readonly (readonly Child[])[];
}

/**
 * A live query with its relations: a tree in which each distinct join key has one live result, shared by its parents.
 *
 * New parents wait in `loading` until their children have arrived, while `shown` stays whole. So a result is never
 * half-loaded, and steady writes cannot starve the consumer. The work is done in `refresh`, when the consumer asks.
 */
class LiveResult {
  #shown: readonly Member[] | undefined;
  #loading: readonly Member[] | undefined;
  /** How many of `#loading`, from the start, are known to have all their children. */
  #whole = 0;
  #isStale = false;
  readonly #reader: WindowReader;
  readonly #children: Map<string, Child>[];
  #changedChildren: Set<LiveResult> | undefined;
  #subscription: Subscription<Window>;

  constructor(
    private readonly tree: QueryTree,
    private readonly criteria: Criteria,
    private readonly liveQuery: LiveQuery,
    isFrozen: boolean,
    private readonly onChange: (changed: LiveResult) => void,
  ) {
    this.#children = tree.joins.map(() => new Map<string, Child>());
    this.#subscription = this.#subscribe(criteria);
    this.#reader = isFrozen ? new FrozenReader(tree, this.#subscription.state) : new WindowReader(tree);
  }

  /** With no relations and no asynchronous schema it makes no promise, which counts where thousands share a query. */
  refresh(): Awaitable<void> {
    if (this.tree.joins.length > 0) return this.#refreshTree();
    if (!this.#isStale) return;
    return after(this.#load(), () => {
      [this.#shown, this.#loading] = [this.#loading ?? this.#shown, undefined];
      if (this.#isStale) this.onChange(this);
    });
  }

  async #refreshTree(): Promise<void> {
    // Changes that come while the first round loads get a second. More rounds could keep the consumer waiting for ever.
    for (let round = 0; round < 2; round++) {
      if (this.#isStale && !this.#loading) await this.#load();
      if (this.#changedChildren) await this.#refreshChildren();
      if (!this.#loading) return;
      while (this.#whole < this.#loading.length) {
        if (!isWhole(this.#loading[this.#whole] as Member)) return;
        this.#whole++;
      }
      [this.#shown, this.#loading, this.#whole] = [this.#loading, undefined, 0];
      this.#closeOrphans();
    }
    if (this.#isStale) this.onChange(this);
  }

  get isReady(): boolean {
    return this.#shown !== undefined;
  }

  /** The records share their values with this tree. */
  rows(): readonly Loaded[] {
    const { tree } = this;
    const frozen = this.#reader instanceof FrozenReader ? this.#reader : undefined;
    if (tree.joins.length === 0 && (frozen ?? !tree.project)) return this.#shown ?? [];
    return (this.#shown ?? []).map(({ entry, record: own, families }) => {
      const children = (join: Join, index: number): Row[] | number => childrenOf(join, families?.[index] ?? []);
      return { entry, record: frozen?.joined(own, addRelations(tree, {}, children)) ?? assemble(tree, own, children) };
    });
  }

  close(): void {
    void this.#subscription.close();
    for (const children of this.#children) for (const child of children.values()) child.close();
  }

  #load(): Awaitable<void> {
    this.#isStale = false;
    return after(this.#reader.read(this.#subscription.state), ({ slots, readable }) => {
      if (this.liveQuery.isReleased && this.tree.joins.length > 0) return;
      if (this.#widen(slots.length, readable.length)) return;
      const { limit } = this.criteria;
      const shown = readable.length > limit ? readable.slice(0, limit) : readable;
      this.#loading = this.tree.joins.length > 0 ? shown.map((parent) => this.#withFamilies(parent)) : shown;
    });
  }

  #withFamilies({ entry, record, joinKeys }: Parent): Member {
    return { entry, record, families: joinKeys.map((own, index) => own.map((key) => this.#child(index, key))) };
  }

  /** Records that were left out as unreadable must not use up the limit. Tells whether it has asked for more. */
  #widen(held: number, readable: number): boolean {
    const { limit } = this.criteria;
    if (readable >= limit || held < this.#subscription.state.criteria.limit || this.liveQuery.isReleased) return false;
    const narrower = this.#subscription;
    this.#subscription = this.#subscribe({ ...this.criteria, limit: limit + 2 * (held - readable) });
    void narrower.close();
    this.#isStale = false;
    return true;
  }

  #subscribe(criteria: Criteria): Subscription<Window> {
    const { collection } = this.tree;
    return this.liveQuery.subscribe(collection, windowOf(collection.driver, criteria), () => {
      this.#isStale = true;
      this.onChange(this);
    });
  }

  #child(index: number, joinKey: string): Child {
    const join = this.tree.joins[index] as Join;
    return getOrCreate(this.#children[index] as Map<string, Child>, joinKey, () => {
      const criteria = childCriteria(join, [joinKey]);
      if (join.kind === 'countOf')
        return new LiveCount(join.tree.collection, criteria, this.liveQuery, () => this.onChange(this));
      return new LiveResult(join.tree, criteria, this.liveQuery, this.#reader instanceof FrozenReader, (child) => {
        (this.#changedChildren ??= new Set()).add(child);
        this.onChange(this);
      });
    });
  }

  async #refreshChildren(): Promise<void> {
    const changed = [...(this.#changedChildren ?? [])];
    this.#changedChildren = undefined;
    await mapAll(changed, (child) => child.refresh());
  }

  #closeOrphans(): void {
    for (const [index, children] of this.#children.entries()) {
      const needed = new Set(this.#shown?.flatMap(({ families }) => families?.[index] ?? []));
      for (const [joinKey, child] of children) {
        if (needed.has(child)) continue;
        children.delete(joinKey);
        if (child instanceof LiveResult) this.#changedChildren?.delete(child);
        child.close();
      }
    }
  }
}

function isWhole({ families = [] }: Member): boolean {
  return families.every((family) => family.every((child) => child.isReady));
}

function childrenOf(join: Join, family: readonly Child[]): Row[] | number {
  if (family[0] instanceof LiveCount) return family[0].value;
  const children = (family as LiveResult[]).flatMap((child) => child.rows());
  return (join.kind === 'listed' ? arrange(join, children) : children).map(({ record }) => record);
}

/** A relation is followed only once it has a parent, and must not wait until then to be refused. */
function checkTree({ criteria, joins }: QueryTree): void {
  checkFollowable(criteria);
  for (const { tree } of joins) checkTree(tree);
}

/** Gives the whole result whenever it differs from the last one given. It is put together only when asked for. */
export function snapshots<T>(
  tree: QueryTree,
  operation: string,
  options: LiveOptions | undefined,
  outlet: Outlet,
  pick: (records: readonly Row[]) => T,
  isFrozen = false,
): Producer<T> {
  checkNoReveal(tree);
  checkTree(tree);
  const liveQuery = new LiveQuery(tree.collection, operation, options, outlet);
  let hasChanged = false;
  let last: readonly Loaded[] | undefined;
  const result = new LiveResult(tree, tree.criteria, liveQuery, isFrozen, () => {
    hasChanged = true;
    outlet.wake();
  });

  function take(): Awaitable<Taken<T>> {
    if (!hasChanged) return NOTHING;
    hasChanged = false;
    return after(result.refresh(), takeIfDifferent);
  }

  function takeIfDifferent(): Taken<T> {
    if (!result.isReady) return NOTHING;
    const rows = result.rows();
    const records = (isFrozen ? sharedList : copies)(rows, last);
    if (!records) return NOTHING;
    last = rows;
    liveQuery.announce();
    return pick(records);
  }
  return { take, release: (error) => liveQuery.release(error) };
}

export async function waitFor(tree: QueryTree, options: LiveOptions | undefined, call: Call): Promise<Row> {
  const { collection } = tree;
  if (tree.criteria.limit === 0) throw invalid('limit', 'is 0, so no record could ever come. Leave it out');
  const matches = new PullIterator(
    collection,
    'waitFor',
    { timeout: Infinity },
    (outlet) => snapshots(limitToOne(tree), 'waitFor', options, outlet, ([first]) => first),
    collection.lifetime,
  );
  try {
    for (;;) {
      const { done, value } = await call.race(matches.next());
      if (done) throw collection.closedFault();
      if (value) return value;
      call.lateness = (ms) =>
        new Fault('timeout', `no record matched within ${ms} ms. Raise "timeout", or set it to Infinity`);
    }
  } finally {
    await matches.return();
  }
}
