import type { Position } from '../tree/ordering.js';
import { entryFor, TreeNode } from '../tree/tree-node.js';
import { type Bound, inRange, nodeOf, type Query, type Range, select, type Side, take } from './query.js';

/** Children that entered a view or changed in it, and, as empty nodes, those that left. */
type Delta = Map<string, { readonly node: TreeNode; readonly wasShown: boolean }>;

const LEFT = { node: TreeNode.EMPTY, wasShown: true };

const OPPOSITE = { start: 'end', end: 'start' } as const;

function boundAt({ value, key }: Position, inclusive: boolean): Bound {
  return { value, key, inclusive };
}

/**
 * Follows what a query selects as the data changes, without keeping the selection.
 *
 * The view is every child in `#window`: the query's range, cut short on the far side where the limit is reached.
 * The cut need not lie on a child, so it only moves when a write takes the count past the limit or below it. A write
 * therefore costs O(log n) for each child that enters, changes or leaves, however large the limit is.
 */
export class QueryView {
  readonly query: Query;
  readonly #limit: number;
  readonly #near: Side;
  readonly #far: Side;
  #window: Range;
  #count = 0;

  constructor(query: Query) {
    this.query = query;
    this.#limit = query.limit?.count ?? Infinity;
    this.#near = query.limit?.from ?? 'start';
    this.#far = OPPOSITE[this.#near];
    this.#window = query;
  }

  /** Starts afresh on `node`, and gives the whole selection. */
  reset(node: TreeNode): TreeNode {
    const selected = select(node, this.query);
    this.#count = selected.length;
    this.#cutAt(selected.at(-1));
    return nodeOf(selected);
  }

  /** Moves the view from `before` to `after`, which differ only in the children named by `keys`. */
  advance(before: TreeNode, after: TreeNode, keys: Iterable<string>): Delta {
    const oldWindow = this.#window;
    const wasShown = (key: string): boolean => this.#holds(oldWindow, key, before.child(key));
    const delta: Delta = new Map();
    for (const key of keys) {
      const child = after.child(key);
      const was = wasShown(key);
      const is = this.#holds(oldWindow, key, child);
      this.#count += Number(is) - Number(was);
      if (is || was) delta.set(key, is ? { node: child, wasShown: was } : LEFT);
    }
    if (this.#count > this.#limit) this.#evict(after, delta, wasShown);
    else if (this.#count < this.#limit) this.#refill(after, delta);
    return delta;
  }

  #holds(window: Range, key: string, child: TreeNode): boolean {
    return child.exists() && inRange(entryFor(this.query.orderBy, key, child), window);
  }

  #evict(node: TreeNode, delta: Delta, wasShown: (key: string) => boolean): void {
    const evicted = take(node, this.query.orderBy, this.#window, this.#far, this.#count - this.#limit + 1);
    this.#count = this.#limit;
    this.#cutAt(evicted.pop());
    for (const { key } of evicted) {
      if (wasShown(key)) delta.set(key, LEFT);
      else delta.delete(key);
    }
  }

  #refill(node: TreeNode, delta: Delta): void {
    const cut = this.#window[this.#far];
    if (this.#window === this.query || !cut) return;
    const beyond: Range = { ...this.query, [this.#near]: boundAt(cut, false) };
    const entering = take(node, this.query.orderBy, beyond, this.#near, this.#limit - this.#count);
    this.#count += entering.length;
    this.#cutAt(entering.at(-1));
    for (const entry of entering) delta.set(entry.key, { node: entry.node, wasShown: false });
  }

  #cutAt(last: Position | undefined): void {
    const full = last !== undefined && this.#count === this.#limit;
    this.#window = full ? { ...this.query, [this.#far]: boundAt(last, true) } : this.query;
  }
}
