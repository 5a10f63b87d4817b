import { isDeepStrictEqual } from 'node:util';
import { count, max, min, sum, type ClosableIterator, type LiveOptions } from 'liverepo';
import type { Clients } from './clients.js';
import { randomFilter, type TaskFilter } from './filters.js';
import { belongs, databaseOf, randomSource, tasksOf, type Row, type Source } from './plans.js';
import type { Random } from './random.js';
import type { DatabaseName } from './records.js';
import type { Foul, Subject } from './subject.js';
import type { Looks } from './witness.js';

const COMPUTE = { tasks: count(), versions: sum('version'), low: min('score'), high: max('score') };

interface Totals {
  readonly tasks: number;
  readonly versions: number;
  readonly low: number | null;
  readonly high: number | null;
}
type Value = number | Totals | Totals[];

/**
 * A `liveCount`, or a `liveAggregate` with or without groups. What it should give is worked out here in plain code, so
 * that liverepo's own arithmetic does not vouch for itself.
 */
export class AggregateSubject implements Subject<Value> {
  readonly label: string;
  readonly givesEvents = false;
  readonly #kind: 'count' | 'totals' | 'totals by status';
  readonly #plan: { readonly source: Source; readonly filter: TaskFilter };
  #value: Value | undefined;
  #givenAt = 0;

  constructor(
    database: DatabaseName,
    random: Random,
    private readonly foul: Foul,
  ) {
    this.#kind = random.pick(['count', 'totals', 'totals by status'] as const);
    this.#plan = { source: randomSource(database, random), filter: randomFilter(random) };
    this.label = `${this.#plan.source} live ${this.#kind} where ${this.#plan.filter.label}`;
  }

  open(clients: Clients, options: LiveOptions): ClosableIterator<Value> {
    const [tasks, { where }] = [tasksOf(this.#plan, clients), this.#plan.filter];
    if (this.#kind === 'count') return tasks.liveCount({ where }, options);
    if (this.#kind === 'totals') return tasks.liveAggregate({ where, compute: COMPUTE }, options);
    return tasks.liveAggregate({ where, groupBy: { status: 'status' }, compute: COMPUTE }, options);
  }

  take(value: Value): void {
    if (isDeepStrictEqual(value, this.#value)) this.foul(this.label, 'the same result twice');
    if (Array.isArray(value) && value.some(({ tasks }) => tasks < 1)) this.foul(this.label, 'an empty group');
    this.#value = value;
    this.#givenAt = performance.now();
  }

  async differenceFrom(oracle: Clients): Promise<string | undefined> {
    const expected = this.#valueOf(await oracle[databaseOf(this.#plan.source)].tasks.find());
    if (isDeepStrictEqual(this.#value, expected)) return undefined;
    return `gives ${JSON.stringify(this.#value)}, not ${JSON.stringify(expected)}`;
  }

  /** A total does not tell how old it is. But one that is wrong at some moment must be followed by another. */
  outdatedIn(looks: Looks): string | undefined {
    if (this.#givenAt >= looks[0].startedAt) return undefined;
    // A count that changes and changes back between two results rightly gives nothing, so it must be wrong throughout.
    const database = databaseOf(this.#plan.source);
    for (const look of looks) {
      if (isDeepStrictEqual(this.#value, this.#valueOf(look.tasks[database]))) return undefined;
    }
    return JSON.stringify(this.#value);
  }

  #valueOf(all: readonly Row[]): Value {
    const rows = all.filter((row) => belongs(this.#plan, row));
    if (this.#kind === 'count') return rows.length;
    if (this.#kind === 'totals') return totalsOf(rows);
    const statuses = [...new Set(rows.map(({ status }) => status))].sort();
    return statuses.map((status) => ({ status, ...totalsOf(rows.filter((row) => row.status === status)) }));
  }
}

function totalsOf(rows: readonly Row[]): Totals {
  const scores = rows.map(({ score }) => score);
  return {
    tasks: rows.length,
    versions: rows.reduce((total, { version }) => total + version, 0),
    low: rows.length > 0 ? Math.min(...scores) : null,
    high: rows.length > 0 ? Math.max(...scores) : null,
  };
}
