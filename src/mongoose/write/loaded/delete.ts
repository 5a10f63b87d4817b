import { warnOnce } from '../../../base/warnings.js';
import type { Attempt, DeleteWrite } from '../../../driver/writes.js';
import { ALWAYS, ID } from '../../../query/criteria.js';
import { divertQuery } from '../../connection/document-internals.js';
import type { WriteOptions } from '../../connection/remote.js';
import { beforeSending, type AnyQuery } from '../../connection/schema-internals.js';
import { idOf } from '../../connection/sdk.js';
import { isReplaced } from '../../model/hooks.js';
import { entryOf } from '../../model/ids.js';
import { modelFilter } from '../../model/model-filter.js';
import type { Store } from '../../model/store.js';
import { withKeys } from '../../read/find.js';
import { dependenciesOf } from '../guard/dependencies.js';
import { GuardedWrite, hasLostClaim } from '../guard/guarded-write.js';
import { loadingOf, type Job, type Writer } from '../route.js';
import { HIDDEN, lookUp } from './look-up.js';
import { OpenRecord } from './open-record.js';
import { restoreHidden, throughGuard } from './save.js';

const guardedQueries = new WeakSet<object>();

export async function deleteLoaded(
  job: Job,
  { kind, identity, where, view, bulk, checkReadable }: DeleteWrite,
): Promise<Attempt> {
  const { store, route, call } = job;
  const needsDocument = route.steps.includes('delete-document');
  const found = await lookUp(store, identity, where, call);
  if (!found || found === HIDDEN || hasLostClaim(job, found.stored)) return 'no-match';
  const record = new OpenRecord(store, found);
  const { stored } = record;
  const shown = loadingOf(store).isShaped ? found.shown : undefined;
  await checkReadable?.(shown ?? entryOf(record.hidden.visible()));
  const guard = new GuardedWrite(job, {
    key: stored._id,
    conditions: found.conditions,
    // A soft delete changes fields, so whoever comes second finds them changed.
    basis: {
      stored,
      pathsFor: (update) => dependenciesOf(record, { kind: 'patch', changes: [] }, update, new Set(), call),
    },
    amend: (update) => void (needsDocument && restoreHidden(record, update)),
    image: view.needs?.length === 0 ? undefined : { state: 'before', view },
    failsOnMiss: true,
  });
  try {
    await store.remote.write(call, (options) => {
      if (!needsDocument) return call.userCode.run(deleteByQuery(record, guard, options));
      if (options.session) record.document.$session(options.session);
      return throughGuard(job, record, guard, () => deleteDocument(job, record, guard, options));
    });
  } catch (error) {
    if (guard.outcome === 'written' || guard.outcome === 'unsent') throw error;
  }
  if (guard.outcome === 'overtaken') return 'overtaken';
  if (guard.outcome === 'refused') return 'no-match';
  const isContested = kind === 'take' || (where !== ALWAYS && !bulk);
  if (guard.outcome === 'unsent' && isContested) warnOfUnguarded(store);
  return shown ?? entryOf(guard.image ?? record.hidden.visible());
}

function deleteByQuery(record: OpenRecord, guard: GuardedWrite, options: WriteOptions): PromiseLike<unknown> {
  const { store, model, stored } = record;
  return guarded(record, guard, model.deleteOne(modelFilter(store, withKeys([stored._id])), options), true);
}

async function deleteDocument(
  { deletes }: Writer,
  record: OpenRecord,
  guard: GuardedWrite,
  options: WriteOptions,
): Promise<unknown> {
  const { document, model } = record;
  for (const name of ['deleteOne', 'updateOne'] as const) {
    const method = Reflect.get(document, name) as (...args: unknown[]) => unknown;
    const value = (...args: unknown[]): unknown => guarded(record, guard, method.apply(document, args), true);
    Object.defineProperty(document, name, { configurable: true, writable: true, value });
  }
  if (deletes) return await guarded(record, guard, deletes(document), false);
  if (isReplaced(model, 'deleteOne') && !('deleteOne' in model.schema.methods)) {
    // `document.deleteOne()` calls the static with no filter, and fails unless that gives a query to add one to.
    const given = deleteByQuery(record, guard, options);
    if (!(given instanceof model.base.Query)) return await given;
  }
  return await document.deleteOne({ ...options });
}

/** Sends `result` through the guard if it is a query about the record that has not run yet. */
function guarded<T>(record: OpenRecord, guard: GuardedWrite, result: T, isOwn: boolean): T {
  const { store, model, stored } = record;
  if (!(result instanceof model.base.Query) || guardedQueries.has(result)) return result;
  const query = result as AnyQuery;
  const isAboutRecord =
    query.model.collection.name === model.collection.name && idOf(query.getFilter()._id) === idOf(stored._id);
  if (!isOwn && !isAboutRecord) return result;
  guardedQueries.add(query);
  divertQuery(query, guard.wrap);
  const session = isOwn ? null : record.document.$session();
  if (session) query.session(session);
  // Mongoose would refuse an id that it cannot cast. The guard puts the stored one in its place.
  if (!store.operands.isOwnForm(ID, stored._id)) beforeSending(query, (filter) => delete filter._id);
  return result;
}

function warnOfUnguarded({ model }: Store): void {
  const wayOut = 'Have "deletes" return the query, or call save(), updateOne() or deleteOne() on the document';
  const problem = 'take() and a delete with "where" cannot guard the way in which this model deletes';
  warnOnce('LIVEREPO_UNGUARDED_DELETE', model.modelName, `${problem}, so two racing callers may both win. ${wayOut}`);
}
