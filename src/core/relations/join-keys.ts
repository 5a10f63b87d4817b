import { describe, inStoredRecord, invalid, type Fault } from '../../base/fault.js';
import { childOf, isList, isPlainObject, mapDefined, valueAt } from '../../base/values.js';
import type { Fields, Path, Row } from '../../base/values.js';
import { isIndex, type Criteria } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import type { Collection } from '../collection.js';
import { isByForeignField, type Join, type QueryTree } from './query-tree.js';

/** What a parent points to: the ids of its children or, for `many`, its own. */
export function joinKeysOf({ collection }: QueryTree, join: Join, record: Row): string[] {
  if (isByForeignField(join)) return [record.id];
  try {
    const ids = join.kind === 'one' ? [oneId(collection, join, record)] : idsAlong(collection, join, record);
    return mapDefined(ids, (id) => identifyChild(join, id)?.id);
  } catch (error) {
    throw inStoredRecord(record.id, error);
  }
}

/** The elements of a value at some path, if the database takes it for a list. */
type Elements = (value: unknown, path: Path) => readonly unknown[];

/** On RTDB, a list that has gaps or push keys reads as an object unless it is declared. */
function elementsIn({ driver }: Collection): Elements {
  return (value, path) =>
    isList(value) ? value : driver.model.dialect.elementsOf(value, { name: path.join('.'), path });
}

function oneId(collection: Collection, { field: { name, path } }: Join, record: Row): unknown {
  const id = valueAt(record, path);
  if (id !== undefined || valuesAlong(record, path, elementsIn(collection)).length === 0) return id;
  throw invalid(name, 'leads through an array, and one() needs a single id. Use listed()');
}

function idsAlong(collection: Collection, join: Join, record: Row): unknown[] {
  const { field } = join;
  const elementsOf = elementsIn(collection);
  function idsIn(value: unknown): unknown[] {
    if (!isPlainObject(value)) return listedIds(join, value);
    if (collection.driver.model.mapsToIds?.(field)) return Object.values(value);
    const elements = elementsOf(value, field.path);
    if (elements.length === 0) return listedIds(join, value);
    return Object.keys(value).every(isIndex) ? [...elements] : idsUnderPushKeys(join, value);
  }
  const whole = valueAt(record, field.path);
  if (whole !== undefined) return idsIn(whole);
  return valuesAlong(record, field.path, elementsOf).flatMap((value) =>
    typeof value === 'object' ? idsIn(value) : [value],
  );
}

/** Ids that machines make are this long, and no role or state is. */
const LONG_ID = 20;
/** A number from here up is a time in milliseconds. */
const EARLY_TIME = 1e12;

/**
 * A push key may be the place of an id in a list, or itself the id of a member, as in `{ '-Nx…': 'admin' }`. Where the
 * value does not tell which, both are looked up, and only one of them will name a record.
 */
function idsUnderPushKeys({ guesses }: Join, children: Fields): unknown[] {
  return Object.entries(children).flatMap(([key, value]) => {
    if (typeof value !== 'string' && !(typeof value === 'number' && value < EARLY_TIME)) return [key];
    const isElement = (isIndex(key) && Object.hasOwn(children, '0')) || String(value).length >= LONG_ID;
    if (isElement) return [value];
    guesses.add(String(value));
    return [key, value];
  });
}

/** What a path finds in each element of the lists on its way. `behind` is the path of `value`. */
function valuesAlong(value: unknown, path: Path, elementsOf: Elements, behind: Path = []): unknown[] {
  const [key, ...rest] = path;
  if (value === undefined || key === undefined) return value === undefined ? [] : [value];
  const child = childOf(value, key);
  const elements = child === undefined && !isIndex(key) && behind.length > 0 ? elementsOf(value, behind) : [];
  if (elements.length > 0)
    return elements.flatMap((element) => valuesAlong(element, path, elementsOf, [...behind, '*']));
  return valuesAlong(child, rest, elementsOf, [...behind, key]);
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

/** The query of a relation's children. That the rules deny a value which may be no id at all is no failure. */
export function criteriaOf({ tree: { criteria, collection }, guesses }: Join): Criteria {
  if (guesses.size === 0) return criteria;
  const isGuess = (denial: unknown): boolean => guesses.has((denial as Fault).details.storedId ?? '');
  return { ...criteria, leaveOut: (denial) => (isGuess(denial) ? undefined : collection.leaveOut(denial)) };
}
