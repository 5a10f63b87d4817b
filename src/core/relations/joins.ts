import { describe, invalid, inStoredRecord } from '../../base/fault.js';
import { ID, isIn, matching, narrow, type Criteria, type Predicate } from '../../query/criteria.js';
import { storedValue, type Entry, type Identity } from '../../query/dialect.js';
import { Order } from '../../query/order.js';
import type { Collection } from '../collection.js';
import { isList, isPlainObject, mapDefined, valueAt, type Row } from '../../base/values.js';
import { isByForeignField, type Join, type QueryTree } from './query-tree.js';

/** A record that is ready to hand out, beside the entry that says where it sorts. */
export interface Loaded {
  readonly entry: Entry;
  readonly record: Row;
}

/** What a parent points to: the ids of its children or, for `many`, its own. */
export function joinKeysOf({ collection }: QueryTree, join: Join, { entry, record }: Loaded): string[] {
  if (isByForeignField(join)) return [record.id];
  try {
    const value = valueAt(record, join.field.path);
    const ids = join.kind === 'one' ? [value] : listedIds(join, withHolesClosed(collection, entry, join, value));
    return mapDefined(ids, (id) => identifyChild(join, id)?.id);
  } catch (error) {
    throw inStoredRecord(record.id, error);
  }
}

/** On RTDB, an array from which another client has removed an element reads as an object with the indexes as keys. */
function withHolesClosed({ driver }: Collection, entry: Entry, { field }: Join, value: unknown): unknown {
  if (!isPlainObject(value)) return value;
  const stored = driver.model.storedField?.(field) ?? field;
  const elements = driver.model.dialect.elementsOf(storedValue(entry, stored), stored);
  return elements.length > 0 && elements.every((element) => typeof element !== 'boolean') ? elements : value;
}

function listedIds(join: Join, value: unknown): unknown[] {
  if (value === undefined || value === null) return [];
  const isMember = (flag: unknown): boolean => flag !== false && flag !== null && flag !== undefined;
  // RTDB gives `{ 0: true, 1: true }` as an array.
  if (isList(value) && !value.some((element) => typeof element === 'boolean')) return value;
  if (!isList(value) && !isPlainObject(value)) {
    throw invalid(join.field.name, `holds ${describe(value)}, and listed() needs an array or a map of ids`);
  }
  return Object.entries(value).flatMap(([id, flag]) => (isMember(flag) ? [id] : []));
}

function identifyChild(join: Join, id: unknown): Identity | undefined {
  if (id === undefined || id === null) return undefined;
  if (typeof id === 'string' || typeof id === 'number') return join.tree.collection.identify(String(id));
  throw invalid(join.field.name, `holds ${describe(id)} where ${join.kind}() needs an id`);
}

/** Matches the children of those join keys. */
export function joinedBy(join: Join, joinKeys: readonly string[]): Predicate {
  const { field, tree } = join;
  const { driver } = tree.collection;
  if (!isByForeignField(join) || field === ID) return driver.model.prepare(matching(isIn(ID, joinKeys)), []).where;
  const numbers = joinKeys
    .map(Number)
    .filter((number, index) => Number.isFinite(number) && String(number) === joinKeys[index]);
  return driver.model.prepare(matching(isIn(field, [...joinKeys, ...numbers])), []).where;
}

/** The query for the children of those join keys. The bounds of `listed` apply later, to each parent's list. */
export function childCriteria(join: Join, joinKeys: readonly string[]): Criteria {
  const criteria = narrow(join.tree.criteria, joinedBy(join, joinKeys));
  return join.kind === 'many' ? criteria : { ...criteria, offset: 0, limit: Infinity };
}

/** Sorts and cuts the children of one parent, as the relation's query asks. */
export function arrange<T extends { entry: Entry }>({ tree, kind, isSorted }: Join, children: T[]): T[] {
  const { sort, offset, limit } = tree.criteria;
  const order = new Order(sort, tree.collection.driver.model.dialect);
  const sorted = isSorted || kind === 'many' ? order.sorted(children, ({ entry }) => entry) : children;
  return sorted.slice(offset, offset + limit);
}

/** The selected fields of a parent, with the children of each of its relations. */
export function assemble(tree: QueryTree, parent: Row, childrenOf: (join: Join, index: number) => Row[] | number): Row {
  // V8 is slow to add a field to an object that a spread has made.
  const record = tree.project ? tree.project(parent) : Object.assign({}, parent);
  for (const [index, join] of tree.joins.entries()) {
    const children = childrenOf(join, index);
    record[join.name] = join.kind === 'one' && isList(children) ? (children[0] ?? null) : children;
  }
  return record;
}
