import type { Call } from '../../async/call.js';
import { isList, isPlainObject, valueAt, type Fields } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Aggregates, ServerAggregates } from '../../driver/driver.js';
import type { DateUnit } from '../../query/aggregate-types.js';
import { notAnArray, notOfValues } from '../../query/aggregation.js';
import type { Aggregation, Cell, Computation, GroupKey } from '../../query/aggregation.js';
import { Calendar, CALENDAR_RANGE, SPANS_RANGE, type Span } from '../../query/calendar.js';
import { ID, type Field } from '../../query/criteria.js';
import { storedValue, type Entry } from '../../query/dialect.js';
import { bsonType, idOf } from '../connection/sdk.js';
import { hasType, valueOf } from '../model/filters.js';
import { fieldsOfDocument, finished } from '../model/presenter.js';
import type { Store } from '../model/store.js';
import { directOptions, WHOLE_REPLY } from './document-cursor.js';
import { hookedRequest } from './hooked-reads.js';

// A year, which is the longest period.
const MARGIN = 365 * 24 * 3_600_000;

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

  /** Aggregates see what `find` does. Hooks that are written for a user's own pipelines cannot run on ours, or live. */
  warnOfSkipped(): void {
    const { model, hooks } = this.store;
    if (!hooks.onAggregateAlone) return;
    const problem = "an aggregate runs the model's find hooks, and not its aggregate hooks or its own aggregate()";
    const wayOut = "Register one function for both, as in pre(['find', 'aggregate'], hook), or call Model.aggregate()";
    warnOnce('LIVEREPO_HOOKS_SKIPPED', `${model.modelName} (aggregate)`, `${problem}. ${wayOut}`);
  }

  readerOf(field: Field, isByDate = false): (entry: Entry) => Cell {
    if (field === ID) return ({ id }) => id;
    this.store.operands.checkAggregable(field);
    if (isByDate && this.store.operands.placeOf(field).type?.instance === 'String') {
      const problem = `"${field.name}" holds text, which byDate() puts in the group null`;
      warnOnce('LIVEREPO_DATE_FORMAT', this.store.subject, `${problem}. Store it as a Date`);
    }
    return this.#reading(field, this.#converterOf(field));
  }

  elementsReaderOf(field: Field): (entry: Entry) => Cell[] {
    const { operands } = this.store;
    const { kind, inner } = operands.placeOf(field);
    if (kind !== 'array' && kind !== 'mixed') throw notAnArray(field);
    if (inner && inner.kind !== 'leaf' && inner.kind !== 'mixed') throw notOfValues(field);
    operands.checkAggregable(elementOf(field));
    const toCell = this.#converterOf(elementOf(field));
    return this.#reading(field, (value) => (isList(value) ? value.map(toCell) : []));
  }

  #reading<Read>(field: Field, convert: (value: unknown) => Read): (entry: Entry) => Read {
    const stored = this.store.storedField(field);
    if (this.store.hooks.afterFind) return (entry) => convert(valueAt(leftByHooks(entry), stored.path));
    return (entry) => convert(storedValue(entry, stored));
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

  /** The server names a day, or a longer period, by the midnight that the zone's clocks show. */
  #keyConverterOf({ field, period, isEach }: GroupKey): (value: unknown) => Cell {
    if (isEach) return this.#converterOf(elementOf(field));
    if (!period || isWithinDay(period.unit)) return this.#converterOf(period ? undefined : field);
    const calendar = Calendar.of(period.timeZone);
    return (value) => (value instanceof Date ? new Date(calendar.whenFirstShown(value.getTime())) : null);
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

