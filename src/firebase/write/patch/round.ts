import { explainDenial } from '../../../base/fault.js';
import { overlap, sameValue, type Path } from '../../../base/values.js';
import { areAlike } from '../../../records/changes.js';
import { noValues } from '../../model/encode.js';
import { whyItReads } from '../grants.js';
import { findServerValue, nodeAt, withoutPaths } from '../node/nodes.js';
import type { RecordWatch } from '../node/record-watch.js';
import { effectOf, isBlindMerge, type Effect, type PathWrite } from './effect.js';
import type { QueuedPatch } from './queued-patch.js';

const MAX_STEPS = 1000;
/** Each guarded write carries all that it guards, and one lost race wastes the rest of its round. */
const MAX_GUARDED_LENGTH = 2 ** 18;
/** A guard that is only a precaution is not worth sending more than this. */
const MAX_PRECAUTION_LENGTH = 2 ** 12;

export interface Step extends Effect {
  readonly queued: QueuedPatch;
  /** The record's node that the effect starts from. */
  readonly before: unknown;
}

/** Patches that are sent one after another, without waiting for answers. Each is accepted or refused by itself. */
export interface Round {
  readonly steps: readonly Step[];
  /** Each step replaces this path, if it still holds what the step starts from. Without it, each is a plain update. */
  readonly guard?: Path;
}

/**
 * The next round for patches that wait in this order. Those that need no write are settled on the way.
 * `'unsure'` if the watched fields cannot tell whether there is a record, or whether one would be left.
 */
export function nextRound(watch: RecordWatch, line: readonly QueuedPatch[]): Round | 'unsure' | undefined {
  for (const [index, queued] of line.entries()) {
    const first = queued.isWaiting ? firstStep(watch, queued) : undefined;
    if (first === 'unsure') return first;
    if (!first) continue;
    if (first.vacancy) return { guard: first.vacancy, steps: [first] };
    const followers = line.slice(index + 1, index + MAX_STEPS).filter(({ isWaiting }) => isWaiting);
    const { guard } = queued.needs;
    const guarded = needsGuard(first) || isWorthGuarding(watch, first) ? guardedSteps(watch, first, followers) : [];
    if (needsGuard(first) || guarded.length > followers.length) return { guard, steps: guarded };
    const plain = plainSteps(watch, first, followers);
    return plain.length > guarded.length ? { steps: plain } : { guard, steps: guarded };
  }
  return undefined;
}

export function needsGuard({ queued, rewritesList }: Step): boolean {
  return queued.isConditional || rewritesList;
}

/** Whether the guard is the one path that the step writes, so that it sends and asks no more than a plain update. */
export function guardsOnlyItsWrite({ writes }: Step, guard: Path): boolean {
  return writes.length === 1 && sameValue(writes[0]?.path, guard);
}

/** Whether the watch may show no field at all while it learns of the step, just as it would after a delete. */
export function emptiesWatch(watch: RecordWatch, step: Step): boolean {
  return !watch.covers([]) && withoutPaths(step.before, removedBy(step)) === null;
}

function firstStep(watch: RecordWatch, queued: QueuedPatch): Step | 'unsure' | undefined {
  const before = watch.moment.node();
  const needsRecord = !isBlindMerge(queued.patch);
  try {
    const mayBeThere = needsRecord && before === null && !watch.covers([]);
    const effect = mayBeThere ? null : effectOf(queued.store, queued.patch, before, queued.addsChildren);
    const step = effect && { ...effect, queued, before };
    if (needsRecord && !watch.covers([]) && (before === null || (step && emptiesWatch(watch, step)))) {
      if (!watch.wholeDenial) return 'unsure';
      // A field shows that the record exists. Whether others will be left is then up to the server, as with the SDK.
      if (before === null) throw explainDenial(watch.wholeDenial, whyItReads(queued.patch));
    } else if (queued.patch.kind !== 'merge' && step?.next === null) throw noValues();
    if (step) return step;
    queued.member.resolve('no-match');
  } catch (error) {
    queued.member.reject(error);
  }
  return undefined;
}

