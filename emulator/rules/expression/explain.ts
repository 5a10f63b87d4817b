import { clip, oneLine, show } from '../../show.js';
import { formatPath } from '../keys.js';
import { EvaluationError } from './errors.js';
import { Snapshot } from './snapshot.js';
import type { Expression, Scope } from './values.js';

/** A rule that lists a hundred users fails in a hundred clauses. */
const MAX_CLAUSES = 8;

/**
 * Why a rule does not hold, as the end of a sentence that begins with the rule. A rule has no effects, so it is simply run
 * again, a part at a time, and a request that is allowed pays nothing for this.
 */
export function explain(rule: Expression, source: string, counted: Scope): string {
  const scope = { ...counted, tally: undefined };
  const textOf = ({ node }: Expression): string => oneLine(source.slice(node.start, node.end));
  const valuesIn = (clause: Expression): string => {
    const values = [...new Set(operandsOf(clause, scope, textOf))];
    return values.length === 0 ? '' : ` (${values.join(', ')})`;
  };

  const outcome = attempt(rule, scope);
  const verdict = outcome instanceof EvaluationError ? `failed: ${outcome.message}` : 'is false';
  const clauses = decidingClauses(rule, scope);
  const [first = rule] = clauses;
  if (first === rule) return verdict + valuesIn(rule);
  if (outcome instanceof EvaluationError) return `${verdict}, in \`${textOf(first)}\`${valuesIn(first)}`;
  const named = clauses
    .slice(0, MAX_CLAUSES)
    .map((clause) => `\`${textOf(clause)}\` is ${String(clause.run(scope))}${valuesIn(clause)}`);
  if (clauses.length > MAX_CLAUSES) named.push(`${clauses.length - MAX_CLAUSES} more clauses fail`);
  return `${verdict}, because ${named.join(' and ')}`;
}

function attempt(expression: Expression, scope: Scope): unknown {
  try {
    return expression.run(scope);
  } catch (error) {
    if (error instanceof EvaluationError) return error;
    throw error;
  }
}

/** The smallest clauses that gave a condition its outcome: of `a && (b || c)` either `a`, or both `b` and `c`. */
function decidingClauses(condition: Expression, scope: Scope): Expression[] {
  const parts = decidingParts(condition, scope);
  return parts.length === 0 ? [condition] : parts.flatMap((part) => decidingClauses(part, scope));
}

function decidingParts(condition: Expression, scope: Scope): readonly Expression[] {
  const { node, parts } = condition;
  if (node.type === 'UnaryExpression') return parts;
  if (node.type === 'LogicalExpression') {
    // One clause that is true ends a chain of `||`, as one that is false ends a chain of `&&`. If none does, all decide.
    const chain = chainOf(condition, node.operator);
    const ending = chain.find((clause) => attempt(clause, scope) !== (node.operator === '&&'));
    return ending ? [ending] : chain;
  }
  if (node.type !== 'ConditionalExpression') return [];
  const [test, yes, no] = parts as [Expression, Expression, Expression];
  const outcome = attempt(test, scope);
  if (outcome instanceof EvaluationError) return [test];
  const branch = outcome ? yes : no;
  return attempt(branch, scope) instanceof EvaluationError ? [branch] : [test, branch];
}

/** `a`, `b` and `c` for `a || b || c`. It loops, since a list of users can be thousands long. */
function chainOf(whole: Expression, operator: string): Expression[] {
  const clauses: Expression[] = [];
  let rest = whole;
  for (; rest.node.type === 'LogicalExpression' && rest.node.operator === operator; rest = rest.parts[0]!)
    clauses.push(rest.parts[1]!);
  return [rest, ...clauses.reverse()];
}

/** What a clause worked on. Where an operand itself fails, that is what the operand worked on. */
function operandsOf(clause: Expression, scope: Scope, textOf: (operand: Expression) => string): string[] {
  const values: string[] = [];
  for (const operand of clause.parts) {
    if (operand.node.type === 'Literal' || operand.type === 'query') continue;
    const value = attempt(operand, scope);
    if (value instanceof EvaluationError) return operandsOf(operand, scope, textOf);
    const isSnapshot = value instanceof Snapshot;
    const shown = isSnapshot ? contentOf(value) + lackOf(value, clause, scope) : show(value) + originOf(operand, scope);
    values.push(`${textOf(operand)} is ${shown}`);
  }
  return values;
}

function contentOf(snapshot: Snapshot): string {
  return `${snapshot.exists() ? show(snapshot.val()) : 'empty'} at ${placeOf(snapshot)}`;
}

/** Where a value such as `data.child('owner').val()` was read. */
function originOf({ node, parts: [target] }: Expression, scope: Scope): string {
  const isRead = node.type === 'CallExpression' && target?.type === 'snapshot';
  return isRead ? ` at ${placeOf(target.run(scope) as Snapshot)}` : '';
}

/** The names that `hasChildren([...])` misses. */
function lackOf(snapshot: Snapshot, { node, parts }: Expression, scope: Scope): string {
  if (node.type !== 'CallExpression' || node.arguments[0]?.type !== 'ArrayExpression') return '';
  const names = parts.slice(1).map((name) => attempt(name, scope));
  const missing = names.filter((name) => typeof name === 'string' && !snapshot.child(name).exists());
  return missing.length === 0 ? '' : ` and lacks ${missing.map(show).join(' and ')}`;
}

/** A rule can build a path from what a client wrote, so it may be long, and hold line breaks. */
function placeOf({ path }: Snapshot): string {
  return JSON.stringify(clip(formatPath(path), 200)).slice(1, -1);
}
