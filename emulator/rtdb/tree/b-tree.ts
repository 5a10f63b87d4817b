import { comparePositions, type Position } from './ordering.js';

/**
 * An immutable B-tree, sorted by position. An edit copies one page on each level and shares the rest.
 *
 * A bottom page holds the items. On a page above, `items[i]` is the last item under `pages[i]`. A page that thins out
 * is not merged, only dropped once empty: the height stays logarithmic in the number of items ever added.
 */
export interface BTree<T extends Position> {
  readonly items: readonly T[];
  readonly pages: readonly BTree<T>[] | undefined;
}

/** Splits the items in two: false for every item before some point, and true from there on. */
type Cut<T> = (item: T) => boolean;

const PAGE_SIZE = 32;

export const EMPTY_TREE: BTree<never> = { items: [], pages: undefined };

function bottomPage<T extends Position>(items: readonly T[]): BTree<T> {
  return { items, pages: undefined };
}

function lastOf<T extends Position>(page: BTree<T>): T {
  return page.items[page.items.length - 1]!;
}

function pageOver<T extends Position>(pages: readonly BTree<T>[]): BTree<T> {
  return { items: pages.map(lastOf), pages };
}

function chunks<T>(all: readonly T[]): T[][] {
  const count = Math.ceil(all.length / PAGE_SIZE);
  return Array.from({ length: count }, (_, index) => all.slice(index * PAGE_SIZE, (index + 1) * PAGE_SIZE));
}

/** The index of the first item past the cut, or the length if there is none. */
function indexOfCut<T>(items: readonly T[], cut: Cut<T>): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (cut(items[middle]!)) high = middle;
    else low = middle + 1;
  }
  return low;
}

function indexOf(items: readonly Position[], position: Position): number {
  return indexOfCut(items, (item) => comparePositions(item, position) >= 0);
}

/** Builds a tree from items in any order. It takes the array over. */
export function build<T extends Position>(items: T[]): BTree<T> {
  items.sort(comparePositions);
  // The copy is exactly as long as its contents, while an array that was pushed to keeps spare room.
  if (items.length <= PAGE_SIZE) return bottomPage(items.slice());
  let level = chunks(items).map(bottomPage);
  while (level.length > 1) level = chunks(level).map(pageOver);
  return level[0]!;
}

export function find<T extends Position>(tree: BTree<T>, position: Position): T | undefined {
  const index = indexOf(tree.items, position);
  const item = tree.items[index];
  if (item === undefined) return undefined;
  if (tree.pages) return find(tree.pages[index]!, position);
  return item.key === position.key ? item : undefined;
}

/** The pages that take the place of an edited one: none if it is empty, two if it is too full. */
function settle<T extends Position>(page: BTree<T>): BTree<T>[] {
  const { items, pages } = page;
  if (items.length <= PAGE_SIZE) return items.length === 0 ? [] : [page];
  const half = items.length >>> 1;
  return [
    { items: items.slice(0, half), pages: pages?.slice(0, half) },
    { items: items.slice(half), pages: pages?.slice(half) },
  ];
}

function editPage<T extends Position>({ items, pages }: BTree<T>, position: Position, added: T[]): BTree<T>[] {
  const index = indexOf(items, position);
  if (!pages) {
    const present = index < items.length && comparePositions(items[index]!, position) === 0;
    return settle(bottomPage(items.toSpliced(index, present ? 1 : 0, ...added)));
  }
  const at = Math.min(index, pages.length - 1);
  const edited = editPage(pages[at]!, position, added);
  return settle({ items: items.toSpliced(at, 1, ...edited.map(lastOf)), pages: pages.toSpliced(at, 1, ...edited) });
}

function rootOver<T extends Position>(pages: BTree<T>[]): BTree<T> {
  if (pages.length > 1) return pageOver(pages);
  let root: BTree<T> = pages[0] ?? EMPTY_TREE;
  while (root.pages?.length === 1) root = root.pages[0]!;
  return root;
}

/** Adds an item, in place of any at the same position. */
export function insert<T extends Position>(tree: BTree<T>, item: T): BTree<T> {
  return rootOver(editPage(tree, item, [item]));
}

export function remove<T extends Position>(tree: BTree<T>, position: Position): BTree<T> {
  return rootOver(editPage(tree, position, []));
}

/** Visits the items past the cut, or all, in order, while `visit` returns true. Tells whether it reached the end. */
export function ascend<T extends Position>(tree: BTree<T>, visit: (item: T) => boolean, cut?: Cut<T>): boolean {
  const { items, pages } = tree;
  const first = cut ? indexOfCut(items, cut) : 0;
  for (let index = first; index < items.length; index++) {
    const more = pages ? ascend(pages[index]!, visit, index === first ? cut : undefined) : visit(items[index]!);
    if (!more) return false;
  }
  return true;
}

/** Visits the items before the cut, or all, backwards, while `visit` returns true. Tells whether it reached the end. */
export function descend<T extends Position>(tree: BTree<T>, visit: (item: T) => boolean, cut?: Cut<T>): boolean {
  const { items, pages } = tree;
  const end = cut ? indexOfCut(items, cut) : items.length;
  const straddling = pages?.[end];
  if (straddling && !descend(straddling, visit, cut)) return false;
  for (let index = end - 1; index >= 0; index--) {
    if (!(pages ? descend(pages[index]!, visit) : visit(items[index]!))) return false;
  }
  return true;
}

export function itemsOf<T extends Position>(tree: BTree<T>): readonly T[] {
  if (!tree.pages) return tree.items;
  const all: T[] = [];
  ascend(tree, (item) => all.push(item) > 0);
  return all;
}

/** Pages that two versions of a tree share are passed over, so finding one edit among many items is quick. */
export function haveSameItems<T extends Position>(a: BTree<T>, b: BTree<T>, isSame: (a: T, b: T) => boolean): boolean {
  if (a === b) return true;
  const isCutAlike =
    a.pages &&
    a.pages.length === b.pages?.length &&
    a.items.every((last, index) => comparePositions(last, b.items[index]!) === 0);
  if (isCutAlike) return a.pages.every((page, index) => haveSameItems(page, b.pages![index]!, isSame));
  const [ours, theirs] = [itemsOf(a), itemsOf(b)];
  return ours.length === theirs.length && ours.every((item, index) => isSame(item, theirs[index]!));
}