/** `undefined` if the patch has to wait until the outcome of those before it is known. */
function stepAfter(watch: RecordWatch, { next: before }: Step, queued: QueuedPatch): Step | undefined {
  try {
    const effect = effectOf(queued.store, queued.patch, before, queued.addsChildren);
    return effect && !effect.vacancy && effect.next !== null && effect.writes.length > 0
      ? { ...effect, queued, before }
      : undefined;
  } catch {
    // If it does not fit the record without the earlier patches either, this rejects it and it holds up nobody.
    if (!queued.isConditional) firstStep(watch, queued);
    return undefined;
  }
}

/**
 * Each step expects what the one before it leaves. With `stock` at 5, three patches that each take one, where
 * `stock > 0`, go out together as "5 to 4", "4 to 3" and "3 to 2". So none lands on a value that it was not checked against.
 *
 * If a rival takes one first, "5 to 4" is refused and yet the other two land, ahead of the first patch. That is why
 * only patches that are alike share a round: their order must not matter.
 */
function guardedSteps(watch: RecordWatch, first: Step, followers: readonly QueuedPatch[]): Step[] {
  const { guard } = first.queued.needs;
  const steps = [first];
  let [last, length] = [first, 0];
  for (const queued of followers) {
    const left = nodeAt(last.next, guard);
    length += JSON.stringify(left).length;
    if (length > MAX_GUARDED_LENGTH || findServerValue(left) || !sameValue(queued.needs.guard, guard)) break;
    if (!areAlike(first.queued.patch.changes, queued.patch.changes)) break;
    const step = stepAfter(watch, last, queued);
    if (!step && !queued.isWaiting) continue;
    if (!step || !(needsGuard(step) || isWorthGuarding(watch, step))) break;
    steps.push((last = step));
  }
  return steps;
}

/**
 * Only steps that are right whichever of the earlier ones the rules refuse. Two increments of `n` can share a round.
 * `{ n: 0 }` and then an increment of `n` cannot, since the second was checked against a 0 that may never be stored.
 */
function plainSteps(watch: RecordWatch, first: Step, followers: readonly QueuedPatch[]): Step[] {
  const steps = [first];
  const earlier = [...first.writes];
  let least = withoutPaths(first.before, removedBy(first));
  for (const queued of followers) {
    const step = queued.needs.tested.length > 0 ? undefined : stepAfter(watch, steps.at(-1) ?? first, queued);
    if (!step && !queued.isWaiting) continue;
    if (!step || needsGuard(step)) break;
    if (queued.needs.filtered.some((path) => earlier.some((other) => overlap(path, other.path)))) break;
    least = withoutPaths(least, removedBy(step));
    if (least === null || step.writes.some((write) => earlier.some((other) => dependsOn(write, other)))) break;
    steps.push(step);
    earlier.push(...step.writes);
  }
  return steps;
}

function dependsOn(write: PathWrite, earlier: PathWrite): boolean {
  if (!overlap(write.path, earlier.path)) return false;
  return write.path.length !== earlier.path.length || (write.add !== undefined && earlier.add === undefined);
}

function removedBy({ writes }: Step): Path[] {
  return writes.filter(({ node }) => node === null).map(({ path }) => path);
}

/**
 * A guard on a value that exists also proves that the record does, so such a write never has to be taken back. It is
 * free where the patch replaces all that it guards. It is worth a few bytes where a list may shift, or a rival may
 * claim the record.
 */
function isWorthGuarding(watch: RecordWatch, step: Step): boolean {
  const { skipsGuard, needs, patch } = step.queued;
  if (skipsGuard || !watch.covers(needs.guard) || nodeAt(step.before, needs.guard) === null) return false;
  const written = step.writes.map(({ path }) => path);
  if (nodeAt(withoutPaths(step.before, written), needs.guard) === null) return true;
  const leadsIntoList = patch.changes.some(({ path }, index) => path.length !== needs.written[index]?.length);
  if (!leadsIntoList && needs.tested.length === 0) return false;
  return JSON.stringify(nodeAt(step.next, needs.guard)).length <= MAX_PRECAUTION_LENGTH;
}
