import type { Namespace } from '../rtdb/store/namespace.js';
import type { Namespaces } from '../rtdb/store/namespaces.js';
import { type Condition, newTally, type Tally } from '../rules/index.js';

export type CountedCondition = Condition & Tally[number];

/** The body of `/.inspect/coverage.json`. */
export interface Coverage {
  /** The namespaces whose counts these are. */
  readonly namespaces: readonly string[];
  readonly source: string;
  /** In the order of the source, each before its parts. */
  readonly expressions: readonly CountedCondition[];
  readonly neverRan: readonly CountedCondition[];
}

/** @param all Adds up every namespace whose rules have the same text, as those of a suite's test files do. */
export function coverageOf(namespace: Namespace, namespaces: Namespaces, all: boolean): Coverage {
  const { source, conditions } = namespace.rules;
  const counted = all ? namespaces.all().filter(({ rules }) => rules.source === source) : [namespace];
  const sums = newTally(namespace.rules);
  for (const { tally } of counted) {
    for (const [index, sum] of sums.entries()) {
      for (const outcome of ['true', 'false', 'error'] as const) sum[outcome] += tally[index]![outcome];
    }
  }
  const expressions = conditions
    .map((condition, index) => ({ ...condition, ...sums[index]! }))
    .sort((a, b) => a.start - b.start || b.end - a.end);
  const neverRan = expressions.filter((counts) => counts.true + counts.false + counts.error === 0);
  return { namespaces: counted.map(({ name }) => name), source, expressions, neverRan };
}
