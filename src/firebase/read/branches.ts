import { Fault } from '../../base/fault.js';
import { getOrCreate, mapDefined, type Path } from '../../base/values.js';
import { ALWAYS, ID, isIn, isTest, join, mapTests, NEVER, testsOf } from '../../query/criteria.js';
import type { Bound, Criteria, Field, Predicate, Test } from '../../query/criteria.js';
import { compileMatcher } from '../../query/match.js';
import type { NestedStore } from '../model/nested-store.js';

/** A part of a nested collection that a query has to read. No two overlap. */
export interface Branch {
  /** The keys of the first wildcards, as far as the filter names them. */
  readonly keys: Path;
  /** If the keys are a whole parent, the query for its collection. Without it, all that lies below is downloaded. */
  readonly own: Criteria | undefined;
}

type Equality = Extract<Test, { kind: 'in' }>;

/** Lists for several wildcards multiply. Beyond this, the later ones are matched here. */
const MAX_BRANCHES = 10_000;

export function branchesOf(store: NestedStore, criteria: Criteria): Branch[] {
  let branches = [{ keys: [] as Path, where: criteria.where }];
  for (const [depth, name] of store.names.entries()) {
    const level = new Level(store, depth, name);
    const named = branches.map(({ keys, where }) => (keys.length === depth ? level.keysIn(where) : undefined));
    if (branches.length > 1 && named.reduce((sum, keys) => sum + (keys?.size ?? 1), 0) > MAX_BRANCHES) break;
    branches = branches.flatMap((branch, at) => {
      const keys = named[at];
      if (!keys) return [branch];
      return Array.from(keys, (key) => ({ keys: [...branch.keys, key], where: level.assume(key, branch.where) }));
    });
  }
  return mapDefined(branches, ({ keys, where }) =>
    where !== NEVER && store.mayHold(keys)
      ? { keys, own: ownCriteria(store, keys, { ...criteria, where }) }
      : undefined,
  );
}

/** What spares a query the download of every parent. */
export function namingParents({ names }: NestedStore): string {
  return `Name ${names.map((name) => `"${name}"`).join(' and ')} in "where", by equality or oneOf()`;
}

export function scansTooMuch(store: NestedStore, maxScan: number): Fault {
  const problem = `the query reads more than ${maxScan} records that it does not return, and RTDB has no index across parents`;
  return new Fault('missing-index', `${problem}. ${namingParents(store)}, or raise "maxScan"`);
}

/** What a filter says about one wildcard, by its field or by ids. */
class Level {
  /** So that a thousand ids in a thousand parents are not gone through a thousand times. */
  readonly #groups = new Map<Equality, Map<string, unknown[]>>();

  constructor(
    private readonly store: NestedStore,
    private readonly depth: number,
    private readonly name: string,
  ) {}

  /** The only keys that a match can have, or `undefined` if it may have any. */
  keysIn(where: Predicate): ReadonlySet<string> | undefined {
    if (isTest(where)) return this.#namesKeys(where) ? new Set(this.#groupsOf(where).keys()) : undefined;
    if (where.kind !== 'and' && where.kind !== 'or') return undefined;
    const named = mapDefined(where.parts, (part) => this.keysIn(part));
    if (where.kind === 'and') return named.sort((a, b) => a.size - b.size)[0];
    return named.length === where.parts.length ? new Set(named.flatMap((keys) => [...keys])) : undefined;
  }

  /** What is left of a filter for the records that have this key. */
  assume(key: string, where: Predicate): Predicate {
    return mapTests(where, (test) => {
      const { field } = test;
      if (this.#namesKeys(test)) {
        const values = this.#groupsOf(test).get(key);
        return field === ID ? isIn(ID, values ?? []) : constant(values !== undefined);
      }
      if (field.path[0] !== this.name) return test;
      return constant(compileMatcher(test, this.store.dialect)({ id: '', key: '', data: { [this.name]: key } }));
    });
  }

  #namesKeys(test: Test): test is Equality {
    return test.kind === 'in' && (test.field === ID || test.field.name === this.name);
  }

  #groupsOf(test: Equality): Map<string, unknown[]> {
    return getOrCreate(this.#groups, test, () => {
      const groups = new Map<string, unknown[]>();
      for (const value of test.values) {
        const key = test.field === ID ? this.store.split(value as string).parent[this.depth] : value;
        if (typeof key === 'string') getOrCreate(groups, key, () => []).push(value);
      }
      return groups;
    });
  }
}

/** It gives at least the matches of that parent which the whole query shows, and in the same order. */
function ownCriteria(store: NestedStore, parent: Path, criteria: Criteria): Criteria | undefined {
  const { where, sort, offset, limit, after, needs, omits, leaveOut } = criteria;
  // A text may lie across the slash of an id.
  if (parent.length < store.names.length || testsOf(where).some(({ kind, field }) => kind === 'text' && field === ID))
    return undefined;
  const isStored = ({ path: [name = ''] }: Field): boolean => !store.names.includes(name);
  return {
    where: mapTests(where, (test) => (test.field === ID ? ownIdTest(store, parent, test) : test)),
    sort: sort.filter(({ field }) => isStored(field)),
    offset: 0,
    limit: after ? Infinity : offset + limit,
    ...{ needs: needs?.filter(isStored), omits, leaveOut },
  };
}

function ownIdTest(store: NestedStore, parent: Path, test: Test): Predicate {
  const start = `${parent.join('/')}/`;
  const own = (key: unknown): string => (key as string).slice(start.length);
  if (test.kind === 'in') return isIn(ID, test.values.map(own));
  if (test.kind === 'prefix') {
    if (start.startsWith(test.prefix)) return ALWAYS;
    return test.prefix.startsWith(start) ? { ...test, prefix: own(test.prefix) } : NEVER;
  }
  if (test.kind !== 'range') return test;
  const side = (name: 'lower' | 'upper', bound: Bound | undefined): Predicate => {
    if (!bound) return ALWAYS;
    const key = bound.value as string;
    if (key.startsWith(start)) return { kind: 'range', field: ID, [name]: { ...bound, value: own(key) } };
    return constant(store.dialect.compareKeys(key, start) < 0 === (name === 'lower'));
  };
  return join('and', [side('lower', test.lower), side('upper', test.upper)]);
}

function constant(holds: boolean): Predicate {
  return holds ? ALWAYS : NEVER;
}
