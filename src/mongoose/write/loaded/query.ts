import { rejected, withoutValue } from '../../../base/fault.js';
import { childOf, sameValue, startsWithPath, valueAt, type Fields, type Path } from '../../../base/values.js';
import { warnOnce } from '../../../base/warnings.js';
import type { Attempt } from '../../../driver/writes.js';
import type { View } from '../../../query/criteria.js';
import type { Change } from '../../../records/changes.js';
import { edited } from '../../../records/edits.js';
import { countOwnSetters, heldAt, objectionTo } from '../../connection/document-internals.js';
import { kindKeyOf, type Place } from '../../model/layout.js';
import { modelFilter } from '../../model/model-filter.js';
import { keepStoredForms } from '../../model/stored-forms.js';
import { checkInvalidated, virtualAt } from '../../model/virtuals.js';
import { withKeys } from '../../read/find.js';
import { operationOf } from '../command/patch-command.js';
import { sendUpdate } from '../command/update-query.js';
import { dependenciesOf } from '../guard/dependencies.js';
import { GuardedWrite } from '../guard/guarded-write.js';
import { outermost } from '../guard/unchanged.js';
import { loadingOf, type Job } from '../route.js';
import { KeptValues } from './kept-values.js';
import type { OpenRecord } from './open-record.js';
import { revise, type Revision } from './revision.js';
import { resultOf } from './save.js';
import { checkSameKind } from './refusals.js';

const AS_STORED = { depopulate: true, flattenMaps: true, getters: false, virtuals: false, transform: false };

/** Sends a change to a loaded record as an update query, whose hooks may keep it from the record. */
export async function queryRevision(job: Job, record: OpenRecord, revision: Revision, view: View): Promise<Attempt> {
  const { call } = job;
  const { store, stored, found, model } = record;
  const kept = new KeptValues(record, job.hidden);
  const { update, containers } = new HandWrittenUpdate(record, revision, kept);
  const untouched = new Set<string>();
  const guard = new GuardedWrite(job, {
    key: stored._id,
    conditions: found.conditions,
    basis: { stored, pathsFor: (sent) => dependenciesOf(record, revision, sent, new Set(), call) },
    amend(sent) {
      kept.restore(sent.$set as Fields | undefined);
      for (const each of untouched)
        if (childOf(sent.$set, each) !== undefined) (sent.$set as Fields)[each] = containers[each];
    },
    image: { state: 'after', view },
    failsOnMiss: true,
  });
  function afterHooks(hooked: Fields): void {
    for (const each of Object.keys(containers))
      if (sameValue(childOf(hooked.$set, each), childOf(update.$set, each))) untouched.add(each);
    kept.putBack(hooked.$set);
  }
  const filter = modelFilter(store, withKeys([stored._id]));
  const request = { model, filter, update, options: { runValidators: true }, afterHooks };
  try {
    if (Object.keys(update).length > 0) await sendUpdate(job, request, guard);
  } catch (error) {
    if (guard.outcome === 'written' || guard.outcome === 'unsent') throw error;
  }
  if (guard.outcome === 'refused') return 'no-match';
  return guard.outcome === 'overtaken' ? 'overtaken' : resultOf(job, record, guard, view);
}

/** The update as it would be written by hand. */
class HandWrittenUpdate {
  readonly update: Record<string, Fields> = {};
  /**
   * Casting an array or an object would run setters on its old values, and drop its hidden fields. So here is each as
   * the edited document holds it, to be sent in its place.
   */
  readonly containers: Fields = {};
  readonly #after: unknown;

  constructor(
    private readonly record: OpenRecord,
    private readonly revision: Revision,
    private readonly kept: KeptValues,
  ) {
    const { kind, before, edits, changes } = revision;
    this.#after = edited(before, edits);
    revise(record, revision);
    const named = (kind === 'patch' ? changes : edits).map(({ path }) => fieldOf(record, path, kind === 'patch'));
    const paths = outermost(named.filter((path) => !virtualAt(record.model.schema, path)));
    for (const path of paths) this.#add(path, record.placeAt(path));
    if (!edits.some(({ path }) => virtualAt(record.model.schema, path))) return;
    checkInvalidated(record.document);
    this.#addAssigned(paths.filter((path) => childOf(this.update.$unset, path.join('.')) === undefined));
  }

