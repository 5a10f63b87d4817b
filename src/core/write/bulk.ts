import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { describe, inInput, inRecord, invalid } from '../../base/fault.js';
import { checkFunction, type BulkOptions } from '../../base/options.js';
import { chunks, ignore, type Awaitable } from '../../base/values.js';
import {
  ID_ONLY,
  type BulkWrite,
  type NewRecord,
  type Outcome,
  type Target,
  type UpsertCounts,
} from '../../driver/writes.js';
import { matching, NEVER, type Predicate } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import { checkQueryKeys } from '../../query/parse-query.js';
import { parseDeliberateWhere } from '../../query/parse-where.js';
import type { Change } from '../../records/changes.js';
import type { Collection } from '../collection.js';
import { acceptNew, acceptPatch, needsRecord } from './accept.js';
import { inTurn, send } from './line.js';
import { patchWriteOf } from './patch-write.js';
import { UpsertRun } from './upsert-run.js';

const CHUNK_SIZE = 1000;
const CONCURRENT_WRITES = 32;

/** A write of many records. It goes in steps, each with the default deadline, and knows how far it has come. */
export class Bulk {
  private readonly collection: Collection;
  #written = 0;

  constructor(
    source: Collection,
    private readonly options: BulkOptions | undefined,
    private readonly call: Call,
  ) {
    this.collection = source.settled;
    checkFunction('onProgress', options?.onProgress ?? ignore);
    call.written = 0;
  }

  create(source: unknown): Promise<string[]> {
    return this.#over(source, (records) => this.#create(records));
  }

  upsert(source: unknown, by: unknown): Promise<UpsertCounts> {
    const run = new UpsertRun(this.collection, by, {
      call: this.call,
      step: (work) => this.#step(work),
      writeStep: (work) => this.#writeStep(work),
      advance: (written) => this.#advance(written),
    });
    return this.#over(source, (records) => run.writeAll(records));
  }

  update(query: unknown, patch: unknown): Promise<number> {
    return this.#change(this.#parseWhere(query), acceptPatch(this.collection, patch));
  }

  delete(query: unknown): Promise<number> {
    return this.#change(this.#parseWhere(query), undefined);
  }

  /** Among the writes of a transaction, a bulk write has one turn for all of its steps. Elsewhere it has none. */
  #asOne<T>(work: () => Promise<T>): Promise<T> {
    return this.collection.driver.writes.isInTransaction ? inTurn(this.collection, [], this.call, work) : work();
  }

  #over<T>(source: unknown, work: (records: AsyncIterable<unknown>) => Promise<T>): Promise<T> {
    if (typeof source !== 'object' || source === null || !(Symbol.iterator in source || Symbol.asyncIterator in source))
      throw invalid('records', `must be an array or another iterable, not ${describe(source)}`);
    const start = (): Promise<T> => work(source as AsyncIterable<unknown>);
    // An async source may itself be waiting for a write, and so takes a turn for each step.
    return Symbol.iterator in source ? this.#asOne(start) : start();
  }

  async #create(source: AsyncIterable<unknown>): Promise<string[]> {
    const ids: string[] = [];
    let chunk: NewRecord[] = [];
    const flush = async (): Promise<void> => {
      const { driver } = this.collection;
      ids.push(...(await this.#writeStep((step) => driver.writes.createMany(chunk, step, this.#count))));
      chunk = [];
      this.#advance(0);
    };
    for await (const record of source) {
      this.call.check();
      const index = ids.length + chunk.length;
      try {
        const accepted = acceptNew(this.collection, record, index);
        chunk.push(accepted instanceof Promise ? await accepted : accepted);
      } catch (error) {
        throw inInput(index, error);
      }
      if (chunk.length === CHUNK_SIZE) await flush();
    }
    if (chunk.length > 0) await flush();
    return ids;
  }

  async #change(where: Predicate, changes: readonly Change[] | undefined): Promise<number> {
    if (where === NEVER) return 0;
    const { driver } = this.collection;
    const write: BulkWrite = { where, scope: this.collection.scope.where, changes, onWritten: this.#count };
    await this.#asOne(async () => {
      const steps = changes && needsRecord(this.collection, changes) ? [] : driver.writes.stepsOf(write);
      // A caller who wants progress gets it by chunks, since one command for all matches would report none.
      if (steps.includes('unlisted') && !this.options?.onProgress && (await this.#together(write))) return;
      for (const chunk of chunks(await this.#identify(where), CHUNK_SIZE)) {
        if (steps.includes('pipelined')) await this.#pipelined(write, chunk);
        else if (steps.includes('listed') && (await this.#together(write, chunk))) this.#advance(0);
        else await this.#each(write, chunk, 'match');
      }
    });
    return this.#written;
  }

  /** Tells whether the driver has taken it on. */
  async #together(write: BulkWrite, identities?: readonly Identity[]): Promise<boolean> {
    const misfits = await this.#writeStep((step) => this.collection.driver.writes.writeMany(write, identities, step));
    if (misfits !== 'declined') await this.#each(write, misfits, 'misfit');
    return misfits !== 'declined';
  }

  async #pipelined(write: BulkWrite, identities: readonly Identity[]): Promise<void> {
    await this.#step((step) =>
      pool(identities, Infinity, step, async (identity) => {
        if (await this.#one(write, identity, 'match', step)) this.#count(1);
      }),
    );
    this.#advance(0);
  }

  async #each(write: BulkWrite, identities: readonly Identity[], bulk: Target['bulk']): Promise<void> {
    await pool(identities, CONCURRENT_WRITES, this.call, async (identity) => {
      if (await this.#one(write, identity, bulk)) this.#advance(1);
    });
  }

  /** Tells whether the record still matched. */
  async #one(
    { where, scope, changes }: BulkWrite,
    identity: Identity,
    bulk: Target['bulk'],
    step?: Call,
  ): Promise<boolean> {
    const { collection } = this;
    const target = { identity, where, scope, view: ID_ONLY, bulk };
    const write = (call: Call): Promise<Outcome> =>
      send(collection, changes ? patchWriteOf(collection, target, changes, call) : { kind: 'delete', ...target }, call);
    try {
      return (await (step ? write(step) : this.#step(write))) !== 'no-match';
    } catch (error) {
      throw inRecord(identity.id, error);
    }
  }

  #parseWhere(query: unknown): Predicate {
    const where = parseDeliberateWhere(checkQueryKeys(query, ['where']).where);
    return this.collection.prepare(matching(where)).where;
  }

  /** All matches are known before the first write, so that a write cannot move a record back into the scan's way. */
  async #identify(where: Predicate): Promise<Identity[]> {
    const scan = this.collection.driver.reads.scan({
      ...matching(where),
      needs: [],
      isUnordered: true,
      isForWrite: true,
    });
    const identities: Identity[] = [];
    try {
      for (;;) {
        const batch = await this.#step((step) => scan.next(step));
        if (!batch) return identities;
        for (const { id, key } of batch) identities.push({ id, key });
      }
    } finally {
      await scan.close();
    }
  }

  #step<T>(work: (step: Call) => Awaitable<T>): Promise<T> {
    return this.call.step(this.collection, this.options?.timeout ?? this.collection.timeout, work);
  }

  #writeStep<T>(work: (step: Call) => Promise<T>): Promise<T> {
    return this.#step((step) => inTurn(this.collection, [], step, () => work(step)));
  }

  readonly #count = (written: number): void => {
    this.call.written = this.#written += written;
  };

  #advance(written: number): void {
    this.#count(written);
    this.options?.onProgress?.(this.#written);
  }
}
