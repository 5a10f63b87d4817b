import { messageOf } from '../show.js';
import { inspect } from 'node:util';
import { checkRead } from './check-read.js';
import { checkWrite } from './check-write.js';
import { splitPath } from './keys.js';
import { childRules, readRuleTree, type RuleNode } from './rule-tree.js';
import { RulesError } from './rules-error.js';
import type { Path, Ruleset, Tally } from './types.js';

/**
 * Loads a rules document, `{ "rules": { ... } }`, given as text or as an object.
 *
 * @throws {RulesError} If Firebase would refuse it.
 */
export function compileRules(source: string | object): Ruleset {
  const text = typeof source === 'string' ? source : serialize(source);
  const { tree, conditions } = readRuleTree(text, typeof source === 'string');
  return {
    source: text,
    conditions,
    canRead: (request) => checkRead(tree, request),
    canWrite: (request) => checkWrite(tree, request),
    hasIndex: (path, index) => hasIndex(tree, path, index),
    indexesAt: (path) => indexesAt(tree, path),
  };
}

export function newTally({ conditions }: Ruleset): Tally {
  return conditions.map(() => ({ true: 0, false: 0, error: 0 }));
}

function serialize(source: object): string {
  if (typeof source !== 'object' || ArrayBuffer.isView(source)) {
    const got = ArrayBuffer.isView(source) ? 'bytes; read the file as "utf8"' : inspect(source);
    throw new RulesError('/', `Rules must be text or an object, but got ${got}.`);
  }
  try {
    // JSON would drop these values, and a dropped .validate lets everything in. As null, they are refused in place.
    const keep = (_key: string, value: unknown): unknown =>
      value === undefined || typeof value === 'function' || typeof value === 'symbol' ? null : value;
    return JSON.stringify(source, keep, 2);
  } catch (error) {
    throw new RulesError('/', `The rules are not JSON: ${messageOf(error)}`);
  }
}

function hasIndex(tree: RuleNode, path: Path, index: string): boolean {
  if (index === '.key' || index === '.priority') return true;
  const node = path.reduce<RuleNode | undefined>((parent, key) => parent && childRules(parent, key), tree);
  return node?.indexes.has(splitPath(index).join('/')) ?? false;
}

/** A key of its own beside a wildcard would lose all of the wildcard's rules, so the location keeps the wildcard. */
function indexesAt(tree: RuleNode, path: Path): ReturnType<Ruleset['indexesAt']> {
  let node: RuleNode | undefined = tree;
  const location = path.map((key) => (node = node && childRules(node, key))?.key ?? key);
  return { location, indexes: [...(node?.indexes ?? [])] };
}