  /** A query would drop a virtual, so it gets the fields that the setter has assigned to. */
  #addAssigned(others: readonly Path[]): void {
    const assigned = outermost(
      this.record.document.directModifiedPaths().map((name) => fieldOf(this.record, name.split('.'))),
    );
    const added = assigned.filter((each) => !others.some((other) => startsWithPath(each, other)));
    if (added.length === 0 && loadingOf(this.record.store).hasSaveHooks) warnOfIdleVirtual(this.record);
    for (const path of added) {
      const value = heldAsStored(this.record, path);
      for (const fields of Object.values(this.update))
        for (const name in fields) if (startsWithPath(name.split('.'), path)) delete fields[name];
      if (value === undefined) this.#put('$unset', path, 1);
      else this.#set(path, value, value);
    }
  }

  #add(path: Path, place: Place): void {
    const { record, revision } = this;
    const change = revision.changes.find((each) => sameValue(each.path, path));
    const isSum = change?.add !== undefined;
    const [value, seen, old] = [this.#after, revision.before, record.stored].map((each) => valueAt(each, path));
    // A query would drop it, even for a document of no kind.
    checkSameKind(record, path, value, seen);
    if (change && (isSum || change.list)) {
      checkOutcome(record, path, place);
      if (value === undefined || this.#addOperator(change, place)) return;
    }
    if (value === undefined) return this.#put('$unset', path, 1);
    // A value that equals the stored one is not new, and must not go through a setter again.
    if (!isSum && countOwnSetters(place.type) > 0 && sameValue(value, seen)) return;
    const isCastAgain = (place.kind !== 'mixed' || place.isUnion) && (place.kind !== 'leaf' || isSum);
    this.#set(path, keepStoredForms(place, value, old), isCastAgain ? heldAsStored(record, path) : undefined);
  }

  #set(path: Path, value: unknown, held: unknown): void {
    this.#put('$set', path, this.kept.takeOut(path, value, held ?? value));
    if (held !== undefined) this.containers[path.join('.')] = held;
  }

  /** The server's operators work on what is stored, which may differ from what was read, as a default does. */
  #addOperator({ path, add, list }: Change, { kind, inner }: Place): boolean {
    const { record, revision } = this;
    const [value, seen, old] = [this.#after, revision.before, record.stored].map((each) => valueAt(each, path));
    if (old === undefined || old === null || !sameValue(old, seen ?? old)) return false;
    // A Standard Schema may have made another value of the sum, or of the array.
    const fits = list
      ? revision.kind === 'patch' && kind === 'array' && inner?.kind === 'leaf'
      : add !== undefined && value === Number(old) + add;
    if (!fits) return false;
    const [operator, operand] = list ? operationOf(list) : ['$inc', add];
    this.#put(operator, path, operand);
    return true;
  }

  #put(operator: string, path: Path, operand: unknown): void {
    (this.update[operator] ??= {})[path.join('.')] = operand;
  }
}

/**
 * Hooks look for whole fields of the schema, and not for paths inside a `Mixed` value or an array, unless the caller has
 * written such a path. Mongoose drops a path into a union or an embedded discriminator, whose type it cannot tell.
 */
function fieldOf(record: OpenRecord, path: Path, isCallers = false): Path {
  const end = record
    .placesAlong(path)
    .findIndex(
      ({ kind, isUnion, layout }) =>
        isUnion === true || kindKeyOf(layout) !== undefined || (!isCallers && /^(mixed|array)$/.test(kind)),
    );
  return end < 0 ? path : path.slice(0, end + 1);
}

function warnOfIdleVirtual({ store }: OpenRecord): void {
  const problem =
    'the setter of a virtual has changed no field, and a query runs no save hook that would finish its work';
  warnOnce('LIVEREPO_HOOKS_SKIPPED', `${store.model.modelName} (virtuals)`, `${problem}. Set updates: 'save' for that`);
}

function heldAsStored({ document, hidden }: OpenRecord, path: Path): unknown {
  const value = valueAt(document.toObject({ ...AS_STORED, minimize: false }), path);
  return hidden.restore(document, path, value);
}

/** Mongoose's update validators see neither a sum nor the array that comes of a `$push`. */
function checkOutcome({ document }: OpenRecord, path: Path, { type }: Place): void {
  const value = heldAt(document, path);
  const uncastable = document.errors?.[path.join('.') as never] as Error | undefined;
  const objection = uncastable ?? (type && value !== undefined && objectionTo(type, value, document));
  if (!objection) return;
  const issue = { path: path.join('.'), message: withoutValue(objection.message, value) };
  throw rejected('the model', [issue], objection);
}
