import { Snapshot } from './expression/snapshot.js';
import { formatPath } from './keys.js';
import { childRules, type RuleNode } from './rule-tree.js';
import { holds, type Miss, notGranted } from './try-rule.js';
import type { Path, ReadRequest, ReadVerdict } from './types.js';

/** A read is granted by the first `.read` rule that holds on the way down to its path. Rules below it are not asked. */
export function checkRead(tree: RuleNode, { path, auth, now, root: rootNode, query, tally }: ReadRequest): ReadVerdict {
  const reads = new Map<string, Path>();
  const root = Snapshot.root(rootNode, (read) => reads.set(read.join('/'), read));
  const misses: Miss[] = [];
  let rules: RuleNode | undefined = tree;
  let data = root;

  while (rules) {
    const rule = rules['.read'];
    if (rule) {
      const scope = { auth, now, root, data, newData: data, query, tally };
      if (holds(rule, scope)) return { allowed: true, reads: [...reads.values()] };
      misses.push({ rule, scope });
    }
    const key = path[data.path.length];
    if (key === undefined) break;
    rules = childRules(rules, key);
    data = data.childAt(key);
  }
  return { allowed: false, reason: notGranted('.read', formatPath(path), misses) };
}
