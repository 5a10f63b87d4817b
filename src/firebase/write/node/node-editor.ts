import { getOrCreate, isList, type Path } from '../../../base/values.js';
import type { Identity } from '../../../query/dialect.js';
import type { Edit } from '../../../records/edits.js';
import { gap, wouldBeArray, type Encoder } from '../../model/encode.js';
import { compareKeys, isArrayIndex } from '../../model/keys.js';
import type { Store } from '../../model/store.js';
import { isBranch, isDense, keysOf, nodeAt, plainOf, withNode, withPriorityOf } from './nodes.js';

/** A new node for the field that users know as `path`. */
interface Replacement {
  readonly path: Path;
  readonly node: unknown;
}

/** An element of a list. `from` is its old place, if it had one. */
export interface Element {
  readonly node: unknown;
  readonly from?: number | undefined;
}

/** Changes the node of one record. What a change does not name stays exactly as it is, priorities and keys included. */
export class NodeEditor {
  readonly encoder: Encoder;

  constructor(
    private readonly store: Store,
    identity: Identity,
  ) {
    this.encoder = store.encoder(identity);
  }

  /** `base` is the path of `root` in the record, here and below. */
  edited(root: unknown, edits: readonly Edit[], base: Path = []): unknown {
    const replacements = edits.map((edit) => {
      const old = nodeAt(root, this.locate(root, edit.path, base));
      return { path: edit.path, node: this.#nodeFor(edit, old, [...base, ...edit.path]) };
    });
    return this.replaced(root, replacements, base);
  }

  replaced(root: unknown, replacements: readonly Replacement[], base: Path = []): unknown {
    const located = replacements.map((each) => ({ ...each, place: this.locate(root, each.path, base) }));
    // Removals go last, or a branch could be empty on the way and lose its priority.
    located.sort((a, b) => Number(a.node === null) - Number(b.node === null));
    const next = located.reduce(
      (tree, { place, node }) => withNode(tree, place, withPriorityOf(nodeAt(root, place), node)),
      root,
    );
    for (const { path, place } of located) this.#checkParents(root, next, place, [...base, ...path]);
    return next;
  }

  /** The stored keys that a path leads through. The second element of a list may be stored under any key. */
  locate(root: unknown, path: Path, base: Path = []): Path {
    const place: string[] = [];
    for (const [depth, key] of path.entries()) {
      const keys = this.listKeys(nodeAt(root, place), [...base, ...path.slice(0, depth)]);
      place.push(keys?.[Number(key)] ?? key);
    }
    return place;
  }

  /** `undefined` unless the node reads as a list. */
  listKeys(node: unknown, path: Path): string[] | undefined {
    if (path.length === 0 || !isBranch(node)) return undefined;
    const { kind } = this.store.declared.at(path);
    if (kind === 'list') return keysOf(node);
    return kind !== 'map' && '0' in node && isDense(keysOf(node)) ? keysOf(node) : undefined;
  }

  /** The node of a list that takes the place of `old`. With `isPushed`, all elements get new push keys. */
  list(old: unknown, elements: readonly Element[], path: Path, isPushed = false): unknown {
    const nodes = elements.map(({ node }) => node);
    if (nodes.includes(null)) throw gap([...path, String(nodes.indexOf(null))]);
    if (nodes.length === 0) return null;
    if (isPushed) return Object.fromEntries(nodes.map((node) => [this.store.newIdentity().id, node]));
    const oldKeys = this.listKeys(old, path);
    const origins = elements.map(({ from }) => from);
    const keys = oldKeys && !isDense(oldKeys) && keysForList(oldKeys, origins, () => this.store.newIdentity().id);
    if (!keys) return nodes;
    // Priorities come before keys in the order, so without its neighbour's a new element would jump to the front.
    for (const [index, from] of origins.entries()) {
      if (from === undefined) nodes[index] = withPriorityOf(nodes[index - 1], nodes[index]);
    }
    return Object.fromEntries(keys.map((key, index) => [key, nodes[index]]));
  }

  #nodeFor(edit: Edit, old: unknown, path: Path): unknown {
    const oldNodes = this.listKeys(old, path)?.map((key) => nodeAt(old, [key])) ?? [];
    if (!edit.items) {
      const node = this.encoder.field(edit.value ?? null, path);
      if (!isList(node) || oldNodes.length === 0) return node;
      const elements = node.map((element) => ({ node: element }));
      return this.list(old, withOrigins(elements, oldNodes), path);
    }
    const elements = edit.items.map((item, index): Element => {
      const place = [...path, String(index)];
      if (item.from === undefined) return { node: this.encoder.field(item.value, place) };
      return { from: item.from, node: this.edited(oldNodes[item.from] ?? null, item.edits, place) };
    });
    return this.list(old, withOrigins(elements, oldNodes), path);
  }

