import type { Node } from 'jsonc-parser';
import { oneLine } from '../show.js';
import { type CompiledRule, compileExpression } from './expression/compile.js';
import { ExpressionError } from './expression/errors.js';
import type { RuleKind } from './expression/values.js';
import { JsonSyntaxError, JsonText } from './json-text.js';
import { formatPath, isValidKey, splitPath } from './keys.js';
import { RulesError } from './rules-error.js';
import type { Condition, Path } from './types.js';

export interface Rule extends CompiledRule {
  /** Its place, line and text, for tracing a denial. */
  readonly label: string;
}

/** The rules of one location. */
export interface RuleNode extends Partial<Record<RuleKind, Rule>> {
  /** As the rules spell it, such as `users` or `$uid`. The root has none. */
  readonly key: string | undefined;
  readonly indexes: Set<string>;
  readonly children: Map<string, RuleNode>;
  wildcard?: RuleNode;
}

/** A wildcard covers only the keys that have no rules of their own. */
export function childRules(node: RuleNode, key: string): RuleNode | undefined {
  return node.children.get(key) ?? node.wildcard;
}

/** Parses and checks a rules document. `withLines` is false when the user never saw this text. */
export function readRuleTree(text: string, withLines: boolean): { tree: RuleNode; conditions: Condition[] } {
  try {
    const reader = new TreeReader(new JsonText(text, { multiline: true }), withLines);
    return { tree: reader.readDocument(), conditions: reader.conditions };
  } catch (error) {
    if (error instanceof RangeError) throw new RulesError('/', 'The rules nest too deeply.');
    if (!(error instanceof JsonSyntaxError)) throw error;
    if (/^\s*(rules_version|service\s+[\w.]+\s*\{)/m.test(text)) {
      throw new RulesError('/', 'These are Firestore or Storage rules. Realtime Database rules are JSON.', error.line);
    }
    throw new RulesError(formatPath(error.path.slice(1)), error.message, error.line);
  }
}

interface Entry {
  readonly key: string;
  readonly keyNode: Node;
  readonly value: Node;
}

class TreeReader {
  readonly conditions: Condition[] = [];
  readonly #json: JsonText;
  readonly #withLines: boolean;

  constructor(json: JsonText, withLines: boolean) {
    this.#json = json;
    this.#withLines = withLines;
  }

  readDocument(): RuleNode {
    const { root } = this.#json;
    const shape = 'The document must have the form { "rules": { ... } }';
    const entries = root.type === 'object' ? this.#entries(root, []) : [];
    const rules = entries.find(({ key }) => key === 'rules');
    if (!rules) throw this.#error([], root, `${shape}.`);
    const stray = entries.find((entry) => entry !== rules);
    if (stray) throw this.#error([], stray.keyNode, `${shape}, but "${stray.key}" stands beside "rules".`);
    return this.#location(rules.value, []);
  }

  #location(json: Node, path: Path): RuleNode {
    if (json.type !== 'object') {
      throw this.#error(path, json, 'Expected an object of rules, such as { ".read": true }.');
    }
    const node: RuleNode = { key: path.at(-1), indexes: new Set(), children: new Map() };
    const entries = this.#entries(json, path);
    const [first, second] = entries.filter(({ key }) => key.startsWith('$'));
    if (first && second) {
      const reason = `A location can have one wildcard, but has both ${first.key} and ${second.key}.`;
      throw this.#error(path, second.keyNode, reason);
    }
    for (const entry of entries) this.#add(node, entry, [...path, entry.key]);
    return node;
  }

  #add(node: RuleNode, { key, keyNode, value }: Entry, path: Path): void {
    if (key === '.read' || key === '.write' || key === '.validate') node[key] = this.#rule(key, value, path);
    else if (key === '.indexOn') for (const index of this.#indexes(value, path)) node.indexes.add(index);
    else if (key.startsWith('.')) {
      throw this.#error(path, keyNode, `Unknown rule "${key}". The rules are .read, .write, .validate and .indexOn.`);
    } else if (!isValidKey(key.replace(/^\$/, ''))) {
      const reason = 'A key cannot be empty or contain ".", "#", "$", "/", "[" or "]". Nest objects to form a path.';
      throw this.#error(path, keyNode, reason);
    } else if (key.startsWith('$')) node.wildcard = this.#location(value, path);
    else node.children.set(key, this.#location(value, path));
  }

  #rule(kind: RuleKind, json: Node, path: Path): Rule {
    if (json.type !== 'string' && json.type !== 'boolean') {
      throw this.#error(path, json, 'A rule must be true, false or an expression in a string.');
    }
    const source = json.type === 'string' ? this.#json.stringOf(json) : String(json.value);
    const line = this.#line(json);
    const rule = formatPath(path);
    const offsets = this.#json.offsetsIn(json);
    const addCondition = (span: { start: number; end: number }): number => {
      const [start, end] = [offsets[span.start]!, offsets[span.end]!];
      const text = oneLine(source.slice(span.start, span.end));
      return this.conditions.push({ rule, text, line: this.#json.lineAt(start), start, end }) - 1;
    };
    try {
      return {
        label: `${rule}${line ? ` (line ${line})` : ''} "${oneLine(source)}"`,
        ...compileExpression(source, { kind, path: path.slice(0, -1), addCondition }),
      };
    } catch (error) {
      if (!(error instanceof ExpressionError)) throw error;
      const linesDown = source.slice(0, error.offset).split('\n').length - 1;
      // A break that was written as \n starts no line in the file.
      const faultLine = line && Math.min(line + linesDown, this.#json.lineAt(json.offset + json.length));
      throw new RulesError(rule, error.message, faultLine);
    }
  }

  #indexes(json: Node, path: Path): string[] {
    const items = json.type === 'array' ? (json.children ?? []) : [json];
    return items.map((item) => {
      if (item.type !== 'string') throw this.#error(path, item, '.indexOn must be a string or an array of strings.');
      return splitPath(item.value as string).join('/');
    });
  }

  #entries(object: Node, path: Path): Entry[] {
    const seen = new Set<string>();
    return (object.children ?? []).map((property) => {
      const [keyNode, value] = property.children as [Node, Node];
      const key = keyNode.value as string;
      if (seen.has(key)) throw this.#error(path, keyNode, `"${key}" occurs more than once. Merge the two.`);
      seen.add(key);
      return { key, keyNode, value };
    });
  }

  #line(json: Node): number | undefined {
    return this.#withLines ? this.#json.lineAt(json.offset) : undefined;
  }

  #error(path: Path, json: Node, reason: string): RulesError {
    return new RulesError(formatPath(path), reason, this.#line(json));
  }
}
