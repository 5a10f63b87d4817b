import { explainDenial, Fault, isDenial, shorten } from '../../../base/fault.js';
import type { Path } from '../../../base/values.js';
import { ALWAYS } from '../../../query/criteria.js';
import { isBusy } from '../../connection/faults.js';
import { entryOfNode, findServerValue, hashOf, nodeAt, plainOf, withNode } from '../node/nodes.js';
import type { Moment } from '../node/record-watch.js';
import type { RecordWriter } from '../node/record-writer.js';
import { isBlindMerge, makesWholeRecord } from './effect.js';
import { emptiesWatch, guardsOnlyItsWrite, needsGuard, type Round, type Step } from './round.js';
import { takeBack } from './take-back.js';

interface Failure {
  readonly kind: 'failed';
  readonly step: Step;
  readonly error: unknown;
}

type Answer =
  | { readonly kind: 'accepted'; readonly step: Step; readonly moment: Moment }
  | { readonly kind: 'stale' | 'takenBack'; readonly step: Step }
  | Failure;

/** The record as an accepted step has left it. */
interface Result {
  readonly moment: Moment;
  readonly root: unknown;
}

/** Sends a round, and settles its patches but for those that must be tried again. Throws if the server was busy. */
export async function sendRound(writer: RecordWriter, round: Round): Promise<void> {
  const { watch } = writer;
  const start = watch.moment;
  const sending = send(writer, round, start);
  // Until the outcome is known, a deadline that passes must say that the write may have landed.
  await Promise.allSettled(round.steps.map(({ queued }) => queued.member.call.write(() => sending)));
  const answers = await sending;
  const lastAccepted = answers.findLastIndex(({ kind }) => kind === 'accepted');
  const firstMiss = answers.find(({ kind }) => kind !== 'accepted');
  let refusal: Fault | undefined;
  let last: Result = { moment: start, root: start.node() };
  for (const [index, answer] of answers.entries()) {
    const { step } = answer;
    if (answer.kind === 'accepted') {
      last = resultOf(step, answer.moment, last, round);
      settle(step, last.root);
    } else if (answer.kind === 'takenBack') {
      // One that can make the record does so in the next round.
      if (!makesWholeRecord(step.queued.patch)) step.queued.member.resolve('no-match');
    } else if (answer.kind === 'failed' && !wasOutdated(answer, round, start, watch.moment)) {
      // Sent again after a later patch has landed, one that the server was too busy for would undo it.
      if (isBusy(answer.error) && index > lastAccepted) refusal = answer.error as Fault;
      else fail(step, answer.error, round);
    } else if (answer === firstMiss) step.queued.lose(start, watch.moment);
    else if (step.queued.needs.tested.length === 0) step.queued.dropGuard();
  }
  if (refusal) throw refusal;
}

/** The scope is not guarded. If the record has left it just before the write, the caller must not get to see it. */
function settle({ queued: { store, patch, member }, vacancy, next }: Step, root: unknown): void {
  const entry = entryOfNode(patch.identity, root ?? {});
  if (patch.scope === ALWAYS || next === null || store.matcher(patch.scope)(entry))
    return member.resolve(vacancy?.length === 0 ? { ...entry, isNew: true } : entry);
  const problem = `record "${shorten(patch.identity.id)}" left the scope while the patch was on its way, and may have got it`;
  member.reject(
    new Fault('conflict', `${problem}. Check it through a repository with no scope`, { outcomeUnknown: true }),
  );
}

