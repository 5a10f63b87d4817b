import type { Entry, TreeNode } from './tree-node.js';

export interface JsonStyle {
  /** Keeps priorities, under `.priority`, and wraps a leaf that has one in `.value`. */
  readonly priorities: boolean;
  /** Writes a node as an array if its keys are indexes that fill more than half of one. */
  readonly arrays: boolean;
}

export const WIRE: JsonStyle = { priorities: true, arrays: false };
export const PLAIN: JsonStyle = { priorities: false, arrays: true };
export const EXPORT: JsonStyle = { priorities: true, arrays: true };

const ARRAY_INDEX = /^(0|[1-9]\d*)$/;

/** The JSON text of a node. It is written directly, because an object would reorder keys and swallow `__proto__`. */
export function toJson(node: TreeNode, style: JsonStyle): string {
  const priority = style.priorities ? node.priority() : null;
  if (node.size === 0) {
    // Google's emulator keeps the sign of a zero, and hashes it. `JSON.stringify` would drop it.
    const value = Object.is(node.leaf(), -0) ? '-0.0' : JSON.stringify(node.leaf() ?? null);
    return priority === null ? value : `{".value":${value},".priority":${JSON.stringify(priority)}}`;
  }
  const entries = node.entries();
  if (style.arrays && priority === null && looksLikeArray(entries)) return toArray(entries, style);
  let members = priority === null ? '' : `".priority":${JSON.stringify(priority)}`;
  for (const { key, node: child } of entries) {
    members += `${members === '' ? '' : ','}${JSON.stringify(key)}:${toJson(child, style)}`;
  }
  return `{${members}}`;
}

/** The JSON text of an update: relative paths and what they now hold. */
export function updateToJson(children: Iterable<readonly [string, TreeNode]>, style: JsonStyle): string {
  return `{${Array.from(children, ([key, node]) => `${JSON.stringify(key)}:${toJson(node, style)}`).join(',')}}`;
}

function looksLikeArray(entries: readonly Entry[]): boolean {
  return entries.every(({ key }) => ARRAY_INDEX.test(key) && Number(key) < 2 * entries.length);
}

function toArray(entries: readonly Entry[], style: JsonStyle): string {
  const elements = new Array<string>(Number(entries.at(-1)!.key) + 1).fill('null');
  for (const { key, node } of entries) elements[Number(key)] = toJson(node, style);
  return `[${elements.join(',')}]`;
}
