import { isJsonObject, type JsonObject } from '../json.js';
import { exceedsBytes, MAX_DEPTH, MAX_PATH_BYTES, MAX_STRING_BYTES } from '../limits.js';
import { invalid, type Refusal } from '../refusal.js';
import type { Scalar } from './ordering.js';
import { formatPath, isPriorityPath, isValidKey, type Path, PRIORITY, withoutPriority } from './path.js';
import { type Entry, entryFor, type Priority, TreeNode } from './tree-node.js';

interface Cursor {
  /** Where the parser is, from the root. It grows and shrinks as the parser goes. */
  readonly path: string[];
  /** The size of the keys in `path`. */
  bytes: number;
  readonly root: TreeNode;
  readonly now: number;
}

/**
 * Turns the JSON of a write into a node, and refuses what Firebase would.
 *
 * @param root The database before the write, which an `increment` adds to.
 * @param now What a `timestamp` becomes.
 */
export function parseValue(json: unknown, path: Path, root: TreeNode, now: number): TreeNode {
  const cursor: Cursor = { path: [], bytes: 0, root, now };
  for (const key of withoutPriority(path)) enter(key, cursor);
  if (!isPriorityPath(path)) return parseNode(json, cursor);
  const priority = parsePriority(json, cursor);
  return priority === null ? TreeNode.EMPTY : TreeNode.leaf(priority);
}

function badData(problem: string, { path }: Cursor): Refusal {
  return invalid(`Invalid data at ${formatPath(path)}; ${problem}`);
}

function enter(key: string, cursor: Cursor): void {
  cursor.bytes += Buffer.byteLength(key);
  if (cursor.bytes > MAX_PATH_BYTES) {
    throw badData(`a key, with the keys above it, is longer than ${MAX_PATH_BYTES} bytes.`, cursor);
  }
  if (!isValidKey(key)) {
    const rule = "Key value can't be empty or contain $ # [ ] / or .";
    throw badData(`couldn't parse key ${JSON.stringify(key)}. ${rule}`, cursor);
  }
  if (cursor.path.push(key) > MAX_DEPTH) {
    throw invalid(`Path specified exceeds the maximum depth that can be written (${MAX_DEPTH}).`);
  }
}

function leave(cursor: Cursor): void {
  cursor.bytes -= Buffer.byteLength(cursor.path.pop()!);
}

function parseNode(json: unknown, cursor: Cursor): TreeNode {
  if (json === null || json === undefined) return TreeNode.EMPTY;
  if (typeof json !== 'object') return TreeNode.leaf(parseScalar(json, cursor));
  const object = json as JsonObject;
  // Seed data comes as objects, not text. A Date in it is stored as JSON would have it.
  if (typeof object.toJSON === 'function') return parseNode((object.toJSON as () => unknown).call(object), cursor);
  const priority = parsePriority(object[PRIORITY], cursor);
  if ('.value' in object || '.sv' in object) return parseWrappedLeaf(object, priority, cursor);

  const children: Entry[] = [];
  for (const key of Object.keys(object)) {
    if (key === PRIORITY) continue;
    enter(key, cursor);
    const node = parseNode(object[key], cursor);
    leave(cursor);
    if (node.exists()) children.push(entryFor('.key', key, node));
  }
  return TreeNode.parent(children, priority);
}

function parseWrappedLeaf(object: JsonObject, priority: Priority, cursor: Cursor): TreeNode {
  if (Object.keys(object).length > (PRIORITY in object ? 2 : 1)) {
    throw badData('".value" and ".sv" cannot stand beside children.', cursor);
  }
  const value = '.value' in object ? object['.value'] : object;
  return value === null ? TreeNode.EMPTY : TreeNode.leaf(parseScalar(value, cursor), priority);
}

function parsePriority(json: unknown, cursor: Cursor): Priority {
  if (json === null || json === undefined) return null;
  cursor.path.push(PRIORITY);
  const priority = parseScalar(json, cursor);
  if (typeof priority === 'boolean') throw badData('a priority must be a string, a number or null.', cursor);
  cursor.path.pop();
  return priority === 0 ? 0 : priority;
}

function parseScalar(json: unknown, cursor: Cursor): Scalar {
  const value = isJsonObject(json) && '.sv' in json ? resolveServerValue(json['.sv'], cursor) : json;
  switch (typeof value) {
    case 'boolean':
      return value;
    case 'number':
      if (!Number.isFinite(value)) throw badData('a number must be finite.', cursor);
      return value;
    case 'string':
      if (exceedsBytes(value, MAX_STRING_BYTES))
        throw badData(`a string is longer than ${MAX_STRING_BYTES} bytes.`, cursor);
      return value;
    default:
      throw badData(`expected a string, a number or a boolean, and got a value of type ${typeof value}.`, cursor);
  }
}

function resolveServerValue(request: unknown, cursor: Cursor): number {
  if (request === 'timestamp') return cursor.now;
  if (!isJsonObject(request) || typeof request.increment !== 'number') {
    throw badData('a server value must be "timestamp" or { "increment": <number> }.', cursor);
  }
  const current = cursor.root.at(cursor.path).leaf();
  return (typeof current === 'number' ? current : 0) + request.increment;
}
