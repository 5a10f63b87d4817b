export { RulesError } from './rules-error.js';
export { compileRules, newTally } from './ruleset.js';
export type { Condition, DataNode, ReadRequest, RuleQuery, Ruleset, Tally, Verdict, WriteRequest } from './types.js';
