// A node is a stored value in the SDK's export format, which loses nothing: an array is an object with its real keys,
// a priority is under '.priority', and a scalar that has one is under '.value'. `null` is nothing stored.
// Nodes are shared, and never changed.
import { createHash } from 'node:crypto';
import type { Fields, Path } from '../../../base/values.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { compareSiblings, priorityOf } from '../../model/answer.js';
import { isObject } from '../../model/dialect.js';

const PRIORITY = '.priority';
const VALUE = '.value';
const SERVER_VALUE = '.sv';

export function isBranch(node: unknown): node is Fields {
  return isObject(node) && !(VALUE in (node as Fields)) && !(SERVER_VALUE in (node as Fields));
}

/** In the order in which a list shows its elements. */
export function keysOf(node: unknown): string[] {
  return isBranch(node) ? Object.keys(node).filter((key) => key !== PRIORITY) : [];
}

export function isDense(keys: readonly string[]): boolean {
  return keys.length > 0 && keys.every((key, index) => key === String(index));
}

export function nodeAt(root: unknown, path: Path): unknown {
  let node = root;
  for (const key of path) node = isBranch(node) && Object.hasOwn(node, key) ? node[key] : null;
  return node;
}

/** What the server makes of `root` when `node` is written at `path`. A branch that loses its last child is gone. */
export function withNode(root: unknown, [key, ...rest]: Path, node: unknown): unknown {
  if (key === undefined) return node;
  const child = withNode(nodeAt(root, [key]), rest, node);
  if (!isBranch(root)) return child === null ? root : { [key]: child };
  const copy = { ...root, [key]: child };
  if (child !== null) return copy;
  delete copy[key];
  return keysOf(copy).length > 0 ? copy : null;
}

export function withoutPaths(root: unknown, paths: readonly Path[]): unknown {
  return paths.reduce((rest, path) => withNode(rest, path, null), root);
}

/** `node`, with the priority of `other` if that has one. */
export function withPriorityOf(other: unknown, node: unknown): unknown {
  const priority = priorityOf(other);
  if (priority === null || node === null) return node;
  return isBranch(node) ? { ...node, [PRIORITY]: priority } : { [VALUE]: scalarOf(node), [PRIORITY]: priority };
}

/** The value as a read gives it. `time` stands in for the server's clock. */
export function plainOf(node: unknown, time?: number): unknown {
  if (!isObject(node)) return node;
  if (!isBranch(node)) return isObject(scalarOf(node)) ? (time ?? Date.now()) : scalarOf(node);
  const keys = keysOf(node);
  if (isDense(keys)) return keys.map((key) => plainOf(node[key], time));
  const fields: Fields = {};
  for (const key of keys) fields[key] = plainOf(node[key], time);
  return fields;
}

export function entryOfNode(identity: Identity, node: unknown, time?: number): Entry {
  return { id: identity.id, key: identity.key, data: plainOf(node, time) as Fields };
}

/** The path of the first scalar that passes `test`. One that the server is to work out is an object. */
export function findScalar(node: unknown, test: (scalar: unknown) => boolean): Path | undefined {
  if (!isBranch(node)) return node !== null && test(scalarOf(node)) ? [] : undefined;
  for (const key of keysOf(node)) {
    const path = findScalar(node[key], test);
    if (path) return [key, ...path];
  }
  return undefined;
}

export function findServerValue(node: unknown): Path | undefined {
  return findScalar(node, isObject);
}

/** The name by which a conditional write tells the server what it expects to replace. Every RTDB client works it out so. */
export function hashOf(node: unknown): string {
  if (node === null) return '';
  const priority = priorityOf(node);
  const hash = createHash('sha1').update(priority === null ? '' : `priority:${spell(priority)}:`);
  if (!isBranch(node)) return hash.update(spell(scalarOf(node))).digest('base64');
  const keys = keysOf(node).sort((a, b) => compareSiblings(node, a, b));
  for (const key of keys) hash.update(`:${key}:${hashOf(node[key])}`);
  return hash.digest('base64');
}

function spell(scalar: unknown): string {
  if (typeof scalar !== 'number') return `${typeof scalar}:${scalar as string}`;
  const bits = Buffer.alloc(8);
  bits.writeDoubleBE(scalar);
  return `number:${bits.toString('hex')}`;
}

function scalarOf(leaf: unknown): unknown {
  return isObject(leaf) ? ((leaf as Fields)[VALUE] ?? leaf) : leaf;
}
