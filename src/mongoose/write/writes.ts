import type { Call } from '../../async/call.js';
import type { Claim, Turn } from '../../async/lines.js';
import { Fault, idInUse, inRecord } from '../../base/fault.js';
import { sameValue, type Awaitable } from '../../base/values.js';
import { conditionOf, untilDecided } from '../../driver/writes.js';
import type {
  Attempt,
  BatchableWrite,
  BatchWrite,
  BulkStep,
  BulkWrite,
  Declined,
  GroupMember,
  NewRecord,
  Outcome,
  PatchWrite,
  Upserts,
  Write,
  Writes,
} from '../../driver/writes.js';
import { ALWAYS, matching, narrow, type Criteria, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { areAlike, type Change } from '../../records/changes.js';
import { notUnique } from '../connection/faults.js';
import { defaultOf } from '../connection/schema-internals.js';
import type { Connection } from '../connection/sdk.js';
import { atomically, inLine, isInTransaction, joinerOf } from '../connection/transaction.js';
import { keysOf } from '../model/ids.js';
import { withIdentities } from '../read/find.js';
import { namesKey } from '../read/one-shard.js';
import { aimBulk } from './command/bulk-aim.js';
import { deleteMany, updateMany } from './command/bulk.js';
import { PatchCommand } from './command/patch-command.js';
import { deleteByCommand, mergeByUpsert, patchByCommand } from './command/single.js';
import { isSummable, writeSum } from './command/sum.js';
import { firstTaken } from './guard/free-ids.js';
import { storedChanges, storedFields, storedWrite, withTimes } from './input.js';
import { inUsersTerms, jobOf, placementOf } from './job.js';
import { changeLoaded } from './loaded/change.js';
import { upsertNew } from './loaded/create-by-query.js';
import { createMany, insert } from './loaded/create.js';
import { deleteLoaded } from './loaded/delete.js';
import { runsHooks, warnOfSkipped, type Job, type Writer } from './route.js';
import { MongoUpserts } from './upserts.js';

export class MongoWrites implements Writes {
  readonly upserts: Upserts;

  constructor(private readonly writer: Writer) {
    this.upserts = new MongoUpserts(writer);
  }

  get database(): unknown {
    return this.#connection.getClient() ?? this.#connection;
  }

  get isInTransaction(): boolean {
    return isInTransaction(this.#connection);
  }

  joinerOf(session: unknown, call: Call): ReturnType<typeof joinerOf> {
    return joinerOf(this.#connection, session, call);
  }

  placeOf({ id, key }: Identity): string {
    const { remote, model } = this.writer.store;
    return `${remote.link.name}/${model.collection.name}/${typeof key === 'string' ? key : id}`;
  }

  inTurn<T>(claim: Claim, work: (turn: Turn) => Awaitable<T>): Promise<T> {
    // The other repositories of a batch may have hooks.
    return inLine(this.#connection, claim, runsHooks(this.writer) || claim.places.length > 1, work);
  }

  create(record: NewRecord, call: Call, view: View): Promise<Entry> {
    const { store } = this.writer;
    const { data, identity, scope, upserted } = record;
    return inUsersTerms(this.writer, data, async () => {
      const fields = await withTimes(store, storedFields(store, data), call);
      const placement = await placementOf(this.writer, call, !record.isIdNew);
      const job = jobOf(this.writer, { kind: 'create', isUpsert: upserted !== undefined }, call, placement, scope);
      warnOfSkipped(job);
      if (job.route.checksIds && (await firstTaken(job, [record]))) throw notUnique(['id']);
      if (!upserted || !job.route.query) return insert(job, fields, identity);
      return upsertNew(job, identity, fields, storedChanges(store, upserted), view);
    });
  }

  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    const makesIds = defaultOf(this.writer.store.model.schema.path('_id')) !== undefined;
    const lacksId = !makesIds && records.some(({ identity }) => !identity);
    const scope = records[0]?.scope ?? ALWAYS;
    const hasChosenIds = records.some(({ isIdNew }) => !isIdNew);
    return inUsersTerms(this.writer, records, async () => {
      const request = { kind: 'createMany', lacksId } as const;
      const job = jobOf(this.writer, request, call, await placementOf(this.writer, call, hasChosenIds), scope);
      const taken = await firstTaken(job, records);
      if (!taken) return createMany(job, records, onWritten);
      // As with any duplicate, the records before it are stored.
      if (taken !== records[0]) await createMany(job, records.slice(0, records.indexOf(taken)), onWritten);
      throw notUnique(['id']);
    });
  }

  paceOf(write: Write): 'alone' | 'grouped' {
    if (write.claim || !isSummable(write)) return 'alone';
    const { route } = jobOf(this.writer, {
      kind: write.kind,
      isConditional: conditionOf(write) !== ALWAYS,
      isSummable: true,
    });
    return route.steps[0] === 'sum' ? 'grouped' : 'alone';
  }

  write(write: Write, call: Call): Promise<Outcome> {
    return untilDecided(this.writer.store.remote.link, call, () =>
      inUsersTerms(this.writer, write, () => this.#attempt(write, call)),
    );
  }

  joins(first: PatchWrite, { writes, item }: GroupMember): boolean {
    return (
      (writes as MongoWrites).writer.store === this.writer.store &&
      sameValue([first.view, first.where], [item.view, item.where]) &&
      areAlike(first.changes, item.changes)
    );
  }

  writeGroup(members: readonly GroupMember[]): Promise<void> {
    return writeSum(this.writer.store, members, (write, call) => this.write(write, call));
  }

  stepsOf({ changes }: BulkWrite): readonly BulkStep[] {
    const job = jobOf(
      this.writer,
      changes ? { kind: 'updateMany', command: () => this.#commandOf(changes) } : { kind: 'deleteMany' },
    );
    warnOfSkipped(job);
    return job.route.steps as BulkStep[];
  }

  writeMany(write: BulkWrite, identities: readonly Identity[] | undefined, call: Call): Promise<Identity[] | Declined> {
    const { where, scope, changes, onWritten } = write;
    if (!identities) call.lateness = (timeout) => (call.hasSent ? tooManyForOneCommand(timeout) : undefined);
    const criteriaFor = async (job: Job): Promise<Criteria> => {
      const narrowest = await aimBulk(job, where);
      return identities ? narrow(withIdentities(identities), narrowest) : matching(narrowest);
    };
    return inUsersTerms(this.writer, changes, async () => {
      if (!changes) {
        const job = jobOf(this.writer, { kind: 'deleteMany' }, call, await placementOf(this.writer, call, false));
        onWritten((await deleteMany(job, await criteriaFor(job))) ?? identities?.length ?? 0);
        return [];
      }
      const command = this.#commandOf(changes) as PatchCommand;
      const job = jobOf(
        this.writer,
        { kind: 'updateMany', command: () => command },
        call,
        await placementOf(this.writer, call, true),
        scope,
      );
      // The steps were chosen before the shard key was known.
      if (!job.route.steps.includes('listed')) return 'declined';
      return updateMany(job, await criteriaFor(job), command, onWritten);
    });
  }

  commit(batch: readonly BatchWrite[], call: Call): Promise<void> {
    const applyAll = async (): Promise<void> => {
      const uncommitted = call.uncommitted();
      try {
        for (const { writes, write } of batch) await call.race((writes as MongoWrites).#apply(write, uncommitted));
      } catch (error) {
        // Otherwise a write that waits out an outage would go on waiting after the batch has ended.
        uncommitted.stop(error);
        throw error;
      }
    };
    return atomically(this.#connection, applyAll, call);
  }

  async #apply(write: BatchableWrite, call: Call): Promise<void> {
    try {
      const outcome = await inUsersTerms(this.writer, write, () => this.#attempt(write, call));
      // No other writer can come between inside a transaction.
      if (outcome === 'overtaken')
        throw new Fault('conflict', 'it changed while the batch was writing it. Check the hooks of the model');
      if (outcome === 'no-match' && write.kind !== 'delete') throw idInUse(write.identity.id, true);
    } catch (error) {
      throw inRecord(write.identity.id, error, this.writer.store.model.modelName);
    }
  }

  async #attempt(given: Write, call: Call): Promise<Attempt> {
    const { store } = this.writer;
    const write = storedWrite(store, given);
    const { kind, identity, where, bulk, claim } = write;
    const isPatch = (write.kind === 'update' || write.kind === 'merge') && !write.over && write.changes.length > 0;
    let made: PatchCommand | undefined;
    const command = (): PatchCommand | undefined =>
      (made ??= isPatch && store.identify(identity.id) ? PatchCommand.of(store, write.changes) : undefined);
    const placement = await placementOf(this.writer, call, kind === 'merge');
    const namesShardKey = namesKey(store, placement.shardKey, where);
    const hasOtherForms = keysOf(identity).length > 1;
    const [isConditional, isScoped] = [conditionOf(write) !== ALWAYS, write.scope !== ALWAYS];
    const isUpsert = write.kind === 'update' && write.onCreate !== undefined;
    const [isClaimed, isDelete] = [claim !== undefined, kind === 'delete' || kind === 'take'];
    const request = { kind, bulk, isConditional, isScoped, isClaimed, isUpsert, namesShardKey, hasOtherForms, command };
    // A soft delete may take a record out of its scope. It keeps a lease, or a job that still matched would run at once.
    const unleased = jobOf(this.writer, request, call, placement, isDelete ? ALWAYS : write.scope);
    const job = claim ? { ...unleased, lease: { claim, isReleased: !isDelete } } : unleased;
    if (kind !== 'set') warnOfSkipped(job);
    const { steps } = job.route;
    let outcome: Outcome | Declined = 'declined';
    if (!('data' in write || 'changes' in write)) {
      if (steps.includes('command')) outcome = await deleteByCommand(job, write);
      return outcome === 'declined' ? deleteLoaded(job, write) : outcome;
    }
    if (steps.includes('upsert')) outcome = await mergeByUpsert(job, write as PatchWrite, command() as PatchCommand);
    if (steps.includes('command') && outcome === 'declined')
      outcome = await patchByCommand(job, write, command() as PatchCommand);
    return outcome === 'declined' ? changeLoaded(job, write) : outcome;
  }

  get #connection(): Connection {
    return this.writer.store.model.db;
  }

  #commandOf(changes: readonly Change[]): PatchCommand | undefined {
    const { store } = this.writer;
    return changes.length > 0 ? PatchCommand.of(store, storedChanges(store, changes)) : undefined;
  }
}

function tooManyForOneCommand(timeout: number): Fault {
  const wayOut = 'Pass "onProgress" to write them in steps of 1,000, or raise "timeout"';
  return new Fault('timeout', `the one command for all matches did not finish within ${timeout} ms. ${wayOut}`);
}
