import type { Call } from '../../async/call.js';
import { pool } from '../../async/pool.js';
import type { Collection } from '../collection.js';
import type { BulkPatch, NewRecord } from '../../driver/writes.js';
import { describe, inInput, invalid, within } from '../../base/fault.js';
import { checkFunction, type BulkOptions } from '../../base/options.js';
import { matching, NEVER, type Predicate } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import { checkQueryKeys } from '../../query/parse-query.js';
import { parseDeliberateWhere } from '../../query/parse-where.js';
import { chunks, ignore, type Awaitable } from '../../base/values.js';
import { acceptNew, acceptPatch } from './accept.js';
import { patchInTurn } from './writes.js';

const CHUNK_SIZE = 1000;
const CONCURRENT_UPDATES = 32;

/** A write of many records. It goes in steps, each with the default deadline, and knows how far it has come. */
export class Bulk {
  #written = 0;

  constructor(
    private readonly collection: Collection,
    private readonly options: BulkOptions | undefined,
    private readonly call: Call,
  ) {
    checkFunction('onProgress', options?.onProgress ?? ignore);
    call.written = 0;
  }

  async create(source: Iterable<unknown> | AsyncIterable<unknown>): Promise<string[]> {
    if (
      typeof source !== 'object' ||
      source === null ||
      !(Symbol.iterator in source || Symbol.asyncIterator in source)
    ) {
      throw invalid('records', `must be an array or another iterable, not ${describe(source)}`);
    }
    const ids: string[] = [];
    let chunk: NewRecord[] = [];
    const flush = async (): Promise<void> => {
      const { driver } = this.collection;
      ids.push(...(await this.#step((step) => driver.writes.createMany(chunk, step, this.#count))));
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

  async update(query: unknown, patch: unknown): Promise<number> {
    const where = this.#parseWhere(query);
    const request = { where, changes: acceptPatch(this.collection, patch), onWritten: this.#count };
    const { driver, schema } = this.collection;
    if (!schema && (await this.#atOnce(where, (step) => driver.writes.patchAll?.(request, step)))) return this.#written;
    for (const chunk of chunks(await this.#identify(where), CHUNK_SIZE)) {
      const isPatched = !schema && (await this.#step((step) => driver.writes.patchMany?.(chunk, request, step)));
      if (isPatched) this.#advance(0);
      else await this.#updateEach(chunk, request);
    }
    return this.#written;
  }

  async delete(query: unknown): Promise<number> {
    const where = this.#parseWhere(query);
    const request = { where, onWritten: this.#count };
    const { writes } = this.collection.driver;
    if (await this.#atOnce(where, (step) => writes.deleteAll?.(request, step))) return this.#written;
    for (const chunk of chunks(await this.#identify(where), CHUNK_SIZE)) {
      await this.#step((step) => writes.deleteMany(chunk, request, step));
      this.#advance(0);
    }
    return this.#written;
  }

  /** Tells whether nothing is left to write. One command has no progress to report, so `onProgress` rules it out. */
  async #atOnce(where: Predicate, write: (step: Call) => Promise<boolean> | undefined): Promise<boolean> {
    return where === NEVER || (!this.options?.onProgress && (await this.#step(write)) === true);
  }

  async #updateEach(identities: readonly Identity[], { where, changes }: BulkPatch): Promise<void> {
    await pool(identities, CONCURRENT_UPDATES, this.call, async (identity) => {
      try {
        const target = { identity, where, view: { needs: [] } };
        const { entry } = await this.#step((step) => patchInTurn(this.collection, target, changes, step));
        if (!entry) return;
      } catch (error) {
        throw within(`record "${identity.id}"`, error);
      }
      this.#advance(1);
    });
  }

  #parseWhere(query: unknown): Predicate {
    const where = parseDeliberateWhere(checkQueryKeys(query, ['where']).where);
    return this.collection.driver.model.prepare(matching(where), []).where;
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

  readonly #count = (written: number): void => {
    this.call.written = this.#written += written;
  };

  #advance(written: number): void {
    this.#count(written);
    this.options?.onProgress?.(this.#written);
  }
}
