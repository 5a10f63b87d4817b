import type { Compare } from '../query/dialect.js';

/** Includes its ends. One that is `undefined` is open. */
interface Interval<T> {
  readonly low: unknown;
  readonly high: unknown;
  readonly item: T;
}

interface Node<T> extends Interval<T> {
  readonly serial: number;
  readonly priority: number;
  left: Node<T> | undefined;
  right: Node<T> | undefined;
  /** The greatest `high` in this subtree. */
  reach: unknown;
}

type Tree<T> = Node<T> | undefined;

/** Finds the intervals that contain a value, without looking at the others. It is a treap, ordered by `low`. */
export class IntervalTree<T> {
  #root: Tree<T>;
  #added = 0;

  constructor(private readonly compare: Compare) {}

  get isEmpty(): boolean {
    return this.#root === undefined;
  }

  /** Returns the way to remove it. */
  add({ low, high, item }: Interval<T>): () => void {
    const serial = this.#added++;
    const node: Node<T> = {
      low,
      high,
      item,
      serial,
      priority: Math.random(),
      left: undefined,
      right: undefined,
      reach: high,
    };
    this.#root = this.#insert(this.#root, node);
    return () => (this.#root = this.#remove(this.#root, node));
  }

  containing(value: unknown, visit: (item: T) => void): void {
    this.#search(this.#root, value, visit);
  }

  #search(tree: Tree<T>, value: unknown, visit: (item: T) => void): void {
    for (let node = tree; node && this.#reaches(node.reach, value); node = node.right) {
      this.#search(node.left, value, visit);
      if (node.low !== undefined && this.compare(node.low, value) > 0) return;
      if (this.#reaches(node.high, value)) visit(node.item);
    }
  }

  #reaches(high: unknown, value: unknown): boolean {
    return high === undefined || this.compare(high, value) >= 0;
  }

  #precedes(a: Node<T>, b: Node<T>): boolean {
    const isOpen = a.low === undefined || b.low === undefined;
    const order = isOpen ? Number(b.low === undefined) - Number(a.low === undefined) : this.compare(a.low, b.low);
    return (order || a.serial - b.serial) < 0;
  }

  #insert(tree: Tree<T>, node: Node<T>): Node<T> {
    if (!tree || node.priority > tree.priority) return this.#attach(node, ...this.#split(tree, node));
    if (this.#precedes(node, tree)) tree.left = this.#insert(tree.left, node);
    else tree.right = this.#insert(tree.right, node);
    this.#extend(tree, node.high);
    return tree;
  }

  #split(tree: Tree<T>, at: Node<T>): [Tree<T>, Tree<T>] {
    if (!tree) return [undefined, undefined];
    if (this.#precedes(tree, at)) {
      const [before, rest] = this.#split(tree.right, at);
      return [this.#attach(tree, tree.left, before), rest];
    }
    const [before, rest] = this.#split(tree.left, at);
    return [before, this.#attach(tree, rest, tree.right)];
  }

  #join(first: Tree<T>, second: Tree<T>): Tree<T> {
    if (!first || !second) return first ?? second;
    if (first.priority > second.priority) return this.#attach(first, first.left, this.#join(first.right, second));
    return this.#attach(second, this.#join(first, second.left), second.right);
  }

  #remove(tree: Tree<T>, node: Node<T>): Tree<T> {
    if (!tree) return undefined;
    if (tree === node) return this.#join(tree.left, tree.right);
    if (this.#precedes(node, tree)) tree.left = this.#remove(tree.left, node);
    else tree.right = this.#remove(tree.right, node);
    // A reach is the very value that some node has as its `high`.
    return Object.is(tree.reach, node.high) ? this.#attach(tree, tree.left, tree.right) : tree;
  }

  #attach(node: Node<T>, left: Tree<T>, right: Tree<T>): Node<T> {
    node.left = left;
    node.right = right;
    node.reach = node.high;
    if (left) this.#extend(node, left.reach);
    if (right) this.#extend(node, right.reach);
    return node;
  }

  #extend(node: Node<T>, high: unknown): void {
    if (node.reach !== undefined && this.#reaches(high, node.reach)) node.reach = high;
  }
}
