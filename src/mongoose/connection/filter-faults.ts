// What the server refuses in a filter. Ours never fail, so it is one from `native()`, or from a hook.

import { Fault, invalid } from '../../base/fault.js';

const BAD_VALUE = 2;
const TYPE_MISMATCH = 14;
const NO_PLAN = 291;
// NoSuchKey, FailedToParse, JSInterpreterFailure, InvalidPipelineOperator, QueryFeatureNotAllowed, ConversionFailure.
const BAD_EXPRESSION = [4, 9, 139, 168, 224, 241];
// From here on a code is that of one line in the server. Expressions have hundreds, which change between releases.
const FIRST_UNNAMED = 10_000;

const TEXTS = {
  noTextIndex: /text index required/,
  noGeoIndex: /unable to find index for \$geoNear/,
  notInPipeline: /(\$nearSphere are|\$where is) not allowed in this context/,
  noUsableTextIndex: /need exactly one text index/,
  ofFilter: /\$[a-z]{2}|regex|regular expression|text expression|geo near|Could not parse delete query/i,
  ofOtherPart: /\$(set|unset|inc|push|pull|pullAll|addToSet|currentDate|changeStream)\b/,
  whileMatching: /executor error|Failed to optimize/i,
};

/** The server's own words stay in the cause, since they may quote a record. */
export function refusalOfFilter(code: unknown, message: string, isWrite: boolean, cause: unknown): Fault | undefined {
  if (typeof code !== 'number') return undefined;
  if (TEXTS.noTextIndex.test(message)) return needsIndex('$text', 'text', cause);
  if (TEXTS.noGeoIndex.test(message)) return needsIndex('$near', '2dsphere', cause);
  if (TEXTS.noUsableTextIndex.test(message)) {
    const wayOut = 'Under the Stable API, turn "strict" off. Otherwise check that the index is not hidden or partial';
    return new Fault('missing-index', `$text cannot use the text index of this collection. ${wayOut}`, { cause });
  }
  if (code === NO_PLAN) {
    const wayOut =
      'Add one. $text needs one for each branch of its or, and a value for each field before it in its own';
    return new Fault('missing-index', `MongoDB has no index by which to run this filter. ${wayOut}`, { cause });
  }
  if (TEXTS.notInPipeline.test(message)) {
    const problem = 'MongoDB takes no $near, $nearSphere or $where in a count or an aggregate';
    return new Fault('unsupported', `${problem}. In native(), use $geoWithin or $expr instead`, { cause });
  }
  if (!isAboutFilter(code, message, isWrite)) return undefined;
  const wayOut = 'Correct what the "cause" names, in native() or in a hook';
  return invalid('where', `has a condition that MongoDB cannot run (code ${code}). ${wayOut}`, cause);
}

function isAboutFilter(code: number, message: string, isWrite: boolean): boolean {
  if (TEXTS.ofOtherPart.test(message)) return false;
  if (BAD_EXPRESSION.includes(code)) return true;
  if (code === BAD_VALUE || code === TYPE_MISMATCH) return !isWrite || TEXTS.ofFilter.test(message);
  return code >= FIRST_UNNAMED && (TEXTS.ofFilter.test(message) || (!isWrite && TEXTS.whileMatching.test(message)));
}

function needsIndex(operator: string, type: string, cause: unknown): Fault {
  const wayOut = `Declare schema.index({ field: '${type}' }), and await Model.init()`;
  return new Fault('missing-index', `${operator} needs a ${type} index on this collection. ${wayOut}`, { cause });
}
