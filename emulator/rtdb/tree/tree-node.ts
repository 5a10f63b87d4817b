import { type BTree, build, EMPTY_TREE, find, haveSameItems, insert, itemsOf, remove } from './b-tree.js';
import { OBJECT, type OrderBy, type Position, type Scalar, type SortValue } from './ordering.js';
import { type Path, PRIORITY } from './path.js';

export type Priority = string | number | null;

/** A child, at its position in one ordering. In key order every `value` is null. */
export interface Entry extends Position {
  readonly node: TreeNode;
}

type Indexes = Map<OrderBy, BTree<Entry>>;

/**
 * An immutable node of the database: empty, a leaf, or a parent.
 *
 * A write builds a new root that shares all it did not touch. So rules can see the data before and after, a refused
 * write needs no undoing, and an unchanged subtree is recognised by identity.
 */
export class TreeNode {
  static readonly EMPTY: TreeNode = new this(undefined, null, EMPTY_TREE, 0);

  readonly #value: Scalar | undefined;
  readonly #priority: Priority;
  readonly #children: BTree<Entry>;
  /** Each is built by the first query that needs it, then handed on, updated, to every later version of the node. */
  #indexes: Indexes | undefined;
  /** The number of children. */
  readonly size: number;

  private constructor(
    value: Scalar | undefined,
    priority: Priority,
    children: BTree<Entry>,
    size: number,
    indexes?: Indexes,
  ) {
    this.#value = value;
    this.#priority = priority;
    this.#children = children;
    this.#indexes = indexes;
    this.size = size;
  }

  static leaf(value: Scalar, priority: Priority = null): TreeNode {
    return new TreeNode(value, priority, EMPTY_TREE, 0);
  }

  /** @param children Entries for key order, none of them empty. The node takes the array over. */
  static parent(children: Entry[], priority: Priority = null): TreeNode {
    return children.length === 0 ? TreeNode.EMPTY : new TreeNode(undefined, priority, build(children), children.length);
  }

  exists(): boolean {
    return this !== TreeNode.EMPTY;
  }

  leaf(): Scalar | undefined {
    return this.#value;
  }

  priority(): Priority {
    return this.#priority;
  }

  child(key: string): TreeNode {
    if (key === PRIORITY) return this.#priority === null ? TreeNode.EMPTY : TreeNode.leaf(this.#priority);
    return find(this.#children, { value: null, key })?.node ?? TreeNode.EMPTY;
  }

  at(path: Path): TreeNode {
    return path.reduce<TreeNode>((node, key) => node.child(key), this);
  }

  keys(): string[] {
    return this.entries().map((entry) => entry.key);
  }

  /** The children in key order. */
  entries(): readonly Entry[] {
    return itemsOf(this.#children);
  }

  sortedBy(orderBy: OrderBy): BTree<Entry> {
    if (orderBy === '.key' || this.size === 0) return this.#children;
    this.#indexes ??= new Map();
    let index = this.#indexes.get(orderBy);
    if (!index) {
      index = build(this.entries().map(({ key, node }) => entryFor(orderBy, key, node)));
      this.#indexes.set(orderBy, index);
    }
    return index;
  }

  /** This node with `node` at `path`. Parents appear as needed, and vanish with their last child. */
  with(path: Path, node: TreeNode, depth = 0): TreeNode {
    const key = path[depth];
    if (key === undefined) return node;
    if (key === PRIORITY) return this.#withPriority((node.#value ?? null) as Priority);
    const before = this.child(key);
    const after = before.with(path, node, depth + 1);
    return after === before ? this : this.#withChild(key, before, after);
  }

  equals(other: TreeNode): boolean {
    if (this === other) return true;
    if (!Object.is(this.#value, other.#value) || this.#priority !== other.#priority || this.size !== other.size)
      return false;
    return haveSameItems(this.#children, other.#children, isSameEntry);
  }

  #withPriority(priority: Priority): TreeNode {
    if (!this.exists() || priority === this.#priority) return this;
    return new TreeNode(this.#value, priority, this.#children, this.size, this.#indexes);
  }

  #withChild(key: string, before: TreeNode, after: TreeNode): TreeNode {
    const size = this.size + Number(after.exists()) - Number(before.exists());
    if (size === 0) return TreeNode.EMPTY;
    const children = replaceEntry(this.#children, '.key', key, before, after);
    const indexes: Indexes | undefined = this.#indexes && new Map();
    this.#indexes?.forEach((index, orderBy) => indexes?.set(orderBy, replaceEntry(index, orderBy, key, before, after)));
    return new TreeNode(undefined, this.#priority, children, size, indexes);
  }
}

export function sortValueOf(orderBy: OrderBy, child: TreeNode): SortValue {
  if (orderBy === '.key') return null;
  if (orderBy === '.priority') return child.priority();
  const node = orderBy === '.value' ? child : child.at(orderBy.split('/'));
  return node.leaf() ?? (node.exists() ? OBJECT : null);
}

export function entryFor(orderBy: OrderBy, key: string, node: TreeNode): Entry {
  return { value: sortValueOf(orderBy, node), key, node };
}

function isSameEntry(a: Entry, b: Entry): boolean {
  return a.key === b.key && a.node.equals(b.node);
}

function replaceEntry(
  index: BTree<Entry>,
  orderBy: OrderBy,
  key: string,
  before: TreeNode,
  after: TreeNode,
): BTree<Entry> {
  const oldEntry = entryFor(orderBy, key, before);
  if (!after.exists()) return remove(index, oldEntry);
  const newEntry = entryFor(orderBy, key, after);
  const moved = before.exists() && oldEntry.value !== newEntry.value;
  return insert(moved ? remove(index, oldEntry) : index, newEntry);
}
