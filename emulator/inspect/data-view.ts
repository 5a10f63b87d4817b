import { type Bound, take } from '../rtdb/query/query.js';
import { invalid } from '../rtdb/refusal.js';
import { etagOf } from '../rtdb/rest/data-routes.js';
import { prettyJson } from '../rtdb/rest/reply.js';
import { ascend } from '../rtdb/tree/b-tree.js';
import { formatPath, parsePath, type Path } from '../rtdb/tree/path.js';
import { EXPORT, PLAIN, toJson } from '../rtdb/tree/to-json.js';
import type { Entry, TreeNode } from '../rtdb/tree/tree-node.js';
import { clip, show } from '../show.js';
import type { DataRow, DataWish, EditableValue, Pages } from './messages.js';

const PAGE_SIZE = 50;
const MAX_VALUE_LENGTH = 300;
const MAX_EDITABLE_NODES = 5000;

/** The data now, and as the page last saw it. */
export interface Roots {
  readonly now: TreeNode;
  readonly before: TreeNode;
  /** Counts the times that the two have differed. */
  readonly revision: number;
}

/** The rows of the tree from top to bottom. Only the open pages are visited, however large their nodes are. */
export function dataRows(wish: DataWish, roots: Roots): DataRow[] {
  const open = new Map(wish.open);
  const top = parsePath(wish.path);
  const rows: DataRow[] = [];

  function add(path: Path, node: TreeNode, before: TreeNode): void {
    const name = formatPath(path);
    const from = open.get(name) ?? (path === top ? '' : undefined);
    const { entries, pages } = from === undefined ? { entries: [], pages: undefined } : pageOf(node, from);
    rows.push({
      path: name,
      key: path.at(-1) ?? '/',
      depth: path.length - top.length,
      size: node.size,
      value: node.size > 0 ? undefined : valueOf(node),
      priority: node.priority() === null ? undefined : show(node.priority()),
      change: node.equals(before) ? undefined : roots.revision,
      pages,
    });
    for (const { key, node: child } of entries) add([...path, key], child, before.child(key));
  }
  add(top, roots.now.at(top), roots.before.at(top));
  return rows;
}

function valueOf(leaf: TreeNode): string {
  const value = leaf.leaf();
  return typeof value === 'string' ? JSON.stringify(clip(value, MAX_VALUE_LENGTH)) : toJson(leaf, PLAIN);
}

/** A page starts at a key and not at a count, so it stays in place while others write. */
function pageOf(node: TreeNode, from: string): { entries: readonly Entry[]; pages: Pages | undefined } {
  if (node.size <= PAGE_SIZE) return { entries: node.entries(), pages: undefined };
  const boundAt = (key: string, inclusive: boolean): Bound => ({ value: null, key, inclusive });
  const pageBefore = (end?: Bound): string | undefined => take(node, '.key', { end }, 'end', PAGE_SIZE).at(-1)?.key;
  const last = pageBefore()!;
  const entries = take(node, '.key', { start: from ? boundAt(from, true) : undefined }, 'start', PAGE_SIZE + 1);
  const [first] = entries;
  if (!first) return pageOf(node, last);
  const next = entries.length > PAGE_SIZE ? entries.pop()?.key : undefined;
  return { entries, pages: { shown: entries.length, previous: pageBefore(boundAt(first.key, false)), next, last } };
}

/** A node as text to edit, with its priorities, and the ETag that keeps the edit from undoing a later write. */
export function editableValue(node: TreeNode): EditableValue {
  let count = 0;
  const isSmall = (part: TreeNode): boolean =>
    ++count <= MAX_EDITABLE_NODES && ascend(part.sortedBy('.key'), (entry) => isSmall(entry.node));
  if (!isSmall(node)) throw invalid(`It holds over ${MAX_EDITABLE_NODES} values. Open it, and change a part.`);
  return { json: prettyJson(toJson(node, EXPORT)).trimEnd(), etag: etagOf(node) };
}
