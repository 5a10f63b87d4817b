import { compareKeys, isArrayIndex } from '../../model/keys.js';

const PUSH_KEY_LENGTH = 20;
const LONGEST_KEY = 200;

/**
 * Keys for the elements of a list that is no plain array, such as one that `push()` has filled. Other data may refer
 * to its keys, so an element keeps its own unless it has moved behind a later one. `origins` gives the old place of
 * each element that is not new. `undefined` if the keys are numbers, and leave no room for a new element.
 */
export function keysForList(
  oldKeys: readonly string[],
  origins: readonly (number | undefined)[],
  newPushKey: () => string,
): string[] | undefined {
  let reached = -1;
  const kept = origins.map((from) => (from !== undefined && from > reached ? oldKeys[(reached = from)] : undefined));
  const isNumbered = oldKeys.every(isArrayIndex);
  const lastKept = kept.findLastIndex((key) => key !== undefined);
  const keys: string[] = [];
  for (const [index, own] of kept.entries()) {
    if (own !== undefined) {
      keys.push(own);
      continue;
    }
    const [before, after] = [keys.at(-1), index < lastKept ? kept.find((key, at) => at > index && key) : undefined];
    const candidates = isNumbered ? [String(Number(before ?? -1) + 1)] : keysNear(before, after, newPushKey());
    const key = candidates.find((candidate) => liesBetween(before, candidate, after));
    if (key === undefined) return isNumbered ? undefined : origins.map(newPushKey);
    keys.push(key);
  }
  return keys;
}

/** Each ends in a push key, so two clients never make the same one. */
function keysNear(before = '', after = '', pushKey: string): string[] {
  // A push key starts with '-', which sorts before letters and digits.
  const justBelow = Array.from(after, (_, length) => `${after.slice(0, length)}-`);
  return ['', before.slice(0, -PUSH_KEY_LENGTH), before, ...justBelow]
    .map((prefix) => prefix + pushKey)
    .filter(({ length }) => length <= LONGEST_KEY);
}

function liesBetween(before: string | undefined, key: string, after: string | undefined): boolean {
  return (before === undefined || compareKeys(before, key) < 0) && (after === undefined || compareKeys(key, after) < 0);
}
