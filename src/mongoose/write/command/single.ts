import { childOf, type Fields } from '../../../base/values.js';
import {
  isRecoverableConflict,
  type Declined,
  type Outcome,
  type PatchWrite,
  type Target,
} from '../../../driver/writes.js';
import { ALWAYS, matching, narrow } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { isRefusedLocally } from '../../connection/faults.js';
import type { AnyModel } from '../../connection/sdk.js';
import { allOf } from '../../model/filters.js';
import { entryOf, keysOf } from '../../model/ids.js';
import { modelFilter } from '../../model/model-filter.js';
import { withKeys } from '../../read/find.js';
import { aimed } from '../../read/one-shard.js';
import { GuardedWrite } from '../guard/guarded-write.js';
import { readBack } from '../loaded/look-up.js';
import type { Job } from '../route.js';
import { wouldChange, type PatchCommand } from './patch-command.js';
import { sendUpdate } from './update-query.js';

interface Update extends Pick<PatchCommand, 'update' | 'needsValidation'> {
  /** The discriminator that a new document is to belong to. */
  readonly model?: AnyModel;
  /** May refuse an upsert as it is about to be sent. */
  readonly check?: ((update: Fields, filter: Fields) => void) | undefined;
}

export async function patchByCommand(job: Job, write: Target, command: PatchCommand): Promise<Entry | Declined> {
  const { store, route } = job;
  const { identity, where, view } = write;
  const needed = route.query ? {} : wouldChange(store, command.changes);
  const conditions = allOf([store.filterOf(matching(aimed(store, route.shardKey, where))), ...command.guards, needed]);
  const guard = new GuardedWrite(job, { key: identity.key, conditions, image: { state: 'after', view } });
  await sendCommand(job, identity, command, guard);
  if (guard.outcome !== 'written') return 'declined';
  return guard.image ? entryOf(guard.image) : readBack(job, entryOf({ _id: identity.key }), view);
}

/**
 * The schema's own form of an id comes first, since that is the record where two documents share one id. Where a
 * look-up is to follow a miss, the other forms are left to that.
 */
export async function deleteByCommand({ store, route, call }: Job, target: Target): Promise<Outcome | Declined> {
  const [own, ...others] = keysOf(target.identity);
  const isLastStep = route.steps.at(-1) === 'command';
  const where = isLastStep ? target.where : aimed(store, route.shardKey, target.where);
  for (const keys of others.length > 0 && isLastStep ? [[own], others] : [[own]]) {
    const { deletedCount } = await store.remote.writeCommand(call, (options) =>
      store.model.deleteOne(modelFilter(store, narrow(withKeys(keys), where)), options).exec(),
    );
    if (deletedCount > 0) return entryOf({ _id: target.identity.key });
  }
  return isLastStep ? 'no-match' : 'declined';
}

/** An upsert whose guard fails on the existing document tries to insert another, which its `_id` prevents. */
export async function mergeByUpsert(job: Job, write: PatchWrite, command: PatchCommand): Promise<Entry | Declined> {
  const { identity, where, onCreate } = write;
  if (onCreate && Object.keys(onCreate).some((name) => command.writes(name))) return 'declined';
  const update = onCreate ? { ...command.update, $setOnInsert: onCreate } : command.update;
  const conditions = allOf([where === ALWAYS ? {} : job.store.filterOf(matching(where)), ...command.guards]);
  try {
    const outcome = await upsert(job, identity, { update, needsValidation: command.needsValidation }, conditions);
    return outcome === 'written' ? entryOf({ _id: identity.key }) : 'declined';
  } catch (error) {
    if (isRecoverableConflict(error, job.isInTransaction)) return 'declined';
    throw error;
  }
}

export async function upsert(
  job: Job,
  identity: Identity,
  command: Update,
  conditions: Fields,
): Promise<GuardedWrite['outcome']> {
  const keys = keysOf(identity);
  function amend(update: Fields, filter: Fields): void {
    if (keys.length > 1) update.$setOnInsert = { ...(update.$setOnInsert as Fields | undefined), _id: identity.key };
    // A hook may set a field of the scope too, and the server refuses an update that names one twice.
    for (const name of Object.keys(command.update.$setOnInsert ?? {}))
      if (childOf(update.$set, name) !== undefined) delete (update.$setOnInsert as Fields | undefined)?.[name];
    command.check?.(update, filter);
  }
  const guard = new GuardedWrite(job, { key: keys.length > 1 ? { $in: keys } : identity.key, conditions, amend });
  await sendCommand(job, identity, command, guard, true);
  return guard.outcome;
}

async function sendCommand(
  job: Job,
  { key }: Identity,
  command: Update,
  guard: GuardedWrite,
  upsert?: true,
): Promise<void> {
  const { store, route } = job;
  const options = { runValidators: command.needsValidation || route.query !== undefined, ...(upsert && { upsert }) };
  try {
    await sendUpdate(
      job,
      { model: command.model ?? store.model, filter: { _id: key }, update: command.update, options },
      guard,
    );
  } catch (error) {
    if (!isLeftToSave(job, error)) throw error;
  }
}

/** Where a command only stands in for `save`, that is to word the refusal: it names the record and the element. */
export function isLeftToSave({ route }: Job, error: unknown): boolean {
  return !route.query && isRefusedLocally(error);
}
