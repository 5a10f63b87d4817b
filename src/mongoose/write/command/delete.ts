import type { Call } from '../../../async/call.js';
import { untilDecided } from '../../../driver/retry.js';
import type { BulkWrite, RETRY, TakeTarget, Target } from '../../../driver/writes.js';
import { ALWAYS, matching, narrow, type Criteria, type Predicate } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { isReplaced } from '../../model/hooks.js';
import { entryOf, keysOf } from '../../model/ids.js';
import { modelFilter, modelQuery } from '../../model/model-filter.js';
import { withIdentities, withKeys } from '../../read/find.js';
import { confine } from '../guard/guarded-write.js';
import { deleteLoaded } from '../loaded/delete.js';
import { looksUpThroughHooks, needsDocument, runningHooks, warnOfDeleting, type Writer } from '../route.js';
import { writeEach } from '../write-each.js';

type Outcome = Entry | null | typeof RETRY;

const NOTHING = { needs: [] };

export async function remove(writer: Writer, identity: Identity, call: Call): Promise<void> {
  const target = { identity, where: ALWAYS, view: NOTHING };
  warnOfDeleting(writer, false);
  if (isDirect(writer)) await deleteDirectly(writer, target, call);
  else await untilDecided(writer.store.remote.link, call, () => deleteLoaded(writer, target, false, call));
}

export function take(writer: Writer, target: TakeTarget, call: Call): Promise<Outcome> {
  warnOfDeleting(writer, false);
  const needsRecord = target.checkReadable !== undefined || target.view.needs?.length !== 0;
  return needsRecord || !isDirect(writer)
    ? deleteLoaded(writer, target, true, call)
    : deleteDirectly(writer, target, call);
}

/** Gives only the id of the record, or `null` if none matched. */
async function deleteDirectly({ store }: Writer, { identity, where }: Target, call: Call): Promise<Entry | null> {
  for (const criteria of byPreferredKey(identity, where)) {
    const { deletedCount } = await store.remote.writeCommand(call, (_, options) =>
      store.model.deleteOne(modelFilter(store, criteria), options).exec(),
    );
    if (deletedCount > 0) return entryOf({ _id: identity.key });
  }
  return null;
}

/** The schema's own form of an id comes first, since that is the record where two documents share one id. */
function byPreferredKey(identity: Identity, where: Predicate): Criteria[] {
  const [own, ...others] = keysOf(identity);
  return [[own], others].filter((keys) => keys.length > 0).map((keys) => narrow(withKeys(keys), where));
}

/** Deletes the matches of `where`, or those among `identities`. `false` if they have to be listed first. */
export async function removeMany(
  writer: Writer,
  identities: readonly Identity[] | undefined,
  { where, onWritten }: BulkWrite,
  call: Call,
): Promise<boolean> {
  const { store } = writer;
  const { queries } = store.hooks;
  warnOfDeleting(writer, true);
  if (!identities && (!isDirect(writer) || queries.deleteMany.length > 0)) return false;
  if (identities && deletesOneByOne(writer)) {
    const attempt = (identity: Identity): Promise<Outcome> =>
      deleteLoaded(writer, { identity, where, view: NOTHING }, false, call);
    await writeEach(store, identities, attempt, onWritten, call);
    return true;
  }
  const criteria = identities ? narrow(withIdentities(identities), where) : matching(where);
  const result = await store.remote.writeCommand(call, (_, options) =>
    runningHooks(queries.deleteMany.length > 0, () => {
      const query = modelQuery(store, criteria, (filter) => store.model.deleteMany(filter, options));
      return confine(store, query, store.filterOf(criteria));
    }),
  );
  // A model that replaces the method may give anything, such as the result of an update.
  const { deletedCount, matchedCount } = (result ?? {}) as { deletedCount?: number; matchedCount?: number };
  onWritten(deletedCount ?? matchedCount ?? identities?.length ?? 0);
  return true;
}

/** Whether `Model.deleteMany` would go past code of the user's that a delete of one record runs. */
function deletesOneByOne(writer: Writer): boolean {
  const { model, hooks } = writer.store;
  if (needsDocument(writer) || hooks.onFindOneAlone) return true;
  if (isReplaced(model, 'deleteOne') && !isReplaced(model, 'deleteMany')) return true;
  return hooks.queries.deleteOne.length > 0 && hooks.queries.deleteMany.length === 0;
}

/** Whether no code of the user's has a say in a delete. */
function isDirect(writer: Writer): boolean {
  const { store } = writer;
  return !needsDocument(writer) && !looksUpThroughHooks(store) && store.hooks.queries.deleteOne.length === 0;
}
