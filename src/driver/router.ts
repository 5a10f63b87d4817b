import { isTest, type ArrayTest, type Field, type Predicate, type Test, type TextTest } from '../query/criteria.js';
import { comparerFor, storedValue, type Dialect, type Entry } from '../query/dialect.js';
import { getOrCreate } from '../base/values.js';
import { IntervalTree } from './interval-tree.js';

/** A test whose matches lie in a few intervals of one field's values. */
type Routable = Exclude<Test, TextTest | ArrayTest>;

interface Axis<T> {
  readonly field: Field;
  /** Whether the intervals are about the elements of an array. */
  readonly isOfElements: boolean;
  readonly tree: IntervalTree<T>;
}

/** Finds the filters that a record may match among thousands, by an index on one telling condition of each. */
export class Router<T> {
  readonly #axes = new Map<string, Axis<T>>();
  readonly #unindexed = new Set<T>();

  constructor(private readonly dialect: Dialect) {}

  /** Returns the way to remove it. */
  add(where: Predicate, item: T): () => void {
    const tests = this.#necessaryTests(where);
    if (!tests) {
      this.#unindexed.add(item);
      return () => this.#unindexed.delete(item);
    }
    const removals = tests.map((test) => this.#addTest(test, item));
    return () => removals.forEach((remove) => remove());
  }

  /** Visits at least every item whose filter matches, and some of them more than once. */
  route(entry: Entry, visit: (item: T) => void): void {
    for (const item of this.#unindexed) visit(item);
    for (const { field, isOfElements, tree } of this.#axes.values()) {
      const value = storedValue(entry, field) ?? null;
      for (const each of isOfElements ? this.dialect.elementsOf(value, field) : [value]) tree.containing(each, visit);
    }
  }

  /** Tests of which every match passes at least one. */
  #necessaryTests(where: Predicate): Routable[] | undefined {
    if (isTest(where)) return this.#isRoutable(where) ? [where] : undefined;
    if (where.kind === 'not' || where.kind === 'native') return undefined;
    const options = where.parts.map((part) => this.#necessaryTests(part));
    const usable = options.filter((tests) => tests !== undefined);
    if (where.kind === 'or') return usable.length === options.length ? usable.flat() : undefined;
    if (usable.length < 2) return usable[0];
    return usable.map((tests) => ({ tests, crowd: this.#crowdAt(tests) })).sort((a, b) => a.crowd - b.crowd)[0]?.tests;
  }

  #isRoutable(test: Test): test is Routable {
    if (test.kind === 'prefix') return !this.dialect.isCollated;
    return test.kind === 'in' || test.kind === 'range' || test.kind === 'contains';
  }

  /** How poor a choice some tests are. A value that many filters share, such as `status: 'open'`, tells little. */
  #crowdAt(tests: readonly Routable[]): number {
    const [first] = tests;
    let crowd = tests.some(({ kind }) => kind === 'range') ? 8 : 0;
    const [value] = first ? (intervalsOf(first)[0] ?? []).filter((end) => end !== undefined) : [];
    if (first) this.#axes.get(axisName(first))?.tree.containing(value, () => crowd++);
    return crowd;
  }

  #addTest(test: Routable, item: T): () => void {
    const { field, kind } = test;
    const name = axisName(test);
    const { tree } = getOrCreate(this.#axes, name, () => {
      return { field, isOfElements: kind === 'contains', tree: new IntervalTree<T>(comparerFor(this.dialect, field)) };
    });
    const removals = intervalsOf(test).map(([low, high]) => tree.add({ low, high, item }));
    return () => {
      removals.forEach((remove) => remove());
      if (tree.isEmpty) this.#axes.delete(name);
    };
  }
}

function axisName({ kind, field }: Routable): string {
  return `${kind === 'contains' ? 'elements' : 'value'} ${field.name}`;
}

function intervalsOf(test: Routable): [low: unknown, high: unknown][] {
  switch (test.kind) {
    case 'in':
      return test.values.map((value) => [value, value]);
    case 'contains':
      return [[test.value, test.value]];
    case 'range':
      return [[test.lower?.value, test.upper?.value]];
    case 'prefix':
      return [[test.prefix, test.prefix + '\u{10ffff}'.repeat(4)]];
  }
}
