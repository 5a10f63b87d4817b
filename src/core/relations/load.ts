import type { Call } from '../../async/call.js';
import {
  after,
  chunks,
  clone,
  getOrCreate,
  ignore,
  isList,
  mapAll,
  mapDefined,
  mapFlat,
  sameValue,
} from '../../base/values.js';
import type { Awaitable, Fields, Row } from '../../base/values.js';
import { counting } from '../../query/aggregation.js';
import { conjuncts, ID, isIn, matching, narrow, NEVER } from '../../query/criteria.js';
import type { Criteria, Predicate, View } from '../../query/criteria.js';
import { Order, storedValue, type Entry } from '../../query/dialect.js';
import { computeRows } from '../aggregates/one-shot.js';
import { criteriaOf, joinKeysOf } from './join-keys.js';
import { isByForeignField, type Join, type QueryTree } from './query-tree.js';

export interface Parent extends Loaded {
  /** For each relation, what this record points to. */
  readonly joinKeys: readonly (readonly string[])[];
}

// Keeps a filter well below MongoDB's 16 MB.
const KEYS_PER_QUERY = 20_000;
// RTDB reads up to 1,000 values from an index, and an id may be stored in two ways.
const KEYS_PER_COUNT = 500;

/** Turns entries into the records that a query asks for, with one batch of reads for each relation. */
export function load(tree: QueryTree, entries: readonly Entry[], call: Call): Awaitable<Row[]> {
  const { collection, criteria, project, joins } = tree;
  if (joins.length > 0 || collection.options.onUnreadable) {
    return loadByEntry(tree, entries, call).then((records) => mapDefined(entries, (entry) => records.get(entry)));
  }
  const records = mapAll(entries, (entry) => collection.read(entry, criteria));
  return project ? after(records, (whole) => whole.map(project)) : records;
}

/** The same, with no record for an entry that cannot be read and may be left out. */
export async function loadByEntry(tree: QueryTree, entries: readonly Entry[], call: Call): Promise<Map<Entry, Row>> {
  const parents = (await mapAll(entries, (entry) => readListed(tree, entry))).filter((each) => each !== undefined);
  const records = await loadJoins(tree, parents, call);
  return new Map(parents.map(({ entry }, index) => [entry, records[index] as Row]));
}

/** A record that was asked for alone, and so is never left out. */
export async function loadOne(tree: QueryTree, entry: Entry, call: Call): Promise<Row> {
  return (await loadJoins(tree, [await readParent(tree, entry)], call))[0] as Row;
}

/** One record of a list, or `undefined` if it cannot be read and has been reported. */
export function readListed(tree: QueryTree, entry: Entry): Awaitable<Parent | undefined> {
  try {
    const parent = readParent(tree, entry);
    return parent instanceof Promise ? parent.catch((error: unknown) => tree.collection.leaveOut(error)) : parent;
  } catch (error) {
    return tree.collection.leaveOut(error);
  }
}

export function readParent(tree: QueryTree, entry: Entry): Awaitable<Parent> {
  return after(tree.collection.read(entry, tree.criteria), (record) => ({
    entry,
    record,
    joinKeys: tree.joins.map((join) => joinKeysOf(tree, join, record)),
  }));
}

export async function findEntries({ collection }: QueryTree, criteria: Criteria, call: Call): Promise<Entry[]> {
  return isEmpty(criteria) ? [] : collection.driver.reads.find(criteria, call);
}

export function isEmpty({ where, limit }: Criteria): boolean {
  return where === NEVER || limit === 0;
}

async function loadJoins(tree: QueryTree, parents: readonly Parent[], call: Call): Promise<Row[]> {
  const families = await Promise.all(
    tree.joins.map((join, index) =>
      (join.kind === 'countOf' ? countChildren : loadChildren)(
        join,
        parents.map(({ joinKeys }) => joinKeys[index] ?? []),
        call,
      ),
    ),
  );
  return parents.map(({ record }, row) => assemble(tree, record, (_, index) => families[index]?.[row] ?? []));
}

/** The children of each parent. No two parents share an object. */
async function loadChildren(join: Join, joinKeys: Parent['joinKeys'], call: Call): Promise<Row[][]> {
  const found = new Map<string, Pick<Loaded, 'entry'>[]>();
  const isSortedHere = join.isSorted || join.kind === 'many';
  const learning = isSortedHere ? join.tree.collection.driver.model.learnDialect?.(call) : undefined;
  learning?.catch(ignore);
  for (const chunk of chunks([...new Set(joinKeys.flat())], KEYS_PER_QUERY)) {
    for (const [joinKey, entry] of await fetchChildren(join, chunk, call)) {
      getOrCreate(found, joinKey, () => []).push({ entry });
    }
  }
  if (learning) await learning;
  const families = joinKeys.map((own) => {
    const children = mapFlat(own, (joinKey) => found.get(joinKey) ?? []);
    return join.kind === 'one' ? children : arrange(join, children);
  });
  const records = await loadByEntry(join.tree, [...new Set(families.flat().map(({ entry }) => entry))], call);
  return families.map((family) => mapDefined(family, ({ entry }) => clone(records.get(entry))));
}

