import { EvaluationError } from './expression/errors.js';
import type { Scope } from './expression/values.js';
import type { Rule } from './rule-tree.js';

/** A rule that did not hold, with what it saw. */
export interface Miss {
  readonly rule: Rule;
  readonly scope: Scope;
}

/** A rule that fails counts as false. */
export function holds(rule: Rule, scope: Scope): boolean {
  try {
    return rule.test(scope);
  } catch (error) {
    if (error instanceof EvaluationError) return false;
    throw error;
  }
}

export function describeMiss({ rule, scope }: Miss): string {
  return `${rule.label} ${rule.explain(scope)}`;
}

/** The reason why nothing granted an access. */
export function notGranted(kind: '.read' | '.write', path: string, misses: readonly Miss[]): string {
  if (misses.length === 0) return `There is no ${kind} rule at or above ${path}.`;
  return `No ${kind} rule grants ${path}: ${misses.map(describeMiss).join('; ')}.`;
}
