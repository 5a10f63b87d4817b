import type { Call } from '../../async/call.js';
import { isPlainObject, valueAt, type Fields } from '../../base/values.js';
import type { Aggregates, ServerAggregates } from '../../driver/driver.js';
import type { Aggregation, GroupKey } from '../../query/aggregation.js';
import { Calendar } from '../../query/calendar.js';
import type { Cell } from '../../query/cells.js';
import { ID, type Field } from '../../query/criteria.js';
import { storedValue, type Entry } from '../../query/dialect.js';
import { bsonType, idOf } from '../connection/sdk.js';
import { fieldsOfDocument, finished } from '../model/hydration.js';
import type { Store } from '../model/store.js';
import { pipelineOf } from './aggregate-pipeline.js';
import { directOptions, WHOLE_REPLY } from './document-cursor.js';
import { hookedRequest } from './hooked-reads.js';

const NOON = 12 * 3_600_000;

export class MongoAggregates implements Aggregates, ServerAggregates {
  constructor(private readonly store: Store) {}

  /**
   * A hook may drop records or keep fields back, which a pipeline would still see. And a collation would put different
   * texts into one group, named after whichever came first.
   */
  get server(): ServerAggregates | undefined {
    const { hooks, hooksSelect, dialect } = this.store;
    return hooks.afterFind || hooksSelect || dialect.isCollated ? undefined : this;
  }

  readerOf(field: Field): (entry: Entry) => Cell {
    if (field === ID) return ({ id }) => id;
    this.store.operands.checkAggregable(field);
    const [stored, toCell] = [this.store.storedField(field), this.#converterOf(field)];
    if (this.store.hooks.afterFind) return (entry) => toCell(valueAt(leftByHooks(entry), stored.path));
    return (entry) => toCell(storedValue(entry, stored));
  }

  run(aggregation: Aggregation, call: Call): Promise<Cell[][] | undefined> {
    const { store } = this;
    const converters = [
      ...aggregation.keys.map((key) => this.#keyConverterOf(key)),
      ...aggregation.measures.map(({ kind, field }) =>
        this.#converterOf(kind === 'min' || kind === 'max' ? field : undefined),
      ),
    ];
    return store.remote.read(call, async (options) => {
      const { criteria } = aggregation;
      const filter = store.hooks.onFind
        ? (await hookedRequest(store, criteria, options))?.filter
        : store.filterOf(criteria);
      if (!filter) return undefined;
      const settings = { ...directOptions(store.remote, options), batchSize: WHOLE_REPLY, allowDiskUse: true };
      const run = (trusts: boolean): Promise<Fields[]> =>
        store.remote.collection
          .aggregate<Fields>([{ $match: filter }, ...pipelineOf(store, aggregation, trusts)], settings)
          .toArray();
      let rows = await run(true);
      if (rows[0]?.isSuspect) {
        call.check();
        rows = await run(false);
      }
      if (rows[0]?.isOdd) return undefined;
      return rows.map((row) => converters.map((toCell, column) => toCell(row[`c${column}`])));
    });
  }

  /** Where midnight comes twice or not at all, the server may name another moment of the day than a live query does. */
  #keyConverterOf({ field, period }: GroupKey): (value: unknown) => Cell {
    if (!period || period.unit === 'minute' || period.unit === 'hour')
      return this.#converterOf(period ? undefined : field);
    const calendar = Calendar.of(period.timeZone);
    return (value) => (value instanceof Date ? new Date(calendar.startOf(value.getTime() + NOON, period.unit)) : null);
  }

  #converterOf(field: Field | undefined): (value: unknown) => Cell {
    const holdsBigInts = field && this.store.operands.placeOf(field).type?.instance === 'BigInt';
    return (value) => {
      const cell = toCell(value);
      if (!holdsBigInts || !Number.isInteger(cell)) return cell;
      return BigInt(typeof value === 'bigint' || bsonType(value) === 'Long' ? String(value) : (cell as number));
    };
  }
}

/** A post hook may mask a value, and the greatest of the stored ones would give it away. */
function leftByHooks({ data }: Entry): Fields {
  const document = finished.get(data) ?? data;
  return isPlainObject(document) ? document : fieldsOfDocument(document, data);
}

function toCell(value: unknown): Cell {
  if (typeof value === 'bigint') return Number(value);
  if (typeof value !== 'object') return ((value === 0 ? 0 : value) ?? null) as Cell;
  if (value instanceof Date) return value;
  if (Buffer.isBuffer(value)) return value.toString('hex');
  switch (bsonType(value)) {
    case 'ObjectId':
    case 'Binary':
      return idOf(value);
    case 'Long':
    case 'Decimal128':
    case 'Double':
    case 'Int32':
      return Number((value as { toString(): string }).toString());
    default:
      return null;
  }
}
