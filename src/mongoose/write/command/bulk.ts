import { Fault } from '../../../base/fault.js';
import type { Fields } from '../../../base/values.js';
import type { Declined } from '../../../driver/writes.js';
import type { Criteria } from '../../../query/criteria.js';
import type { Identity } from '../../../query/dialect.js';
import { divertQuery, type Commands } from '../../connection/document-internals.js';
import { driverErrorOf, lacksShardKey } from '../../connection/faults.js';
import { allOf } from '../../model/filters.js';
import { entryOf } from '../../model/ids.js';
import { modelQuery } from '../../model/model-filter.js';
import { effectiveFilter } from '../../read/find.js';
import { DELETES, UPDATES } from '../guard/guarded-write.js';
import { checkStaysInScope } from '../guard/in-scope.js';
import { loadingOf, runsHooks, type Job } from '../route.js';
import type { PatchCommand } from './patch-command.js';
import { isLeftToSave } from './single.js';
import { buildUpdate } from './update-query.js';

/** Patches the matches in one command. Gives those that it had to leave alone. */
export async function updateMany(
  job: Job,
  criteria: Criteria,
  command: PatchCommand,
  onWritten: (count: number) => void,
): Promise<Identity[] | Declined> {
  const { store, isInTransaction, call } = job;
  // What the `find` hooks ask of a record must still hold when it is written.
  const filter = loadingOf(store).byFind
    ? await store.remote.read(call, (options) =>
        effectiveFilter(store, { ...criteria, isForWrite: true }, { ...options, isPrimary: true }),
      )
    : store.filterOf(criteria);
  const send = (): Promise<Identity[] | Declined> => sendUpdateMany(job, criteria, filter, command, onWritten);
  // The matches that the command leaves alone, such as those with `null` for a number.
  const listMisfits = (limit: number): Promise<Identity[]> =>
    listMatches(job, allOf([filter, { $nor: [allOf(command.guards)] }]), limit);
  if (!command.hasGuards) return send();
  if (command.isChoosy || isInTransaction) return (await listMisfits(1)).length === 0 ? send() : 'declined';
  // Misfits are rare, so the question whether there are any travels beside the write.
  const [sending, asking] = [send(), listMisfits(1)];
  await Promise.allSettled([sending, asking]);
  return (await sending) !== 'declined' && (await asking).length > 0 ? listMisfits(0) : sending;
}

async function sendUpdateMany(
  job: Job,
  criteria: Criteria,
  whole: Fields,
  { update, guards, needsValidation }: PatchCommand,
  onWritten: (count: number) => void,
): Promise<Identity[] | Declined> {
  const { store, route, call } = job;
  const options = { runValidators: needsValidation || route.query !== undefined };
  try {
    const result = await store.remote.writeCommand(call, async (writing) => {
      const build = (filter: Fields): PromiseLike<unknown> =>
        buildUpdate(job, 'updateMany', { model: store.model, filter, update, options }, writing);
      return await confine(job, modelQuery(store, criteria, build, allOf(guards)), allOf([whole, ...guards]));
    });
    onWritten((result as { matchedCount?: number } | undefined)?.matchedCount ?? 0);
    return [];
  } catch (error) {
    if (isLeftToSave(job, error)) return 'declined';
    throw perhapsMidway(error);
  }
}

/** The server stops at the first document that it refuses, and does not say how many came before it. */
function perhapsMidway(error: unknown): unknown {
  const isRefusal =
    error instanceof Fault && (/^(conflict|invalid)$/.test(error.code) || lacksShardKey(error)) && driverErrorOf(error);
  return isRefusal ? new Fault(error.code, error.message, { ...error.details, outcomeUnknown: true }) : error;
}

/** The documents that match now, with no hook asked. A limit of 0 is none. */
export function listMatches({ store: { remote }, call }: Job, filter: Fields, limit: number): Promise<Identity[]> {
  return remote.read(call, async (options) => {
    const reading = { ...remote.optionsOf({ ...options, isPrimary: true }), projection: { _id: 1 }, limit };
    return (await remote.collection.find(filter, reading).toArray()).map(entryOf);
  });
}

/** Gives the count, if the model tells it. One that replaces the method may give anything, such as the result of an update. */
export async function deleteMany(job: Job, criteria: Criteria): Promise<number | undefined> {
  const { store, call } = job;
  const deleting = store.remote.writeCommand(call, async (options) => {
    const query = modelQuery(store, criteria, (filter) => store.model.deleteMany(filter, options));
    return await confine(job, query, store.filterOf(criteria));
  });
  const result = await deleting.catch((error: unknown) => {
    throw perhapsMidway(error);
  });
  const { deletedCount, matchedCount } = (result ?? {}) as { deletedCount?: number; matchedCount?: number };
  return deletedCount ?? matchedCount;
}

/** Keeps a query within `filter`, also if a hook throws away the conditions that it was given. */
function confine<Built extends object>(job: Job, query: Built, filter: Fields): Built {
  if (!runsHooks(job) || !(query instanceof job.store.model.base.Query)) return query;
  divertQuery(query, (real) => {
    const confined = [...UPDATES, ...DELETES].map((name): [string, Commands[string]] => [
      name,
      async (theirs = {}, ...rest) => {
        if (UPDATES.includes(name)) checkStaysInScope(job, rest[0] ?? {});
        return (real[name] as Commands[string]).call(real, allOf([theirs, filter]), ...rest);
      },
    ]);
    return Object.fromEntries(confined);
  });
  return query;
}
