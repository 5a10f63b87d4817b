import { formatPath, isValidKey, splitPath } from '../../rules/keys.js';
import type { Path } from '../../rules/types.js';
import { exceedsBytes, MAX_PATH_BYTES } from '../limits.js';
import { invalid } from '../refusal.js';

// The server and its rules must agree on what a key and a path are.
export { formatPath, isValidKey, type Path, splitPath };

/** The key under which a node's priority is read and written, as if it were a child. */
export const PRIORITY = '.priority';

/** Splits a path from a request, and refuses one that Firebase would. */
export function parsePath(text: string): Path {
  const path = splitPath(text);
  if (!withoutPriority(path).every(isValidKey)) throw invalid('Invalid token in path');
  if (exceedsBytes(text, MAX_PATH_BYTES) && exceedsBytes(path.join(''), MAX_PATH_BYTES)) {
    throw invalid(`Path specified exceeds the maximum length that can be written (${MAX_PATH_BYTES} bytes).`);
  }
  return path;
}

export function isPriorityPath(path: Path): boolean {
  return path.at(-1) === PRIORITY;
}

/** The path of the node that is meant: a priority belongs to the node above it. */
export function withoutPriority(path: Path): Path {
  return isPriorityPath(path) ? path.slice(0, -1) : path;
}

/** Whether `path` is `ancestor` or lies below it. */
export function isWithin(path: Path, ancestor: Path): boolean {
  return ancestor.length <= path.length && ancestor.every((key, depth) => key === path[depth]);
}
