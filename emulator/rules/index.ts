export { RulesError } from './rules-error.js';
export { compileRules, newTally } from './ruleset.js';
export type { Condition, DataNode, RuleQuery, Ruleset, Tally, Verdict } from './types.js';
