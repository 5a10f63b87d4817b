import { invalid } from '../base/fault.js';
import { setAt, startsWithPath, valueAt, type Fields } from '../base/values.js';
import { applyChanges, isRemoval, type Change } from './changes.js';

/** Changes that have the effect of `earlier` and then `later`, and of which none lies inside another. */
export function combineChanges(earlier: readonly Change[], later: Change): Change[] {
  const { path, add, list } = later;
  const outer = earlier.find((change) => startsWithPath(path, change.path));
  const isSamePath = outer?.path.length === path.length;
  if (!outer || (isSamePath && add === undefined && !list)) {
    const apart = earlier.filter((change) => !startsWithPath(change.path, path));
    if (list && apart.length < earlier.length) throw cannotCombine(later);
    return [...apart, later];
  }
  const others = earlier.filter((change) => change !== outer);
  if (isSamePath && outer.add !== undefined && add !== undefined) return [...others, { path, add: outer.add + add }];
  if (outer.list) {
    if (!isSamePath || outer.list.kind !== list?.kind) throw cannotCombine(outer);
    return [...others, { path, list: { kind: list.kind, values: [...outer.list.values, ...list.values] } }];
  }
  const holder: Fields = {};
  setAt(holder, ['record', ...outer.path], outer.add ?? outer.value);
  const record = applyChanges((holder.record ?? {}) as Fields, [later]);
  const isStillGone = isRemoval(outer) && (isRemoval(later) || list?.kind === 'without');
  return isStillGone ? [...earlier] : [...others, { path: outer.path, value: valueAt(record, outer.path) }];
}

function cannotCombine({ path, list }: Change): Error {
  const problem = `is changed by ${list?.kind}() and also in another way, which one batch cannot do`;
  return invalid(path.join('.'), `${problem}. Set the whole array, or use a transaction`);
}
