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

/** For each key, the distinct cells that one record has. It is in the group of every combination. */
export type Choices = readonly (readonly Cell[])[];

/** The groups of an aggregate that is computed in this process. */
export class Groups<Each extends Accumulator> {
  readonly all = new Map<unknown, Group<Each>>();
  readonly #keyReaders: ((entry: Entry) => Cell)[];
  readonly #choiceReaders: ((entry: Entry) => Cell[])[];

  constructor(
    private readonly aggregation: Aggregation,
    aggregates: Aggregates,
    private readonly maxGroups: number,
    private readonly accumulatorFor: (measure: Computation, index: number) => Each | undefined,
  ) {
    const { keys } = aggregation;
    const isSpread = spreads(aggregation);
    this.#keyReaders = isSpread ? [] : keys.map((key) => keyReader(key, aggregates));
    this.#choiceReaders = isSpread ? keys.map((key) => choiceReader(key, aggregates)) : [];
  }

  /** The group that a record belongs in, which is made if it is the first. A key that is not given stays as in `old`. */
  of(entry: Entry, isGiven?: (field: Field) => boolean, old?: Group<Each>): Group<Each> {
    const key = this.#keyReaders.map((read, index) =>
      this.#stays(index, isGiven) ? (old?.key[index] ?? null) : read(entry),
    );
    return this.#withKey(key);
  }

  /** In the place of `of`, where the aggregate `spreads`. */
  choicesOf(entry: Entry, isGiven?: (field: Field) => boolean, old?: Choices): Choices {
    return this.#choiceReaders.map((read, index) => (this.#stays(index, isGiven) ? (old?.[index] ?? []) : read(entry)));
  }

  /** The groups are made one by one, so `maxGroups` ends a product of long arrays before it fills the memory. */
  forEachOf(choices: Choices, visit: (group: Group<Each>) => void): void {
    const extend = (key: readonly Cell[]): void => {
      const cells = choices[key.length];
      if (!cells) return visit(this.#withKey(key));
      for (const cell of cells) extend([...key, cell]);
    };
    if (choices.every((cells) => cells.length > 0)) extend([]);
  }

  #stays(index: number, isGiven?: (field: Field) => boolean): boolean {
    return isGiven?.((this.aggregation.keys[index] as GroupKey).field) === false;
  }

  #withKey(key: readonly Cell[]): Group<Each> {
    const name = nameOf(key);
    let group = this.all.get(name);
    if (group) return group;
    if (this.all.size >= this.maxGroups) throw tooManyGroups(this.maxGroups);
    group = { name, key, size: 0, accumulators: this.aggregation.measures.map(this.accumulatorFor) };
    this.all.set(name, group);
    return group;
  }
}

/** Whether a record may be in any number of groups, and not in exactly one. */
export function spreads({ keys }: Aggregation): boolean {
  return keys.some(({ isEach }) => isEach);
}

export function distinct(cells: Cell[]): Cell[] {
  return cells.length < 2 ? cells : [...new Map(cells.map((cell) => [nameOf([cell]), cell])).values()];
}

export function rowOf({ key, size, accumulators }: Group<Accumulator>): Cell[] {
  return [...key, ...accumulators.map((accumulator) => (accumulator ? accumulator.result() : size))];
}

export function tooManyGroups(maxGroups: number): Fault {
  return new Fault('overflow', `there are more than ${maxGroups} groups. Narrow "where", or raise "maxGroups"`);
}

function choiceReader(key: GroupKey, aggregates: Aggregates): (entry: Entry) => Cell[] {
  if (!key.isEach) {
    const read = keyReader(key, aggregates);
    return (entry) => [read(entry)];
  }
  const read = aggregates.elementsReaderOf(key.field);
  // RTDB cannot store a null in an array, so a group for it would differ between the databases.
  return (entry) => distinct(read(entry).filter((cell) => cell !== null));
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
