import type { Call } from '../../../async/call.js';
import { warnOnce } from '../../../base/warnings.js';
import { RETRY, type TakeTarget } from '../../../driver/writes.js';
import { ID } from '../../../query/criteria.js';
import type { Entry } from '../../../query/dialect.js';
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
import { GuardedWrite } from '../guard/guarded-write.js';
import { HIDDEN, isShapedByHooks, lookUp } from './look-up.js';
import { OpenRecord } from './open-record.js';
import { needsDocument, runningHooks, type Writer } from '../route.js';
import { restoreHidden, throughGuard } from './save.js';

const guardedQueries = new WeakSet<object>();

/** `isContested`: the caller must learn whether it was the one who deleted the record. */
export async function deleteLoaded(
  writer: Writer,
  { identity, where, view, checkReadable }: TakeTarget,
  isContested: boolean,
  call: Call,
): Promise<Entry | null | typeof RETRY> {
  const { store } = writer;
  const found = await lookUp(store, identity, where, call);
  if (!found || found === HIDDEN) return null;
  const record = new OpenRecord(store, found);
  const { stored } = record;
  const shown = isShapedByHooks(store) ? found.shown : undefined;
  await checkReadable?.(shown ?? entryOf(record.hidden.visible()));
  const write = new GuardedWrite(
    store,
    {
      key: stored._id,
      conditions: found.conditions,
      // A soft delete changes fields, so whoever comes second finds them changed.
      basis: {
        stored,
        pathsFor: (update) => dependenciesOf(record, { kind: 'patch', changes: [] }, update, new Set(), call),
      },
      amend: (update) => void (needsDocument(writer) && restoreHidden(record, update)),
      image: view.needs?.length === 0 ? undefined : { state: 'before', view },
      failsOnMiss: true,
    },
    call,
  );
  try {
    await store.remote.write(call, (session, options) => {
      if (!needsDocument(writer)) return runningHooks(true, () => deleteByQuery(record, write, options));
      if (session) record.document.$session(session);
      return throughGuard(record, write, true, () => deleteDocument(writer, record, write, options));
    });
  } catch (error) {
    if (write.outcome === 'written' || write.outcome === 'unsent') throw error;
  }
  if (write.outcome === 'overtaken') return RETRY;
  if (write.outcome === 'refused') return null;
  if (write.outcome === 'unsent' && isContested) warnOfUnguarded(store);
  return shown ?? entryOf(write.image ?? record.hidden.visible());
}

function deleteByQuery(record: OpenRecord, write: GuardedWrite, options: WriteOptions): PromiseLike<unknown> {
  const { store, model, stored } = record;
  return guarded(record, write, model.deleteOne(modelFilter(store, withKeys([stored._id])), options), true);
}

async function deleteDocument(
  { deletes }: Writer,
  record: OpenRecord,
  write: GuardedWrite,
  options: WriteOptions,
): Promise<unknown> {
  const { document, model } = record;
  for (const name of ['deleteOne', 'updateOne'] as const) {
    const method = Reflect.get(document, name) as (...args: unknown[]) => unknown;
    const value = (...args: unknown[]): unknown => guarded(record, write, method.apply(document, args), true);
    Object.defineProperty(document, name, { configurable: true, writable: true, value });
  }
  if (deletes) return await guarded(record, write, deletes(document), false);
  // Mongoose's own `document.deleteOne()` fails on a model whose `deleteOne` gives no query.
  const isStaticOnly =
    isReplaced(model, 'deleteOne') &&
    isAsync(Reflect.get(model, 'deleteOne')) &&
    !('deleteOne' in model.schema.methods);
  return await (isStaticOnly ? deleteByQuery(record, write, options) : document.deleteOne({ ...options }));
}

function isAsync(fn: unknown): boolean {
  return Object.prototype.toString.call(fn) === '[object AsyncFunction]';
}

/** Sends `result` through the guard if it is a query about the record that has not run yet. */
function guarded<T>(record: OpenRecord, write: GuardedWrite, result: T, isOwn: boolean): T {
  const { store, model, stored } = record;
  if (!(result instanceof model.base.Query) || guardedQueries.has(result)) return result;
  const query = result as AnyQuery;
  const isAboutRecord =
    query.model.collection.name === model.collection.name && idOf(query.getFilter()._id) === idOf(stored._id);
  if (!isOwn && !isAboutRecord) return result;
  guardedQueries.add(query);
  divertQuery(query, write.wrap);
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
