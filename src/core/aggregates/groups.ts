import { Fault } from '../../base/fault.js';
import type { Aggregates } from '../../driver/driver.js';
import type { Aggregation, Cell, Computation, GroupKey } from '../../query/aggregation.js';
import { Calendar, CALENDAR_RANGE } from '../../query/calendar.js';
import type { Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Accumulator } from './accumulators.js';

export interface Group<Each extends Accumulator> {
  readonly name: unknown;
  readonly key: readonly Cell[];
  size: number;
  /** One for each measure, and none for `count`. */
  readonly accumulators: readonly (Each | undefined)[];
}

/** The groups of an aggregate that is computed in this process. */
export class Groups<Each extends Accumulator> {
  readonly all = new Map<unknown, Group<Each>>();
  readonly #keyReaders: ((entry: Entry) => Cell)[];

  constructor(
    private readonly aggregation: Aggregation,
    aggregates: Aggregates,
    private readonly maxGroups: number,
    private readonly accumulatorFor: (measure: Computation, index: number) => Each | undefined,
  ) {
    this.#keyReaders = aggregation.keys.map((key) => keyReader(key, aggregates));
  }

  /** The group that a record belongs in, which is made if it is the first. A key that is not given stays as in `old`. */
  of(entry: Entry, isGiven?: (field: Field) => boolean, old?: Group<Each>): Group<Each> {
    const stays = (index: number): boolean => isGiven?.((this.aggregation.keys[index] as GroupKey).field) === false;
    const key = this.#keyReaders.map((read, index) => (stays(index) ? (old?.key[index] ?? null) : read(entry)));
    const name = nameOf(key);
    let group = this.all.get(name);
    if (group) return group;
    if (this.all.size >= this.maxGroups) throw tooManyGroups(this.maxGroups);
    group = { name, key, size: 0, accumulators: this.aggregation.measures.map(this.accumulatorFor) };
    this.all.set(name, group);
    return group;
  }
}

export function rowOf({ key, size, accumulators }: Group<Accumulator>): Cell[] {
  return [...key, ...accumulators.map((accumulator) => (accumulator ? accumulator.result() : size))];
}

export function tooManyGroups(maxGroups: number): Fault {
  return new Fault('overflow', `there are more than ${maxGroups} groups. Narrow "where", or raise "maxGroups"`);
}

function keyReader({ field, period }: GroupKey, aggregates: Aggregates): (entry: Entry) => Cell {
  const read = aggregates.readerOf(field, period !== undefined);
  if (!period) return read;
  const calendar = Calendar.of(period.timeZone);
  return (entry) => {
    const cell = read(entry);
    const time = cell === null || typeof cell === 'string' || typeof cell === 'boolean' ? NaN : Number(cell);
    const isDate = time >= CALENDAR_RANGE.first && time <= CALENDAR_RANGE.last;
    return isDate ? new Date(calendar.startOf(Math.trunc(time), period.unit)) : null;
  };
}

/** The same value for equal keys, and only for those. */
function nameOf(key: readonly Cell[]): unknown {
  const [only] = key;
  if (key.length <= 1 && !(only instanceof Date)) return typeof only === 'string' ? `"${only}` : only;
  return key
    .map((cell) =>
      cell instanceof Date ? `@${cell.getTime()}` : typeof cell === 'string' ? JSON.stringify(cell) : cell,
    )
    .join();
}
