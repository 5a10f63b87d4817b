export { RulesError } from './rules-error.js';
export { compileRules, newTally } from './ruleset.js';
export type { Condition, DataNode, ReadVerdict, RuleQuery, Ruleset, Tally } from './types.js';
