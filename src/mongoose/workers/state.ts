// All consumers share one collection of `{ _id, text }`, which needs no index but that of `_id`. A head has its address
// for an id, a page `<address>/<epoch>/p/<key>`, and a row `<address>/<epoch>/r/<id>`.
import type { mongo } from 'mongoose';
import type { Call } from '../../async/call.js';
import { isRecoverableConflict } from '../../driver/writes.js';
import type { RowWrite, StateStore, Stored, Tables } from '../../driver/workers.js';
import { serverLimit, type Remote } from '../connection/remote.js';
import { WHOLE_REPLY } from '../read/document-cursor.js';

interface Text {
  readonly _id: string;
  readonly text: string;
}

type Operation = mongo.AnyBulkWriteOperation<Text>;

const COLLECTION = 'liverepo.consumers';
const IDS_PER_READ = 4000;

export class MongoState implements StateStore {
  constructor(
    private readonly remote: Remote,
    private readonly address: string,
  ) {}

  async readHead(call: Call): Promise<string | undefined> {
    return (await read(this.remote, { _id: this.address }, call))[0]?.text;
  }

  async swapHead(old: string | undefined, next: string | undefined, call: Call): Promise<boolean> {
    const filter = { _id: this.address, text: old };
    const operation: Operation =
      next === undefined
        ? { deleteOne: { filter } }
        : old === undefined
          ? { insertOne: { document: { _id: this.address, text: next } } }
          : { replaceOne: { filter, replacement: { text: next } } };
    const result = await write(this.remote, [operation], call).catch(unlessDuplicate);
    return result !== undefined && result.insertedCount + result.matchedCount + result.deletedCount > 0;
  }

  tablesOf(epoch: string): Tables {
    return new MongoTables(this.remote, `${this.address}/${epoch}`);
  }

  async erase(epoch: string | undefined, call: Call): Promise<void> {
    const filter = { _id: below(epoch === undefined ? this.address : `${this.address}/${epoch}`) };
    await write(this.remote, [{ deleteMany: { filter } }], call);
  }
}

class MongoTables implements Tables {
  readonly #pages: string;
  readonly #rows: string;

  constructor(
    private readonly remote: Remote,
    prefix: string,
  ) {
    [this.#pages, this.#rows] = [`${prefix}/p/`, `${prefix}/r/`];
  }

  async rows(ids: readonly string[], call: Call): Promise<ReadonlyMap<string, string>> {
    const found = await read(this.remote, { _id: { $in: ids.map((id) => this.#rows + id) } }, call);
    return new Map(found.map(({ _id, text }) => [_id.slice(this.#rows.length), text]));
  }

  async idsAfter(last: string | undefined, call: Call): Promise<string[]> {
    const rest = { ...below(this.#rows.slice(0, -1)), ...(last !== undefined && { $gt: this.#rows + last }) };
    const options = { sort: { _id: 1 }, limit: IDS_PER_READ, projection: { _id: 1 } } as const;
    return (await read(this.remote, { _id: rest }, call, options)).map(({ _id }) => _id.slice(this.#rows.length));
  }

  async pages(end: string, call: Call): Promise<Stored[]> {
    const found = await read(this.remote, { _id: { $gte: this.#pages, $lt: this.#pages + end } }, call);
    return found.map(({ _id, text }) => [_id.slice(this.#pages.length), text]);
  }

  async write(
    pages: readonly Stored[],
    rows: readonly RowWrite[],
    obsolete: readonly string[],
    call: Call,
  ): Promise<void> {
    const gone = [
      ...rows.filter(({ text }) => text === undefined).map(({ id }) => this.#rows + id),
      ...obsolete.map((key) => this.#pages + key),
    ];
    // An insert costs a fraction of an upsert. The driver makes one command of each run of one kind.
    const send = (mayInsert: boolean): Promise<unknown> => {
      const [inserts, upserts]: [Operation[], Operation[]] = [[], []];
      const put = (_id: string, text: string, isNew: boolean): number =>
        isNew && mayInsert
          ? inserts.push({ insertOne: { document: { _id, text } } })
          : upserts.push({ replaceOne: { filter: { _id }, replacement: { text }, upsert: true } });
      for (const [key, text] of pages) put(this.#pages + key, text, true);
      for (const { id, text, isNew } of rows) if (text !== undefined) put(this.#rows + id, text, isNew);
      const deletes: Operation[] = gone.length > 0 ? [{ deleteMany: { filter: { _id: { $in: gone } } } }] : [];
      return write(this.remote, [...inserts, ...upserts, ...deletes], call);
    };
    if (!(await send(true).catch(unlessDuplicate))) await send(false);
  }
}

/** The ids that start with this and a slash. */
function below(prefix: string): { $gte: string; $lt: string } {
  return { $gte: `${prefix}/`, $lt: `${prefix}0` };
}

function read(remote: Remote, filter: mongo.Filter<Text>, call: Call, shape?: mongo.FindOptions): Promise<Text[]> {
  return remote.read(call, ({ maxTimeMS }) => {
    const options = { readPreference: 'primary', readConcern: { level: 'local' }, batchSize: WHOLE_REPLY } as const;
    return collectionOf(remote)
      .find(filter, { ...options, ...shape, maxTimeMS })
      .toArray();
  });
}

function write(remote: Remote, operations: Operation[], call: Call): Promise<mongo.BulkWriteResult> {
  return remote.write(call, () =>
    collectionOf(remote).bulkWrite(operations, {
      writeConcern: { w: 'majority' },
      maxTimeMS: serverLimit(call.remaining),
    }),
  );
}

function collectionOf({ link }: Remote): mongo.Collection<Text> {
  return link.db.collection<Text>(COLLECTION);
}

function unlessDuplicate(error: unknown): undefined {
  if (!isRecoverableConflict(error, false)) throw error;
}
