import type { AnyNode, Node } from 'acorn';
import type { Path, RuleQuery, Tally } from '../types.js';
import { EvaluationError, ExpressionError } from './errors.js';
import type { Snapshot } from './snapshot.js';

export type RuleKind = '.read' | '.write' | '.validate';

/** What is known about a rule when it is loaded. */
export interface Site {
  readonly kind: RuleKind;
  /** The keys and wildcards that lead to the rule's location. */
  readonly path: Path;
  /** Lists a part of the rule for the coverage report, and gives its place in a tally. */
  readonly addCondition: (node: Node) => number;
}

/** What a rule can see when it runs. */
export interface Scope {
  readonly auth: unknown;
  readonly now: number;
  readonly root: Snapshot;
  readonly data: Snapshot;
  readonly newData: Snapshot;
  readonly query: RuleQuery | undefined;
  readonly tally: Tally | undefined;
}

/**
 * The type of an expression at load time. Two are settled only when the rule runs: a `value` is some primitive, such as
 * `val()` gives, and a `claim` is any part of `auth`, so it may have properties as well.
 */
export type Type = 'boolean' | 'number' | 'string' | 'null' | 'value' | 'claim' | 'snapshot' | 'query';

/** A checked expression, ready to run. */
export interface Term {
  readonly type: Type;
  readonly node: Node;
  readonly run: (scope: Scope) => unknown;
}

/** A term with the terms that it is made of, in the order in which they are written. */
export interface Expression extends Term {
  readonly node: AnyNode;
  readonly parts: readonly Expression[];
}

const TYPE_NAMES: Record<Type, string> = {
  boolean: 'a boolean',
  number: 'a number',
  string: 'a string',
  null: 'null',
  value: 'a value of unknown type',
  claim: 'a part of auth, of unknown type',
  snapshot: 'a snapshot',
  query: 'the query',
};

export function nameOfType(type: Type): string {
  return TYPE_NAMES[type];
}

export function isDynamic(type: Type): boolean {
  return type === 'value' || type === 'claim';
}

/** Refuses a term that cannot have one of the types when it runs. */
export function expectType(term: Term, allowed: readonly Type[], role: string): void {
  if (isDynamic(term.type) || allowed.includes(term.type)) return;
  const hint = term.type === 'snapshot' ? ' Call val() or exists() on it.' : '';
  const wanted = new Intl.ListFormat('en', { type: 'disjunction' }).format(allowed.map(nameOfType));
  throw new ExpressionError(`${role} must be ${wanted}, but is ${nameOfType(term.type)}.${hint}`, term.node);
}

/** Firebase has no truthiness, and does not wait until a rule runs to see whether something is a boolean. */
export function expectBoolean(term: Term, role: string): (scope: Scope) => boolean {
  if (isDynamic(term.type)) {
    const message = `${role} must be a boolean, but is ${nameOfType(term.type)}. Compare it, as in "=== true".`;
    throw new ExpressionError(message, term.node);
  }
  expectType(term, ['boolean'], role);
  return term.run as (scope: Scope) => boolean;
}

/** Checks at load time that a term can be a string, and when it runs that it is one. */
export function expectString(term: Term, role: string): (scope: Scope) => string {
  expectType(term, ['string'], role);
  return (scope) => {
    const value = term.run(scope);
    if (typeof value === 'string') return value;
    throw new EvaluationError(`${lowerFirst(role)} is ${describe(value)}, not a string`);
  };
}

/** Checks at load time that a term can be a number, and when it runs that it is one. */
export function expectNumber(term: Term, role: string): (scope: Scope) => number {
  expectType(term, ['number'], role);
  return (scope) => {
    const value = term.run(scope);
    if (typeof value === 'number') return value;
    throw new EvaluationError(`${lowerFirst(role)} is ${describe(value)}, not a number`);
  };
}

/** Names the kind of a value. */
export function describe(value: unknown): string {
  if (value === null) return 'null';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

function lowerFirst(text: string): string {
  return text.charAt(0).toLowerCase() + text.slice(1);
}