/** Where the schema describes the elements of an array. */
function elementOf({ name, path }: Field): Field {
  return { name, path: [...path, '0'] };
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

const NUMBERS = ['double', 'int', 'long', 'decimal'];
const ORDERED = ['string', ...NUMBERS, 'date', 'binData'];
const KEYS = [...ORDERED, 'bool'];

/** The stored types of each kind of field that the server groups and orders just as records show them. */
const USUAL: Readonly<Record<string, readonly string[]>> = {
  String: ['string'],
  Number: NUMBERS,
  Date: ['date'],
  Boolean: ['bool'],
};

/**
 * The stages after `$match`. The rows that come out have the columns `c0`, `c1` and so on, and `isOdd` if they are not to
 * be believed.
 *
 * To check the type of each value costs the server a third of its time. So a pipeline that `trusts` the schema checks only
 * the keys and extremes that come out, and says `isSuspect` if one of them shows that the data does not fit.
 */
function pipelineOf(store: Store, aggregation: Aggregation, trusts: boolean): Fields[] {
  const { keys, measures, sort, offset, limit } = aggregation;
  const fieldOf = (field: Field): unknown => (field === ID ? '$_id' : valueOf(store.storedField(field).path));
  const usualOf = (field: Field | undefined): readonly string[] | undefined =>
    trusts && field && field !== ID ? USUAL[store.operands.placeOf(field).type?.instance ?? ''] : undefined;
  const suspicions: Fields[] = [];
  function trusted(value: unknown, column: number, usual: readonly string[]): unknown {
    suspicions.push({ $not: [{ $in: [{ $type: `$c${column}` }, [...usual, 'null']] }] });
    return value;
  }

  const unwinding: Fields[] = [];
  const oddities: Fields[] = [];
  const byKey = keys.map((key, column) => {
    const [field, name] = [key.isEach ? elementOf(key.field) : key.field, `_liverepoEach${column}`];
    const usual = key.period ? undefined : usualOf(field);
    const value = key.isEach ? `$${name}` : fieldOf(field);
    if (key.isEach)
      unwinding.push({ $set: { [name]: keysAmong(fieldOf(key.field), usual !== undefined) } }, { $unwind: value });
    oddities.push(...odditiesOf(store, field, value));
    if (usual) return trusted(value, column, usual);
    return key.isEach ? value : keyOf(key, value);
  });
  const byMeasure = measures.map((measure, index): [string, unknown] => {
    const [{ kind, field }, column] = [measure, keys.length + index];
    const isCompared = kind === 'min' || kind === 'max';
    if (field && isCompared) oddities.push(...odditiesOf(store, field, fieldOf(field)));
    // An ObjectId, which is shown as text, could be the least text without being the least value.
    const usual = isCompared ? usualOf(field)?.filter(isNumberOrDate) : undefined;
    const accumulator =
      field && usual?.length
        ? { [`$${kind}`]: trusted(fieldOf(field), column, usual) }
        : accumulatorOf(measure, field && fieldOf(field));
    return [`c${column}`, accumulator];
  });
  const { id, columns } = groupingBy(byKey);
  const flags = { ...(oddities.length > 0 && { isOdd: { $max: { $or: oddities } } }) };
  const doubts = [
    ...(oddities.length > 0 ? ['$isOdd'] : []),
    ...keys.flatMap(({ period }, column) => (period && period.timeZone !== 'UTC' ? isBeyondSpans(`$c${column}`) : [])),
  ];
  // Every row is told, since the limit may cut off the group that has the odd value.
  const output = {
    ...(doubts.length > 0 && { isOdd: { $max: { $or: doubts } } }),
    ...(suspicions.length > 0 && { isSuspect: { $max: { $or: suspicions } } }),
  };
  const stages = [
    ...unwinding,
    { $group: { _id: id, ...Object.fromEntries(byMeasure), ...flags } },
    ...(keys.length > 0 ? [{ $set: columns }] : []),
    ...(Object.keys(output).length > 0 ? [{ $setWindowFields: { output } }] : []),
  ];
  if (keys.length === 0) return stages;
  return [
    ...stages,
    { $sort: Object.fromEntries(sort.map(({ column, direction }) => [`c${column}`, direction])) },
    ...(offset > 0 ? [{ $skip: offset }] : []),
    ...(limit < Infinity ? [{ $limit: limit }] : []),
    { $unset: '_id' },
  ];
}

/** The distinct elements of an array that are keys. An ObjectId and its text are one, so the types come first. */
function keysAmong(value: unknown, trusts: boolean): Fields {
  const elements = { $cond: [{ $isArray: [value] }, value, []] };
  return { $setDifference: [trusts ? elements : { $map: { input: elements, in: only(KEYS, '$$this') } }, [null]] };
}

function isNumberOrDate(type: string): boolean {
  return type === 'date' || NUMBERS.includes(type);
}

/** The `_id` of the groups, and the way to get the key columns out of it. A bare key is much faster than an object. */
function groupingBy(keys: readonly unknown[]): { id: unknown; columns: Fields } {
  if (keys.length < 2) return { id: keys[0] ?? null, columns: { c0: '$_id' } };
  const each = (valueOfKey: (key: unknown, name: string) => unknown): Fields =>
    Object.fromEntries(keys.map((key, column) => [`c${column}`, valueOfKey(key, `c${column}`)]));
  // Inside an object, a missing key would make another group than null.
  return { id: each((key) => ({ $ifNull: [key, null] })), columns: each((_, name) => `$_id.${name}`) };
}

/**
 * True of a value that a record shows as text, but that the server cannot turn into that text: bytes, or an id that is a
 * number. It would sort such values in another order, and keep a UUID apart from its text. UUIDs alone do sort as text.
 */
function odditiesOf({ operands }: Store, field: Field, value: unknown): Fields[] {
  const { kind, type } = operands.placeOf(field);
  const isAmong = (...types: string[]): Fields => ({ $in: [{ $type: value }, types] });
  if (type?.instance === 'UUID') return [{ $not: [isAmong('binData', 'null', 'missing')] }];
  if (field === ID) return [{ $not: [isAmong('string', 'objectId')] }];
  return kind === 'mixed' || type?.instance === 'Buffer' ? [isAmong('binData')] : [];
}

function accumulatorOf({ kind }: Computation, value: unknown): Fields {
  if (kind === 'count') return { $sum: 1 };
  if (kind === 'sum') return { $sum: value };
  return kind === 'average' ? { $avg: value } : { [`$${kind}`]: only(ORDERED, value) };
}

function keyOf({ period }: GroupKey, value: unknown): unknown {
  if (!period) return only(KEYS, value);
  const { unit, timeZone } = period;
  // The server is never told the zone: its tables may differ from those by which a live aggregate groups.
  const shown = timeZone === 'UTC' ? '$$date' : { $add: ['$$date', offsetIn(Calendar.of(timeZone).spans)] };
  const start = (date: unknown): Fields => ({ $dateTrunc: { date, unit, startOfWeek: 'monday' } });
  // An hour that the clocks show twice is two groups, so it is named by its moment, and not by what they show.
  const elapsed = { $let: { vars: { shown }, in: { $subtract: ['$$shown', start('$$shown')] } } };
  const key = isWithinDay(unit) ? { $subtract: ['$$date', elapsed] } : start(shown);
  return { $let: { vars: { date: dateOf(value) }, in: key } };
}

function isWithinDay(unit: DateUnit): boolean {
  return unit === 'minute' || unit === 'hour';
}

/** A binary search for the offset at `$$date`. */
function offsetIn(spans: readonly Span[]): unknown {
  const half = spans.length >> 1;
  const { start, offset } = spans[half] as Span;
  if (half === 0) return offset;
  return { $cond: [{ $lt: ['$$date', new Date(start)] }, offsetIn(spans.slice(0, half)), offsetIn(spans.slice(half))] };
}

/** True of a group that may hold a date for which the zone's spans do not hold. */
function isBeyondSpans(key: string): Fields {
  const [first, last] = [SPANS_RANGE.first + MARGIN, SPANS_RANGE.last - MARGIN].map((time) => new Date(time));
  return { $and: [key, { $or: [{ $lt: [key, first] }, { $gte: [key, last] }] }] };
}

/** A date, or a number of milliseconds as one. Null for anything else. */
function dateOf(value: unknown): Fields {
  const { first, last } = CALENDAR_RANGE;
  const isBetween = (low: unknown, high: unknown): Fields => ({
    $and: [{ $gte: [value, low] }, { $lte: [value, high] }],
  });
  const fromNumber = {
    $cond: [isBetween(first, last), { $convert: { input: value, to: 'long', onError: null } }, null],
  };
  return { $cond: [isBetween(new Date(first), new Date(last)), value, { $toDate: fromNumber }] };
}

/** The value if it has one of those types, and else null. An ObjectId becomes the text that a record shows for it. */
function only(types: readonly string[], value: unknown): Fields {
  const other = { $cond: [hasType(value, 'objectId'), { $toString: value }, null] };
  return { $cond: [{ $in: [{ $type: value }, types] }, value, other] };
}
