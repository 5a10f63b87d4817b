import { Call } from '../../async/call.js';
import { Fault, shorten, within } from '../../base/fault.js';
import { endOfTick } from '../../base/timers.js';
import type { Fields } from '../../base/values.js';
import { RETRY } from '../../driver/writes.js';
import type {
  BatchWrite,
  BulkPatch,
  BulkWrite,
  Editor,
  NewRecord,
  PatchRequest,
  TakeTarget,
  Target,
  Writes,
} from '../../driver/writes.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { atomically, isInTransaction } from '../connection/transaction.js';
import { patchMany } from './command/bulk.js';
import { remove, removeMany, take } from './command/delete.js';
import { edit, patch } from './command/update.js';
import { storedChanges, storedFields, withTimes } from './input.js';
import { merge, set } from './loaded/change.js';
import { createMany, insert } from './loaded/create.js';
import { isInHook, isPlain, type Writer } from './route.js';

export class MongoWrites implements Writes {
  constructor(private readonly writer: Writer) {}

  get database(): unknown {
    const { db } = this.writer.store.model;
    return db.getClient() ?? db;
  }

  get location(): string {
    const { db, collection } = this.writer.store.model;
    return `${db.name}.${collection.name}`;
  }

  get addsUpIncrements(): boolean {
    return isPlain(this.writer) && !this.writer.store.hooks.judgesEachIncrement;
  }

  get isNested(): boolean {
    return isInHook() || isInTransaction(this.writer.store.model.db);
  }

  create({ identity, data }: NewRecord, call: Call): Promise<Entry> {
    const { store } = this.writer;
    return this.#run(async () =>
      insert(store, await withTimes(store, storedFields(store, data), call), identity, call),
    );
  }

  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    return this.#run(() => createMany(this.writer.store, records, call, onWritten));
  }

  set(identity: Identity, data: Fields, call: Call): Promise<Entry | typeof RETRY> {
    return this.#run(() => set(this.writer, identity, storedFields(this.writer.store, data), call));
  }

  edit(
    target: Target & { readonly changes?: readonly Change[] },
    editor: Editor,
    call: Call,
  ): Promise<Entry | null | typeof RETRY> {
    return this.#run(() => edit(this.writer, target, this.#stored(target.changes ?? []), editor, call));
  }

  patch(request: PatchRequest, call: Call): Promise<Entry | null | typeof RETRY> {
    return this.#run(() => patch(this.writer, request, this.#stored(request.changes), call));
  }

  patchMany(identities: readonly Identity[] | undefined, request: BulkPatch, call: Call): Promise<boolean> {
    return this.#run(() =>
      patchMany(this.writer, identities, { ...request, changes: this.#stored(request.changes) }, call),
    );
  }

  async patchAll(request: BulkPatch, call: Call): Promise<boolean> {
    await this.#prepareOneCommand(call);
    return this.patchMany(undefined, request, call);
  }

  merge({ identity, changes }: Pick<PatchRequest, 'identity' | 'changes'>, call: Call): Promise<void | typeof RETRY> {
    return this.#run(() => merge(this.writer, identity, this.#stored(changes), call));
  }

  delete(identity: Identity, call: Call): Promise<void> {
    return remove(this.writer, identity, call);
  }

  take(target: TakeTarget, call: Call): Promise<Entry | null | typeof RETRY> {
    return take(this.writer, target, call);
  }

  async deleteMany(identities: readonly Identity[], request: BulkWrite, call: Call): Promise<void> {
    await removeMany(this.writer, identities, request, call);
  }

  async deleteAll(request: BulkWrite, call: Call): Promise<boolean> {
    await this.#prepareOneCommand(call);
    return removeMany(this.writer, undefined, request, call);
  }

  commit(batch: readonly BatchWrite[], call: Call): Promise<void> {
    const applyAll = async (): Promise<void> => {
      // Nothing lands before the commit, so these writes leave no doubt if time runs out.
      const uncommitted = new Call(undefined, call.remaining);
      try {
        for (const write of batch) await call.race((write.writes as MongoWrites).#apply(write, uncommitted));
      } catch (error) {
        // Otherwise a write that waits out an outage would go on waiting after the batch has ended.
        uncommitted.stop(error);
        throw error;
      }
    };
    return atomically(this.writer.store.model.db, applyAll, call);
  }

  async #apply({ identity, changes }: BatchWrite, call: Call): Promise<void> {
    const whole = changes.find(({ path }) => path.length === 0);
    try {
      if (whole && whole.value === undefined) return await this.delete(identity, call);
      const outcome = await (whole
        ? this.set(identity, whole.value as Fields, call)
        : this.merge({ identity, changes }, call));
      // No other writer can come between inside a transaction.
      if (outcome === RETRY)
        throw new Fault('conflict', 'it changed while the batch was writing it. Check the hooks of the model');
    } catch (error) {
      throw within(`record "${shorten(identity.id)}" of ${this.writer.store.model.modelName}`, error);
    }
  }

  async #prepareOneCommand(call: Call): Promise<void> {
    call.lateness = (timeout) => (call.hasSent ? tooManyForOneCommand(timeout) : undefined);
    // A transaction sends one command at a time, and this one would overtake an `update` that was called just before.
    if (isInTransaction(this.writer.store.model.db)) await endOfTick();
  }

  #stored(changes: readonly Change[]): Change[] {
    return storedChanges(this.writer.store, changes);
  }

  async #run<T>(write: () => Promise<T>): Promise<T> {
    try {
      return await write();
    } catch (error) {
      throw this.writer.store.alias.inError(error);
    }
  }
}

function tooManyForOneCommand(timeout: number): Fault {
  const wayOut = 'Pass "onProgress" to write them in steps of 1,000, or raise "timeout"';
  return new Fault('timeout', `the one command for all matches did not finish within ${timeout} ms. ${wayOut}`);
}
