import { isDeepStrictEqual } from 'node:util';
import type { WatchEvent } from 'liverepo';
import { belongs, type Plan, type Row, type Sort } from './plans.js';
import { ALL_SLOTS, parseId } from './records.js';

/** Folds what one live query yields, and calls `foul` on anything that the guarantees rule out. */
export class Referee {
  #hasResult = false;
  #lastInitial: Row | undefined;
  #rows = new Map<string, Row>();
  // Of a fixed size, so that the referee's own memory does not look like a leak.
  readonly #generations = new Uint32Array(ALL_SLOTS);
  readonly #versions = new Uint32Array(ALL_SLOTS);

  constructor(
    private readonly plan: Plan,
    private readonly foul: (problem: string) => void,
  ) {}

  /** The result so far, in query order, or `undefined` before the first. */
  get result(): Row[] | undefined {
    return this.#hasResult ? [...this.#rows.values()].sort((a, b) => compare(this.plan.orderBy, a, b)) : undefined;
  }

  /** In no order. */
  get rows(): Iterable<Row> {
    return this.#rows.values();
  }

  takeEvent(event: WatchEvent<Row>): void {
    if (event.type === 'ready') {
      if (this.#hasResult) this.foul('a second "ready"');
      this.#checkSize(this.#rows.size);
      this.#hasResult = true;
      return;
    }
    const { type, id } = event;
    const old = this.#rows.get(id);
    if (type !== 'added' && !this.#hasResult) this.foul(`"${type}" of ${id} before "ready"`);
    if ((type === 'added') !== (old === undefined)) this.foul(`"${type}" of ${id}, which it ${old ? 'has' : 'lacks'}`);
    if (event.type === 'removed') return void this.#rows.delete(id);

    const { record } = event;
    if (record.id !== id) this.foul(`an event for ${id} with the record ${record.id}`);
    if (old?.version === record.version) this.foul(`"${type}" of ${id}, which is still at version ${old.version}`);
    if (!this.#hasResult) this.#checkOrder(this.#lastInitial, (this.#lastInitial = record));
    this.#checkRow(record);
    this.#rows.set(id, record);
  }

  takeResult(rows: readonly Row[]): void {
    if (this.#hasResult && isDeepStrictEqual(rows, [...this.#rows.values()])) this.foul('the same result twice');
    this.#checkSize(rows.length);
    for (const [index, row] of rows.entries()) {
      this.#checkOrder(rows[index - 1], row);
      this.#checkRow(row);
    }
    this.#rows = new Map(rows.map((row) => [row.id, row]));
    if (this.#rows.size < rows.length) this.foul('a result that holds a record twice');
    this.#hasResult = true;
  }

  #checkSize(size: number): void {
    if (size > (this.plan.limit ?? Infinity)) this.foul(`${size} records, which is past the limit`);
  }

  #checkOrder(previous: Row | undefined, row: Row): void {
    if (previous && compare(this.plan.orderBy, previous, row) >= 0) this.foul(`${previous.id} before ${row.id}`);
  }

  #checkRow(row: Row): void {
    if (!belongs(this.plan, row)) this.foul(`${JSON.stringify(row)}, which does not match`);
    this.#checkVersion(row);
    if (!this.plan.ownersFrom) return;
    if (row.owner?.id === row.ownerId) this.#checkVersion(row.owner);
    else this.foul(`${JSON.stringify(row)}, which lacks its owner`);
  }

  #checkVersion({ id, version }: Pick<Row, 'id' | 'version'>): void {
    const { slot, generation } = parseId(id);
    const [seenGeneration, seen] = [this.#generations[slot] ?? 0, this.#versions[slot] ?? 0];
    if (generation < seenGeneration) return;
    if (generation === seenGeneration && version < seen)
      this.foul(`${id} going back from version ${seen} to ${version}`);
    this.#generations[slot] = generation;
    this.#versions[slot] = version;
  }
}

/** Ties go by id, in the direction of the last field. */
function compare(orderBy: Sort, a: Row, b: Row): number {
  const fields = Object.entries(orderBy) as [keyof Sort, 'asc' | 'desc'][];
  for (const [field, direction] of [...fields, ['id', fields.at(-1)?.[1] ?? 'asc'] as const]) {
    if (a[field] !== b[field]) return a[field] < b[field] === (direction === 'asc') ? -1 : 1;
  }
  return 0;
}
