import { parse, type AnyNode, type CallExpression, type Literal, type MemberExpression, type Program } from 'acorn';
import { ExpressionError } from './errors.js';
import { explain } from './explain.js';
import { compileMethodCall } from './methods.js';
import { compileBinary, compileConditional, compileLogical, compileUnary } from './operators.js';
import { compileLookup, compileProperty } from './properties.js';
import { expectBoolean, type Expression, type Scope, type Site, type Term } from './values.js';
import { compileVariable } from './variables.js';

const REFUSALS: Partial<Record<AnyNode['type'], string>> = {
  AssignmentExpression: 'A rule cannot assign. To compare, use ===.',
  ArrayExpression: 'An array can only be the argument of hasChildren().',
  ChainExpression: 'Rules have no ?. operator. A missing part of auth is null already.',
  TemplateLiteral: 'Rules have no template strings. Join strings with +.',
};

export interface CompiledRule {
  /** Throws an `EvaluationError` where Firebase fails the rule. */
  readonly test: (scope: Scope) => boolean;
  /** Why the rule does not hold, such as `is false (auth is null)`. */
  readonly explain: (scope: Scope) => string;
}

/** Type-checks one rule and turns it into a tree of closures. Nothing of it ever runs as JavaScript. */
export function compileExpression(source: string, site: Site): CompiledRule {
  const [statement, extra] = parseProgram(source).body;
  if (!statement) throw new ExpressionError('The rule is empty. Write true, false or a condition.', { start: 0 });
  if (extra || statement.type !== 'ExpressionStatement') {
    throw new ExpressionError('A rule must be a single expression.', extra ?? statement);
  }
  const rule = compileNode(statement.expression, site);
  return { test: expectBoolean(counted(rule, site), 'A rule'), explain: (scope) => explain(rule, source, scope) };
}

function parseProgram(source: string): Program {
  try {
    // Newer syntax than Firebase's is parsed only so that it can be refused by name.
    return parse(source, { ecmaVersion: 2020 });
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    const start = (error as SyntaxError & { pos: number }).pos;
    const found = source.slice(start, start + 20).split('\n')[0];
    const problem = error.message.replace(/ \(\d+:\d+\)$/, '');
    throw new ExpressionError(`${problem}, at ${found ? `\`${found}\`` : 'the end of the rule'}.`, { start });
  }
}

function compileNode(node: AnyNode, site: Site): Expression {
  const parts: Expression[] = [];
  function compile(child: AnyNode): Term {
    const part = compileNode(child, site);
    parts.push(part);
    return isClauseOf(node, part) ? counted(part, site) : part;
  }
  return { ...compileTerm(node, site, compile), node, parts };
}

/** The clauses of `a && b && c` are the three, although the parser groups `a && b`. */
function isClauseOf(whole: AnyNode, { node, type }: Expression): boolean {
  if (whole.type === 'ConditionalExpression') return type === 'boolean';
  return whole.type === 'LogicalExpression' && !(node.type === whole.type && node.operator === whole.operator);
}

/** The same condition, which also tallies its outcomes. */
function counted(condition: Term, site: Site): Term {
  const index = site.addCondition(condition.node);
  function run(scope: Scope): unknown {
    const counts = scope.tally?.[index];
    try {
      const outcome = condition.run(scope);
      if (counts) counts[outcome ? 'true' : 'false']++;
      return outcome;
    } catch (error) {
      if (counts) counts.error++;
      throw error;
    }
  }
  return { ...condition, run };
}

function compileTerm(node: AnyNode, site: Site, compile: (child: AnyNode) => Term): Term {
  switch (node.type) {
    case 'Literal':
      return compileLiteral(node);
    case 'Identifier':
      return compileVariable(node, site);
    case 'UnaryExpression':
      return compileUnary(node, compile(node.argument));
    case 'BinaryExpression':
      return compileBinary(node, compile(node.left), compile(node.right));
    case 'LogicalExpression':
      return compileLogical(node, compile(node.left), compile(node.right));
    case 'ConditionalExpression':
      return compileConditional(node, compile(node.test), compile(node.consequent), compile(node.alternate));
    case 'MemberExpression':
      return compileMember(node, compile);
    case 'CallExpression':
      return compileCall(node, compile);
    default: {
      const what = node.type.replace(/\B[A-Z]/g, ' $&').toLowerCase();
      throw new ExpressionError(REFUSALS[node.type] ?? `Rules have no ${what}.`, node);
    }
  }
}

function compileLiteral(node: Literal): Term {
  if (node.regex) throw new ExpressionError('A regular expression can only be the argument of matches().', node);
  const { value } = node;
  const type = value === null ? 'null' : typeof value;
  if (type === 'null' || type === 'boolean' || type === 'number' || type === 'string') {
    return { type, node, run: () => value };
  }
  throw new ExpressionError(`Rules have no literal like ${node.raw}.`, node);
}

function compileMember(node: MemberExpression, compile: (child: AnyNode) => Term): Term {
  const target = compile(node.object);
  const name = memberName(node);
  if (name === undefined) return compileLookup(node, target, compile(node.property));
  return compileProperty(node, target, name);
}

function compileCall(node: CallExpression, compile: (child: AnyNode) => Term): Term {
  const { callee } = node;
  const name = callee.type === 'MemberExpression' ? memberName(callee) : undefined;
  if (callee.type !== 'MemberExpression' || name === undefined) {
    throw new ExpressionError('Only a method of a snapshot or a string can be called, by its literal name.', node);
  }
  return compileMethodCall(compile(callee.object), { node, name, compile });
}

function memberName({ computed, property }: MemberExpression): string | undefined {
  if (!computed && property.type === 'Identifier') return property.name;
  return property.type === 'Literal' && typeof property.value === 'string' ? property.value : undefined;
}
