// The SDK's immutable trees of data, which it does not promise. test/firebase/tree-internals.test.ts fails by name when
// a release of the SDK changes them.
import type { DataSnapshot } from 'firebase-admin/database';

/** Data as the server has sent it. */
export interface Stored extends Pick<DataSnapshot, 'exists'> {
  val(): unknown;
  exportVal(): unknown;
  equals(other: Stored): boolean;
  /** Visits each child that is new, is gone or may have changed since an earlier state. */
  changesSince(earlier: Stored | undefined, visit: (key: string, child: Stored | undefined) => void): void;
  /** The same with no look into a child, which may be a whole collection. So it also visits one that was sent again. */
  replacedSince(earlier: Stored | undefined, visit: (key: string) => void): void;
  /** An absent child is one that does not exist. */
  child(key: string): Stored;
}

export interface SdkNode {
  readonly children_?: { readonly root_: Branch; readonly comparator_: (a: string, b: string) => number };
  val(withPriorities?: boolean): unknown;
  isEmpty(): boolean;
  equals(other: SdkNode): boolean;
  getImmediateChild(key: string): SdkNode;
  getIteratorFrom(start: Child, order: Order): { getNext(): Child | null };
  getReverseIteratorFrom(end: Child, order: Order): { getNext(): Child | null };
}

/** A part of the search tree that holds the children of a node. A change copies only the branches above it. */
interface Branch {
  readonly key: string;
  readonly value: SdkNode;
  readonly left?: Branch;
  readonly right: Branch;
  isEmpty(): boolean;
}

interface Child {
  readonly name: string;
}

interface Order {
  compare(a: Child, b: Child): number;
}

/** The range and the limit of a query. */
export interface SdkFilter {
  updateFullNode(old: SdkNode, whole: SdkNode, changes: null): SdkNode;
  updateChild(old: SdkNode, key: string, child: SdkNode, at: object, refill: object, changes: null): SdkNode;
}

export class StoredNode implements Stored {
  constructor(readonly node: SdkNode) {}

  exists(): boolean {
    return !this.node.isEmpty();
  }

  val(): unknown {
    return this.node.val();
  }

  exportVal(): unknown {
    return this.node.val(true);
  }

  equals(other: Stored): boolean {
    return this.node.equals((other as StoredNode).node);
  }

  changesSince(earlier: Stored | undefined, visit: (key: string, child: Stored | undefined) => void): void {
    compareChildren((earlier as StoredNode | undefined)?.node, this.node, (key, child) =>
      visit(key, child && new StoredNode(child)),
    );
  }

  replacedSince(earlier: Stored | undefined, visit: (key: string) => void): void {
    compareChildren((earlier as StoredNode | undefined)?.node, this.node, visit, Object.is);
  }

  child(key: string): Stored {
    return new StoredNode(this.node.getImmediateChild(key));
  }
}

/** The same from the public API, which cannot tell what has changed. */
export function storedOf(snapshot: DataSnapshot): Stored {
  return {
    exists: () => snapshot.exists(),
    val: (): unknown => snapshot.val(),
    exportVal: (): unknown => snapshot.exportVal(),
    equals: () => false,
    changesSince(earlier, visit) {
      earlier?.changesSince(undefined, (key) => snapshot.hasChild(key) || visit(key, undefined));
      snapshot.forEach((child) => visit(child.key, storedOf(child)));
    },
    replacedSince(earlier, visit) {
      this.changesSince(earlier, visit);
    },
    child: (key) => storedOf(snapshot.child(key)),
  };
}

/** Walks both search trees in the order of their keys, and skips the branches that they share. */
function compareChildren(
  before: SdkNode | undefined,
  after: SdkNode,
  visit: (key: string, child: SdkNode | undefined) => void,
  isSame = (a: SdkNode, b: SdkNode): boolean => a.equals(b),
): void {
  const compare = (after.children_ ?? before?.children_)?.comparator_;
  const olds: Branch[] = [];
  const news: Branch[] = [];
  /** Goes down the left of two branches, as far as they differ. An empty branch has no left. */
  function enter(old: Branch | undefined, next: Branch | undefined): void {
    if (old === next) return;
    if (old?.isEmpty() === false) olds.push(old);
    if (next?.isEmpty() === false) news.push(next);
    enter(old?.left, next?.left);
  }
  enter(before?.children_?.root_, after.children_?.root_);
  while (compare && olds.length + news.length > 0) {
    const old = olds.at(-1);
    const next = news.at(-1);
    const order = old && next ? compare(old.key, next.key) : old ? -1 : 1;
    const left = order <= 0 ? olds.pop() : undefined;
    const entered = order >= 0 ? news.pop() : undefined;
    enter(left?.right, entered?.right);
    if (!entered) visit((left as Branch).key, undefined);
    else if (!left || !isSame(entered.value, left.value)) visit(entered.key, entered.value);
  }
}

/** The SDK's form of the empty path. */
const WHOLE_CHILD = { pieces_: [], pieceNum_: 0 };
/** No key is empty. */
const NO_KEY = '';

/** What a query keeps of a whole node. `last` is an earlier such pair, from which only the changes are worked out. */
export function filtered(filter: SdkFilter, whole: SdkNode, last?: { whole: SdkNode; kept: SdkNode }): SdkNode {
  const nothing = whole.getImmediateChild(NO_KEY);
  const isFirst = !last || last.whole === last.kept;
  if (isFirst || !whole.children_ || whole.isEmpty()) return filter.updateFullNode(nothing, whole, null);
  const refill = {
    getChildAfterChild(order: Order, boundary: Child, isReversed: boolean): Child | null {
      const rest = whole[isReversed ? 'getReverseIteratorFrom' : 'getIteratorFrom'](boundary, order);
      const first = rest.getNext();
      return first && order.compare(first, boundary) === 0 ? rest.getNext() : first;
    },
  };
  let { kept } = last;
  compareChildren(last.whole, whole, (key, child = nothing) => {
    kept = filter.updateChild(kept, key, child, WHOLE_CHILD, refill, null);
  });
  return kept;
}