/** Takes back the writes that came after a delete. */
async function send(writer: RecordWriter, round: Round, start: Moment): Promise<Answer[]> {
  const answers = await Promise.all(round.steps.map((step) => sendStep(writer, step, round)));
  const accepted = answers.filter((answer) => answer.kind === 'accepted');
  const firstLate = accepted.findIndex(({ step, moment }) => {
    const provesRecord = round.guard && (round.guard.length === 0 || nodeAt(step.before, round.guard) !== null);
    const hasSeenGap = moment.absences > start.absences && !emptiesWatch(writer.watch, step);
    return !provesRecord && hasSeenGap && moment.node() !== null;
  });
  const late = firstLate < 0 ? [] : accepted.slice(firstLate);
  if (late.length === 0 || late.some(({ step }) => isBlindMerge(step.queued.patch))) return answers;

  const lateSteps = new Set(late.map(({ step }) => step));
  const withLate = (answerOf: (step: Step) => Answer): Answer[] =>
    answers.map((answer) => (lateSteps.has(answer.step) ? answerOf(answer.step) : answer));
  try {
    const paths = late.flatMap(({ step }) => step.writes.map(({ path }) => path));
    const [first, last] = [late[0]?.moment ?? start, late.at(-1)?.moment ?? start];
    const isTakenBack = await takeBack(writer, paths, { start, first, last });
    return isTakenBack ? withLate((step) => ({ kind: 'takenBack', step })) : answers;
  } catch (error) {
    return withLate((step) => ({ kind: 'failed', step, error }));
  }
}

async function sendStep(writer: RecordWriter, step: Step, { guard }: Round): Promise<Answer> {
  const { watch } = writer;
  if (step.writes.length === 0) return { kind: 'accepted', step, moment: watch.moment };
  try {
    const moment = await (guard ? writer.swap(guard, step.before, step.next) : writer.update(step.writes));
    return moment ? { kind: 'accepted', step, moment } : { kind: 'stale', step };
  } catch (error) {
    return { kind: 'failed', step, error };
  }
}

/**
 * The record as the server showed it, but with the step's own values, in case a later write had replaced them. A write
 * that takes away the right to read is not shown, and an increment then counts on from the last value that is known.
 */
function resultOf({ next, writes }: Step, moment: Moment, last: Result, { guard }: Round): Result {
  const base = moment === last.moment ? last.root : (moment.node() ?? next);
  const isShown = (path: Path): boolean => moment.follows(path) && moment !== last.moment;
  const root = writes.reduce((shown, { path, node, add }) => {
    const own = guard ? nodeAt(next, path) : node;
    if (!findServerValue(own)) return withNode(shown, path, own);
    const known = plainOf(nodeAt(shown, path));
    if (known !== null && (add === undefined ? moment.follows(path) : isShown(path))) return shown;
    return withNode(shown, path, typeof known === 'number' && add !== undefined ? known + add : nodeAt(next, path));
  }, base);
  return { moment, root };
}

/**
 * Whether the rules may have refused a write only because it was made for a record that has changed since. A rule that
 * allows steps of 1 refuses a number worked out from an old one, and one that demands a field refuses to revive a record.
 */
function wasOutdated({ step, error }: Failure, { guard }: Round, start: Moment, now: Moment): boolean {
  if (!isDenial(error)) return false;
  if (!guard) return now.absences > start.absences && now.node() === null;
  return hashOf(nodeAt(step.before, guard)) !== hashOf(nodeAt(now.node(), guard));
}

function fail(step: Step, error: unknown, { guard }: Round): void {
  const { queued } = step;
  if (!isDenial(error) || !guard || step.vacancy?.length === 0) return queued.member.reject(error);
  // The rules may allow new children of a list, and not the list.
  const onlyAppends = queued.patch.changes.every(({ list }) => !list || list.kind === 'append');
  if (step.rewritesList && onlyAppends && !queued.isConditional && !queued.addsChildren)
    return queued.addChildrenOnly();
  // They may have refused only what the guard sent along.
  if (!needsGuard(step)) return guardsOnlyItsWrite(step, guard) ? queued.member.reject(error) : queued.dropGuard();
  const reason = queued.isConditional
    ? `A "where" writes all of ${queued.guarded} again. Without it, only the patched fields need a grant`
    : `An array operator writes all of ${queued.guarded} again. An append() of one value and nothing else does not`;
  const isPlain = !step.rewritesList && guardsOnlyItsWrite(step, guard);
  queued.member.reject(isPlain ? error : explainDenial(error, reason));
}
