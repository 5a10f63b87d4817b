import { Call } from '../../async/call.js';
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
  Upsert,
  UpsertCounts,
  Write,
  Writes,
  Written,
} from '../../driver/writes.js';
import { ALWAYS, matching, narrow, type Criteria, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { areAlike, type Change } from '../../records/changes.js';
import { notUnique, tooLarge } from '../connection/faults.js';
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
import { upsertByBulkWrite, upsertByCommand, UpsertCommand, type Operation } from './command/upsert.js';
import { firstTaken } from './guard/free-ids.js';
import { checkUniqueKey } from './guard/unique-key.js';
import { storedChanges, storedFields, storedWrite, withTimes } from './input.js';
import { changeLoaded } from './loaded/change.js';
import { upsertNew } from './loaded/create-by-query.js';
import { createMany, insert } from './loaded/create.js';
import { deleteLoaded } from './loaded/delete.js';
import {
  routeOf,
  runsHooks,
  warnOfSkipped,
  type Job,
  type Placement,
  type Writer,
  type WriteRequest,
} from './route.js';

const LARGEST_DOCUMENT = 16 * 2 ** 20;

export class MongoWrites implements Writes {
  constructor(private readonly writer: Writer) {}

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
    return this.#run(data, async () => {
      const fields = await withTimes(store, storedFields(store, data), call);
      const placement = await this.#placement(call, !record.isIdNew);
      const job = this.#job({ kind: 'create', isUpsert: upserted !== undefined }, call, placement, scope);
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
    return this.#run(records, async () => {
      const job = this.#job(
        { kind: 'createMany', lacksId, isScoped: scope !== ALWAYS },
        call,
        await this.#placement(
          call,
          records.some(({ isIdNew }) => !isIdNew),
        ),
        scope,
      );
      const taken = await firstTaken(job, records);
      if (!taken) return createMany(job, records, onWritten);
      // As with any duplicate, the records before it are stored.
      if (taken !== records[0]) await createMany(job, records.slice(0, records.indexOf(taken)), onWritten);
      throw notUnique(['id']);
    });
  }

  paceOf(write: Write): 'alone' | 'grouped' {
    if (!isSummable(write)) return 'alone';
    const { route } = this.#job({ kind: write.kind, isConditional: conditionOf(write) !== ALWAYS, isSummable: true });
    return route.steps[0] === 'sum' ? 'grouped' : 'alone';
  }

  write(write: Write, call: Call): Promise<Outcome> {
    return untilDecided(this.writer.store.remote.link, call, () => this.#run(write, () => this.#attempt(write, call)));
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

  checkKey({ where }: Upsert, call: Call): Awaitable<void> {
    return checkUniqueKey(this.writer.store, where, call);
  }

  upsert(upsert: Upsert, call: Call): Promise<Written | Declined> {
    return this.#run(upsert, async () => {
      const planned = this.#planUpsert(upsert, call, await this.#placement(call, true));
      return planned ? upsertByCommand(...planned) : 'declined';
    });
  }

  upsertMany(upserts: readonly Upsert[], call: Call, onWritten: (counts: UpsertCounts) => void): Promise<void> {
    return this.#run(upserts, async () => {
      const placement = await this.#placement(call, true);
      const operations: Operation[] = [];
      let first: Job | undefined;
      for (const upsert of upserts) {
        const operation = await this.#bulkOperationOf(upsert, call, placement);
        if (!operation) break;
        first ??= operation[0];
        operations.push(operation[1]);
      }
      if (first) await upsertByBulkWrite(first, operations, onWritten);
    });
  }

  /** `undefined` for one that has to go alone, as it does to get an error that names it. */
  async #bulkOperationOf(upsert: Upsert, call: Call, placement: Placement): Promise<[Job, Operation] | undefined> {
    try {
      if (!upsert.isById) await this.checkKey(upsert, call);
      const [job, command] = this.#planUpsert(upsert, call, placement) ?? [];
      const operation = job && command && !command.patch.needsValidation ? await command.operation(job) : undefined;
      return job && operation?.upsert ? [job, operation] : undefined;
    } catch (error) {
      if (error instanceof Fault && error.code === 'invalid') return undefined;
      throw error;
    }
  }

  #planUpsert(upsert: Upsert, call: Call, placement: Placement): [Job, UpsertCommand] | undefined {
    const { store } = this.writer;
    const command = UpsertCommand.of(store, upsert);
    if (!command) return undefined;
    const namesShardKey = placement.isSharded && namesKey(store, placement.shardKey, upsert.where);
    const job = this.#job({ ...command.request, namesShardKey }, call, placement);
    return job.route.steps.length > 0 ? [job, command] : undefined;
  }

  stepsOf({ changes }: BulkWrite): readonly BulkStep[] {
    const job = this.#job(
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
    return this.#run(changes, async () => {
      if (!changes) {
        const job = this.#job({ kind: 'deleteMany' }, call, await this.#placement(call, false));
        onWritten((await deleteMany(job, await criteriaFor(job))) ?? identities?.length ?? 0);
        return [];
      }
      const command = this.#commandOf(changes) as PatchCommand;
      const job = this.#job(
        { kind: 'updateMany', command: () => command },
        call,
        await this.#placement(call, true),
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
      const outcome = await this.#run(write, () => this.#attempt(write, call));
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
    const { kind, identity, where, bulk } = write;
    const isPatch = (write.kind === 'update' || write.kind === 'merge') && !write.over && write.changes.length > 0;
    let made: PatchCommand | undefined;
    const command = (): PatchCommand | undefined =>
      (made ??= isPatch && store.identify(identity.id) ? PatchCommand.of(store, write.changes) : undefined);
    const placement = await this.#placement(call, kind === 'merge');
    const namesShardKey = namesKey(store, placement.shardKey, where);
    const hasOtherForms = keysOf(identity).length > 1;
    const [isConditional, isScoped] = [conditionOf(write) !== ALWAYS, write.scope !== ALWAYS];
    const request = { kind, bulk, isConditional, isScoped, namesShardKey, hasOtherForms, command };
    // A soft delete may take a record out of its scope.
    const job = this.#job(request, call, placement, kind === 'delete' || kind === 'take' ? ALWAYS : write.scope);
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

  /** `isVital`: a write that relies on an old answer might make a second record with one id, or be refused midway. */
  async #placement(call: Call, isVital: boolean): Promise<Placement> {
    const { store } = this.writer;
    const { link, shards, collation } = store.remote;
    if (!link.isConnected) await link.whenConnected(call);
    const learnt = shards.learn(isVital);
    const sharding = learnt instanceof Promise ? await call.race(learnt) : learnt;
    if (!sharding.needsShardKey) return sharding;
    await store.learnDialect(call);
    return { ...sharding, isCollated: (collation.options?.locale ?? 'simple') !== 'simple' };
  }

  #job(request: WriteRequest, call = new Call(), placement: Placement = {}, scope = ALWAYS): Job {
    const { store, updates, deletes, hidden } = this.writer;
    const situation = { hooks: store.hooks, updates, deletes, isInTransaction: this.isInTransaction, ...placement };
    return Object.assign(situation, { store, hidden, scope, route: routeOf(situation, request), call });
  }

  #commandOf(changes: readonly Change[]): PatchCommand | undefined {
    const { store } = this.writer;
    return changes.length > 0 ? PatchCommand.of(store, storedChanges(store, changes)) : undefined;
  }

  async #run<T>(input: unknown, write: () => Promise<T>): Promise<T> {
    const { alias, model } = this.writer.store;
    try {
      return await write();
    } catch (error) {
      // For binary data that overruns its buffer, BSON throws what a hook might throw too. So the input has to tell.
      const isOverrun =
        error instanceof RangeError && model.base.mongo.BSON.calculateObjectSize({ input }) > LARGEST_DOCUMENT;
      throw isOverrun ? tooLarge(error) : alias.inError(error);
    }
  }
}

function tooManyForOneCommand(timeout: number): Fault {
  const wayOut = 'Pass "onProgress" to write them in steps of 1,000, or raise "timeout"';
  return new Fault('timeout', `the one command for all matches did not finish within ${timeout} ms. ${wayOut}`);
}
