import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { describe, Fault, inInput, invalid } from '../../base/fault.js';
import { afterIo } from '../../base/timers.js';
import { ignore, isList, isPlainData, mapDefined, valueAt, type Fields } from '../../base/values.js';
import { ID_ONLY, type NewRecord, type Shortcut, type UpsertCounts } from '../../driver/writes.js';
import { parseField, type Field } from '../../query/criteria.js';
import { describeKind } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import { acceptNew } from './accept.js';
import { acceptUpsert, checkKey, isBlind, sendUpsert, type KeyedUpsert } from './upsert.js';

/** Later chunks are larger, since each costs a round trip. The first is small, since the server is idle until it comes. */
const CHUNK_SIZE = { first: 1000, most: 4000 };
const AT_ONCE = { requests: 32, pipelined: 1000 };
/** A command leaves the process only as the event loop turns. */
const RECORDS_PER_TURN = 100;

/** The bulk write that a run is. */
interface Steps {
  readonly call: Call;
  step<T>(work: (step: Call) => Promise<T>): Promise<T>;
  writeStep<T>(work: (step: Call) => Promise<T>): Promise<T>;
  advance(written: number): void;
}

interface Item {
  /** For when it has to go alone. */
  readonly upsert: () => KeyedUpsert;
  readonly prepared: object | undefined;
}

/**
 * One `upsertMany`. It gets a chunk ready while the server works on the one before, and so holds two at most.
 * It counts a record only once all those before it are written, so that a caller can go on from that count.
 */
export class UpsertRun {
  readonly #by: readonly Field[];
  #shortcut: Shortcut | undefined;
  readonly #counts: UpsertCounts = { created: 0, updated: 0 };

  constructor(
    private readonly collection: Collection,
    by: unknown = ['id'],
    private readonly bulk: Steps,
  ) {
    if (!isList(by) || by.length === 0)
      throw invalid('by', `must be an array with the fields of the key, such as ['sku'], not ${describe(by)}`);
    this.#by = Array.from(by, (name) => parseField(name, 'by'));
  }

  async writeAll(source: AsyncIterable<unknown>): Promise<UpsertCounts> {
    let writing: Promise<void> | undefined;
    try {
      for await (const chunk of this.#chunksOf(source)) {
        await writing;
        (writing = this.#write(chunk)).catch(ignore);
      }
    } finally {
      await writing;
    }
    return this.#counts;
  }

  /** The records before one that is refused are still given. */
  async *#chunksOf(source: AsyncIterable<unknown>): AsyncGenerator<Item[]> {
    const chunk: Item[] = [];
    let index = 0;
    try {
      for await (const record of source) {
        chunk.push(this.#acceptQuickly(record) ?? (await this.bulk.step((step) => this.#accept(record, index, step))));
        if (++index % RECORDS_PER_TURN === 0) await afterIo();
        if (chunk.length === Math.min(Math.max(index - chunk.length, CHUNK_SIZE.first), CHUNK_SIZE.most))
          yield chunk.splice(0);
      }
    } finally {
      if (chunk.length > 0 && !this.bulk.call.stopped) yield chunk;
    }
  }

  async #accept(record: unknown, index: number, step: Call): Promise<Item> {
    let upsert: KeyedUpsert;
    try {
      upsert = this.#upsertOf(record);
    } catch (error) {
      throw inInput(index, error);
    }
    await checkKey(upsert, step);
    const preparing = isBlind(upsert) ? this.collection.driver.writes.upserts?.prepare(upsert, step) : undefined;
    const prepared = await preparing?.catch(unlessInvalid);
    const { driver, scope } = this.collection;
    if (prepared && index === 0) this.#shortcut = await driver.writes.upserts?.shortcutFor(this.#by, scope.where, step);
    return { upsert: () => upsert, prepared };
  }

  #acceptQuickly(record: unknown): Item | undefined {
    this.bulk.call.check();
    if (!this.#shortcut) return undefined;
    try {
      // Only a schema would make this a promise, and there is no shortcut under one.
      const accepted = acceptNew(this.collection, record) as NewRecord;
      const prepared = this.#shortcut(accepted);
      return prepared && { prepared, upsert: () => this.#upsertOf({ ...accepted.data, id: accepted.identity?.id }) };
    } catch (error) {
      return unlessInvalid(error);
    }
  }

  /** The fields of a record are the patch. Where its id is not the key, that is only for a new record. */
  #upsertOf(record: unknown): KeyedUpsert {
    if (!isPlainData(record))
      throw invalid('', `a record must be an object of plain data, not ${describeKind(record)}`);
    const { id, ...patch } = record;
    const key: Fields = {};
    for (const { name, path } of this.#by) {
      const value = (name === 'id' ? id : valueAt(patch, path)) ?? undefined;
      if (value !== undefined) key[name] = value;
      else if (!this.collection.scope.fixes(name))
        throw invalid(name, 'is missing. Give each record its key, or name another in "by"');
    }
    return acceptUpsert(this.collection, key, patch, id === undefined ? undefined : { id }, ID_ONLY);
  }

  /**
   * One command takes the records up to the first that has to go alone. Some are then written one by one, before the
   * next command is tried. Their number doubles for as long as commands take only a few, and so save little.
   */
  async #write(chunk: readonly Item[]): Promise<void> {
    const { upserts } = this.collection.driver.writes;
    const end = this.#done + chunk.length;
    const rest = (): Item[] => chunk.slice(chunk.length - (end - this.#done));
    for (let alone = upserts ? 1 : AT_ONCE.pipelined; this.#done < end; alone *= 2) {
      const [before, firstAlone] = [this.#done, rest().findIndex(({ prepared }) => !prepared)];
      const together = mapDefined(rest().slice(0, firstAlone < 0 ? Infinity : firstAlone), (item) => item.prepared);
      if (upserts && together.length > 0) await this.bulk.writeStep((step) => upserts.many(together, step, this.#add));
      if (this.#done - before >= AT_ONCE.requests) alone = 1;
      if (this.#done < end) await this.#writeEach(rest().slice(0, alone), await this.#concurrency());
    }
  }

  /** Records with one key take turns. But under a collation, only the server knows which keys are the same. */
  async #concurrency(): Promise<number> {
    const { writes, model } = this.collection.driver;
    await this.bulk.step(async (step) => model.learnDialect?.(step));
    return model.dialect.isCollated ? 1 : writes.upserts ? AT_ONCE.requests : AT_ONCE.pipelined;
  }

  async #writeEach(items: readonly Item[], concurrency: number): Promise<void> {
    const first = this.#done;
    const areNew = new Map<number, boolean>();
    await pool(items, concurrency, this.bulk.call, async ({ upsert }, offset) => {
      const writing = this.bulk.step((step) => sendUpsert(upsert(), step));
      const { isNew } = await writing.catch((error: unknown) =>
        Promise.reject(inInput(first + offset, error) as Error),
      );
      areNew.set(first + offset, isNew === true);
      const counts = { created: 0, updated: 0 };
      for (let next = this.#done; areNew.has(next); next++) counts[areNew.get(next) ? 'created' : 'updated']++;
      this.#add(counts);
    });
  }

  get #done(): number {
    return this.#counts.created + this.#counts.updated;
  }

  readonly #add = ({ created, updated }: UpsertCounts): void => {
    this.#counts.created += created;
    this.#counts.updated += updated;
    if (created + updated > 0) this.bulk.advance(created + updated);
  };
}

/** The record then takes the next way, and the last one words the error. */
function unlessInvalid(error: unknown): undefined {
  if (!(error instanceof Fault && error.code === 'invalid')) throw error;
}
