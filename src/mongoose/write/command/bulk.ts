import type { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import type { Fields } from '../../../base/values.js';
import type { BulkPatch } from '../../../driver/writes.js';
import { matching, narrow, type Criteria } from '../../../query/criteria.js';
import type { Identity } from '../../../query/dialect.js';
import { driverErrorOf } from '../../connection/faults.js';
import { isInTransaction } from '../../connection/transaction.js';
import { allOf } from '../../model/filters.js';
import { entryOf } from '../../model/ids.js';
import { modelQuery } from '../../model/model-filter.js';
import type { Store } from '../../model/store.js';
import { withIdentities } from '../../read/find.js';
import { PatchCommand } from './patch-command.js';
import { confine } from '../guard/guarded-write.js';
import { isPlain, looksUpThroughHooks, runningHooks, updateQueryOf, type Writer } from '../route.js';
import { buildUpdate } from './update-query.js';
import { isRefusalByModel, patchLoaded } from './update.js';
import { writeEach } from '../write-each.js';

/** Patches the matches of `where`, or those among `identities`, in one command. `false` if none was written. */
export async function patchMany(
  writer: Writer,
  identities: readonly Identity[] | undefined,
  request: BulkPatch,
  call: Call,
): Promise<boolean> {
  const { store } = writer;
  const { where, changes } = request;
  if (!isPlain(writer) && updateQueryOf(writer, true) !== 'updateMany') return false;
  // Only a list of the matches tells which of them the middleware lets this caller see.
  if (!identities && looksUpThroughHooks(store)) return false;
  const command = PatchCommand.of(store, changes);
  if (!command || command.isBounded || changes.some(({ path }) => isUnique(store, path.join('.')))) return false;
  const criteria = identities ? narrow(withIdentities(identities), where) : matching(where);
  if (command.guards.length === 0) return send(writer, criteria, command, request, call);
  const listMisfits = (limit: number): Promise<Identity[]> => misfitsOf(store, criteria, command, limit, call);
  if (command.isChoosy || isInTransaction(store.model.db))
    return (await listMisfits(1)).length === 0 && send(writer, criteria, command, request, call);
  // Misfits are rare, so the question whether there are any travels beside the write.
  const [sending, asking] = [send(writer, criteria, command, request, call), listMisfits(1)];
  await Promise.allSettled([sending, asking]);
  if (!(await sending)) return false;
  if ((await asking).length > 0) await patchEach(writer, await listMisfits(0), request, call);
  return true;
}

async function send(
  writer: Writer,
  criteria: Criteria,
  { update, guards, needsValidation }: PatchCommand,
  { onWritten }: BulkPatch,
  call: Call,
): Promise<boolean> {
  const { store } = writer;
  const { model, remote, hooks } = store;
  const options = { runValidators: needsValidation || !isPlain(writer) };
  try {
    const result = await remote.writeCommand(call, (_, writing) =>
      runningHooks(hooks.onChange, () => {
        const build = (filter: Fields): PromiseLike<unknown> =>
          buildUpdate(store, { model, name: 'updateMany', filter, update, options }, writing);
        return confine(
          store,
          modelQuery(store, criteria, build, allOf(guards)),
          allOf([store.filterOf(criteria), ...guards]),
        );
      }),
    );
    onWritten((result as { matchedCount?: number } | undefined)?.matchedCount ?? 0);
    return true;
  } catch (error) {
    // Writing the records one by one says which of them is refused.
    if (isPlain(writer) && isRefusalByModel(error)) return false;
    // The server stops at the first document that it refuses, and does not say how many came before it.
    const isRefusal = error instanceof Fault && /^(conflict|invalid)$/.test(error.code) && driverErrorOf(error);
    throw isRefusal ? new Fault(error.code, error.message, { ...error.details, outcomeUnknown: true }) : error;
  }
}

/** The matches that the command leaves alone, such as those with `null` for a number. A limit of 0 is none. */
function misfitsOf(
  store: Store,
  criteria: Criteria,
  { guards }: PatchCommand,
  limit: number,
  call: Call,
): Promise<Identity[]> {
  const { remote } = store;
  const filter = allOf([store.filterOf(criteria), { $nor: [allOf(guards)] }]);
  return remote.read(call, async (options) => {
    const reading = { ...remote.optionsOf({ ...options, isPrimary: true }), projection: { _id: 1 }, limit };
    return (await remote.collection.find(filter, reading).toArray()).map(entryOf);
  });
}

function patchEach(writer: Writer, identities: readonly Identity[], request: BulkPatch, call: Call): Promise<void> {
  const { where, changes, onWritten } = request;
  const attempt = (identity: Identity): Promise<unknown> =>
    patchLoaded(writer, { identity, where, view: { needs: [] } }, changes, call);
  return writeEach(writer.store, identities, attempt, onWritten, call);
}

function isUnique({ model }: Store, name: string): boolean {
  return model.schema.indexes().some(([fields, { unique }]) => unique && Object.hasOwn(fields, name));
}