/** How many children each parent has. */
async function countChildren(join: Join, joinKeys: Parent['joinKeys'], call: Call): Promise<number[]> {
  const counts = new Map<string, number>();
  for (const chunk of chunks([...new Set(joinKeys.flat())], KEYS_PER_COUNT)) {
    const aggregation = counting(childCriteria(join, chunk), join.field);
    for (const [key, count] of await computeRows(join.tree.collection, aggregation, Infinity, call)) {
      // Some children may hold their parent's id as a number, and others as text.
      counts.set(String(key), (counts.get(String(key)) ?? 0) + Number(count));
    }
  }
  return joinKeys.map(([id = '']) => counts.get(id) ?? 0);
}

/** The children of some join keys, each beside its own. */
async function fetchChildren(join: Join, joinKeys: readonly string[], call: Call): Promise<[string, Entry][]> {
  const [{ collection }, criteria] = [join.tree, criteriaOf(join)];
  if (isEmpty(criteria)) return [];
  if (join.kind === 'many') {
    const [group] = conjuncts(joinedBy(join, joinKeys));
    if (group?.kind !== 'in') return [];
    const children = await collection.driver.reads.findPerGroup(criteria, group, call);
    return children.map((entry) => [group.field === ID ? entry.id : String(storedValue(entry, group.field)), entry]);
  }
  if (!sameValue(criteria.where, collection.scope.where)) {
    return (await findEntries(join.tree, childCriteria(join, joinKeys), call)).map((entry) => [entry.id, entry]);
  }
  const identities = joinKeys.flatMap((id) => collection.identify(id) ?? []);
  const entries = await collection.entries(identities, call, viewOf(criteria));
  return joinKeys.flatMap((id) => (entries.has(id) ? [[id, entries.get(id) as Entry]] : []));
}

/** What a read by id must fetch for a query. The children of `listed` are sorted after they have been fetched. */
export function viewOf({ needs, omits, reveals, leaveOut, sort }: Criteria): View | undefined {
  if (!needs && !omits && !reveals && !leaveOut) return undefined;
  return {
    needs: needs && [...needs, ...sort.map(({ field }) => field).filter((field) => field !== ID)],
    omits,
    reveals,
    leaveOut,
  };
}

/** A record that is ready to hand out, beside the entry that says where it sorts. */
export interface Loaded {
  readonly entry: Entry;
  readonly record: Row;
}

/** Matches the children of those join keys. */
function joinedBy(join: Join, joinKeys: readonly string[]): Predicate {
  const field = isByForeignField(join) ? join.field : ID;
  const values = field === ID ? joinKeys : [...joinKeys, ...numbersAmong(joinKeys)];
  return join.tree.collection.driver.model.prepare(matching(isIn(field, values)), []).where;
}

/** A child may hold the id of its parent as a number. */
function numbersAmong(ids: readonly string[]): number[] {
  return ids.map(Number).filter((number, index) => Number.isFinite(number) && String(number) === ids[index]);
}

/** The query for the children of those join keys. The bounds of `listed` apply later, to each parent's list. */
export function childCriteria(join: Join, joinKeys: readonly string[]): Criteria {
  const criteria = narrow(criteriaOf(join), joinedBy(join, joinKeys));
  return join.kind === 'many' ? criteria : { ...criteria, offset: 0, limit: Infinity };
}

/** Sorts and cuts the children of one parent, as the relation's query asks. */
export function arrange<T extends { entry: Entry }>({ tree, kind, isSorted }: Join, children: T[]): T[] {
  const { sort, offset, limit } = tree.criteria;
  const order = new Order(sort, tree.collection.driver.model.dialect);
  const sorted = isSorted || kind === 'many' ? order.sorted(children, ({ entry }) => entry) : children;
  return sorted.slice(offset, offset + limit);
}

type ChildrenOf = (join: Join, index: number) => Row[] | number;

/** The selected fields of a parent, with the children of each of its relations. */
export function assemble(tree: QueryTree, parent: Row, childrenOf: ChildrenOf): Row {
  // V8 is slow to add a field to an object that a spread has made.
  return addRelations(tree, tree.project ? tree.project(parent) : Object.assign({}, parent), childrenOf);
}

export function addRelations<T extends Fields>(tree: QueryTree, record: T, childrenOf: ChildrenOf): T {
  for (const [index, join] of tree.joins.entries()) {
    const children = childrenOf(join, index);
    (record as Fields)[join.name] = join.kind === 'one' && isList(children) ? (children[0] ?? null) : children;
  }
  return record;
}
