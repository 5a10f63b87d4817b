import { Snapshot } from './expression/snapshot.js';
import type { Scope } from './expression/values.js';
import { formatPath } from './keys.js';
import { childRules, type RuleNode } from './rule-tree.js';
import { describeMiss, holds, type Miss, notGranted } from './try-rule.js';
import type { Path, WriteRequest, WriteVerdict } from './types.js';

/** The paths of an update as a tree, so that a rule above many of them runs once. */
interface Written {
  /** A path that ends here. */
  target?: Path;
  /** Whether everything below is replaced, rather than just the priority. */
  replaced?: boolean;
  readonly children: Map<string, Written>;
}

/** Every path needs one `.write` rule at or above it, and then all `.validate` rules that the new data touches. */
export function checkWrite(
  tree: RuleNode,
  { paths, auth, now, root: rootNode, newRoot, tally }: WriteRequest,
): WriteVerdict {
  if (paths.length === 0) return { allowed: true };
  const root = Snapshot.root(rootNode);
  const scope: Scope = { auth, now, root, data: root, newData: Snapshot.root(newRoot), query: undefined, tally };
  const written = groupPaths(paths);
  const reason = findUngranted(tree, written, scope, []) ?? findInvalid(tree, written, scope);
  return reason === undefined ? { allowed: true } : { allowed: false, reason };
}

function groupPaths(paths: readonly Path[]): Written {
  const top: Written = { children: new Map() };
  for (const path of paths) {
    const priorityOnly = path.at(-1) === '.priority';
    let node = top;
    for (const key of priorityOnly ? path.slice(0, -1) : path) {
      const child = node.children.get(key) ?? { children: new Map() };
      node.children.set(key, child);
      node = child;
    }
    node.target = path;
    node.replaced ||= !priorityOnly;
  }
  return top;
}

function findUngranted(
  rules: RuleNode | undefined,
  written: Written,
  scope: Scope,
  misses: readonly Miss[],
): string | undefined {
  const rule = rules?.['.write'];
  if (rule) {
    if (holds(rule, scope)) return undefined;
    misses = [...misses, { rule, scope }];
  }
  if (written.target) return notGranted('.write', formatPath(written.target), misses);
  for (const [key, child] of written.children) {
    const reason = findUngranted(rules && childRules(rules, key), child, descend(scope, key), misses);
    if (reason !== undefined) return reason;
  }
  return undefined;
}

/** Above a written path only the way to it is checked, never its siblings. Below it, `written` is `undefined`. */
function findInvalid(rules: RuleNode, written: Written | undefined, scope: Scope): string | undefined {
  // Deletions are not validated.
  if (!scope.newData.exists()) return undefined;
  const rule = rules['.validate'];
  if (rule && !holds(rule, scope))
    return `The new data at ${formatPath(scope.newData.path)} is invalid: ${describeMiss({ rule, scope })}.`;

  const way = written?.replaced ? undefined : written?.children;
  const keys = way?.keys() ?? (rules.wildcard ? scope.newData.keys() : rules.children.keys());
  for (const key of keys) {
    const below = childRules(rules, key);
    const reason = below && findInvalid(below, way?.get(key), descend(scope, key));
    if (reason !== undefined) return reason;
  }
  return undefined;
}

function descend(scope: Scope, key: string): Scope {
  return { ...scope, data: scope.data.childAt(key), newData: scope.newData.childAt(key) };
}
