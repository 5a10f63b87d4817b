import type { Fields } from '../../base/values.js';
import { compareValues } from './dialect.js';
import { compareKeys, isArrayIndex } from './keys.js';

export interface Child {
  readonly key: string;
  readonly stored: unknown;
}

/**
 * The server's answer to a read, with the values that a snapshot of it would give. Making the snapshot, a search tree
 * for each object, would be most of the cost of a read.
 */
export class Answer {
  /** `json` is in the export format. Values share their parts with it. */
  constructor(private readonly json: unknown) {}

  exists(): boolean {
    return this.val() !== null;
  }

  val(): unknown {
    return valueOf(this.json, false);
  }

  exportVal(): unknown {
    return valueOf(this.json, true);
  }

  /** In no order. */
  children(): Child[] {
    return isBranch(this.json) ? childrenOf(this.json, false) : [];
  }
}

function valueOf(json: unknown, isExport: boolean): unknown {
  if (typeof json !== 'object' || json === null) return json;
  const node = json as Fields;
  if (!isBranch(json)) return isExport ? node : node['.value'];
  const keys = Object.keys(node);
  if (isAsShown(node, keys)) return node;

  const children = childrenOf(node, isExport).sort((a, b) => compareSiblings(node, a.key, b.key));
  if (children.length === 0) return null;
  const isArray = !isExport && children.every(({ key }) => isArrayIndex(key) && Number(key) < 2 * children.length);
  const value = (isArray ? [] : {}) as Fields;
  for (const { key, stored } of children) if (key !== '__proto__') value[key] = stored;
  if (isExport && priorityOf(node) !== null) value['.priority'] = priorityOf(node);
  return value;
}

/** Most records are flat, and come with their fields in order. A key from `a` up is no number and no mark of RTDB's. */
function isAsShown(node: Fields, keys: readonly string[]): boolean {
  return keys.length > 0 && keys.every((key, at) => key > (keys[at - 1] ?? '`') && typeof node[key] !== 'object');
}

function childrenOf(node: Fields, isExport: boolean): Child[] {
  const children: Child[] = [];
  for (const key of Object.keys(node)) {
    const stored = key.startsWith('.') ? null : valueOf(node[key], isExport);
    if (stored !== null) children.push({ key, stored });
  }
  return children;
}

function isBranch(json: unknown): json is Fields {
  return typeof json === 'object' && json !== null && !('.value' in json);
}

/** RTDB's own order of the children of a node in the export format: by priority, and then by key. */
export function compareSiblings(node: Fields, a: string, b: string): number {
  return compareValues(priorityOf(node[a]), priorityOf(node[b])) || compareKeys(a, b);
}

export function priorityOf(json: unknown): unknown {
  return (json as Fields | null)?.['.priority'] ?? null;
}