  /** Refuses a change that leaves a hole in a list, or that turns an object into what would be read as an array. */
  #checkParents(before: unknown, after: unknown, place: Path, path: Path): void {
    for (const depth of place.keys()) {
      const [parent, shown] = [place.slice(0, depth), path.slice(0, depth - place.length)];
      if (this.listKeys(nodeAt(before, parent), shown)) {
        if (nodeAt(after, place.slice(0, depth + 1)) === null) throw gap(path.slice(0, shown.length + 1));
      } else if (!this.store.declared.at(shown).kind && this.listKeys(nodeAt(after, parent), shown)) {
        throw wouldBeArray(shown);
      }
    }
  }
}

/** Tells which old element each seemingly new one is: an equal one, or the scalar that it has replaced in its place. */
function withOrigins(elements: readonly Element[], oldNodes: readonly unknown[]): Element[] {
  const unclaimed = new Set(oldNodes.keys());
  for (const { from } of elements) unclaimed.delete(from ?? -1);
  const print = (node: unknown): string => JSON.stringify(plainOf(node));
  const byPrint = new Map<string, number[]>();
  for (const index of unclaimed) getOrCreate(byPrint, print(oldNodes[index]), () => []).push(index);

  const matched = elements.map((element): Element => {
    const from = element.from === undefined ? byPrint.get(print(element.node))?.shift() : undefined;
    return from !== undefined && unclaimed.delete(from) ? { from, node: oldNodes[from] } : element;
  });
  return matched.map(({ from, node }, index) => {
    const isInPlace = from === undefined && matched.length === oldNodes.length && unclaimed.has(index);
    return isInPlace && !isBranch(node) ? { from: index, node: withPriorityOf(oldNodes[index], node) } : { from, node };
  });
}

const PUSH_KEY_LENGTH = 20;
const LONGEST_KEY = 200;

/**
 * Keys for the elements of a list that is no plain array, such as one that `push()` has filled. Other data may refer
 * to its keys, so an element keeps its own unless it has moved behind a later one. `origins` gives the old place of
 * each element that is not new. `undefined` if the keys are numbers, and leave no room for a new element.
 */
function keysForList(
  oldKeys: readonly string[],
  origins: readonly (number | undefined)[],
  newPushKey: () => string,
): string[] | undefined {
  let reached = -1;
  const kept = origins.map((from) => (from !== undefined && from > reached ? oldKeys[(reached = from)] : undefined));
  const isNumbered = oldKeys.every(isArrayIndex);
  const lastKept = kept.findLastIndex((key) => key !== undefined);
  const keys: string[] = [];
  for (const [index, own] of kept.entries()) {
    if (own !== undefined) {
      keys.push(own);
      continue;
    }
    const [before, after] = [keys.at(-1), index < lastKept ? kept.find((key, at) => at > index && key) : undefined];
    const candidates = isNumbered ? [String(Number(before ?? -1) + 1)] : keysNear(before, after, newPushKey());
    const key = candidates.find((candidate) => liesBetween(before, candidate, after));
    if (key === undefined) return isNumbered ? undefined : origins.map(newPushKey);
    keys.push(key);
  }
  return keys;
}

/** Each ends in a push key, so two clients never make the same one. */
function keysNear(before = '', after = '', pushKey: string): string[] {
  // A push key starts with '-', which sorts before letters and digits.
  const justBelow = Array.from(after, (_, length) => `${after.slice(0, length)}-`);
  return ['', before.slice(0, -PUSH_KEY_LENGTH), before, ...justBelow]
    .map((prefix) => prefix + pushKey)
    .filter(({ length }) => length <= LONGEST_KEY);
}

function liesBetween(before: string | undefined, key: string, after: string | undefined): boolean {
  return (before === undefined || compareKeys(before, key) < 0) && (after === undefined || compareKeys(key, after) < 0);
}
