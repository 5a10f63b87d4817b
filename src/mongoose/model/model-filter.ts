import { Fault } from '../../base/fault.js';
import { isList, isPlainObject, sameValue, type Fields } from '../../base/values.js';
import { conjuncts, ID, isIn, isTest, type Criteria, type Predicate, type Test } from '../../query/criteria.js';
import { isSearch } from '../../query/native.js';
import { beforeSending, CastFilter, hasSetters, type AnyQuery } from '../connection/schema-internals.js';
import { bsonType } from '../connection/sdk.js';
import { allOf, conditionOf, nameOf, toFilter } from './filters.js';
import { layoutOf, placesAlong } from './layout.js';
import type { Store } from './store.js';
import { isOwnForm } from './stored-forms.js';

type Conditions = Pick<Criteria, 'where' | 'sort' | 'after'>;

type PlainTest = Extract<Test, { kind: 'in' | 'range' }>;

/** The models whose hooks have been seen to put an `$and` of their own in the place of ours. */
const overwritingAnd = new WeakSet<Store>();
const withheld = new WeakMap<object, Fields>();

/**
 * The filter to hand to the model. Hooks see its simple conditions as in a query written by hand. They can add to it,
 * but never widen it: all of it is there once more, out of their reach.
 */
export function modelFilter(store: Store, criteria: Conditions, also: Fields = {}): Fields {
  const isAllOwn = (test: PlainTest): boolean => inOwnForm(store, test) === test;
  const filter = plainFilter(store, plainTests(store, criteria.where).filter(isAllOwn));
  const whole = allOf([toFilter(criteria, store.operands), also]);
  if (Object.keys(whole).length === 0) return filter;
  return overwritingAnd.has(store)
    ? { ...filter, $nor: [new CastFilter({ $nor: [whole] })] }
    : { ...filter, $and: [new CastFilter(whole)] };
}

/**
 * A query on the model, made by `build` from the filter. An id matches both an ObjectId and its text, which Mongoose
 * would cast to one. So hooks see `{ _id: ObjectId }`, as they expect, and that condition is taken out again before the
 * query is sent. The same goes for any field that holds ids.
 */
export function modelQuery<Built extends object>(
  store: Store,
  criteria: Conditions,
  build: (filter: Fields) => Built,
  also?: Fields,
): Built {
  const narrowed = plainTests(store, criteria.where).flatMap((test) => {
    const own = inOwnForm(store, test);
    return own && own !== test ? [own] : [];
  });
  const forHooks = plainFilter(store, narrowed);
  const query = build({ ...forHooks, ...modelFilter(store, criteria, also) });
  if (!(query instanceof store.model.base.Query)) return query;
  if (narrowed.length > 0) withhold(query as AnyQuery, forHooks);
  if (hidesSearch(store, criteria)) beforeSending(query as AnyQuery, liftOutOfNor);
  return query;
}

/** Whether the model is handed a search under `$nor`, which the server refuses. It is lifted out after the hooks. */
export function hidesSearch(store: Store, { where }: Conditions): boolean {
  return overwritingAnd.has(store) && isSearch(where);
}

function liftOutOfNor(filter: Fields): void {
  const parts = isList(filter.$nor) ? filter.$nor : [];
  const ours = parts.find((part) => part instanceof CastFilter);
  if (!ours) return;
  const [whole] = ours.toBSON().$nor as [Fields];
  filter.$and = [...(isList(filter.$and) ? filter.$and : []), new CastFilter(whole)];
  if (parts.length > 1) filter.$nor = parts.filter((part) => part !== ours);
  else delete filter.$nor;
}

/** Keeps conditions from the server, and puts them back for the post hooks. */
function withhold(query: AnyQuery, conditions: Fields): void {
  const taken: Fields = {};
  withheld.set(query, taken);
  beforeSending(query, (filter) => {
    // One that a hook has changed is the hook's own, and stays.
    for (const name of Object.keys(conditions).filter((each) => sameValue(filter[each], conditions[each]))) {
      taken[name] = filter[name];
      delete filter[name];
    }
  });
  query.transform((result) => {
    Object.assign(query.getFilter(), taken);
    return result;
  });
}

/** The filter that a query from `modelQuery` has sent. */
export function sentFilter(query: Pick<AnyQuery, 'getFilter'>): Fields {
  const taken = withheld.get(query) ?? {};
  return Object.fromEntries(Object.entries(query.getFilter()).filter(([name]) => !Object.hasOwn(taken, name)));
}

/** A test with only the values that have the schema's type. `undefined` if it has none. */
function inOwnForm({ operands }: Store, test: PlainTest): PlainTest | undefined {
  const place = operands.placeOf(test.field);
  if (test.kind === 'range')
    return [test.lower, test.upper].every((bound) => !bound || isOwnForm(place, bound.value)) ? test : undefined;
  const values = test.values.filter((value) => isOwnForm(place, value));
  if (values.length === test.values.length) return test;
  return values.length > 0 ? { ...test, values } : undefined;
}

function plainFilter({ model }: Store, tests: readonly PlainTest[]): Fields {
  const entries = tests.map((test) => {
    const condition = conditionOf(test);
    return [nameOf(test.field), isPlainObject(condition) ? model.base.trusted(condition) : condition];
  });
  return Object.fromEntries(entries) as Fields;
}

/** Whether the hooks have left our conditions in. If not, the read is void, and the next one places them elsewhere. */
export function keptConditions(store: Store, given: Fields, sent: Fields): boolean {
  if (!holdsCastFilter(given) || holdsCastFilter(sent)) return true;
  overwritingAnd.add(store);
  if ('$and' in given) return false;
  const wayOut = 'Add conditions with this.where() instead';
  throw new Fault('unsupported', `a query hook of the model throws away the filter that it is given. ${wayOut}`);
}

function holdsCastFilter(value: unknown): boolean {
  if (isList(value)) return value.some(holdsCastFilter);
  return value instanceof CastFilter || (isPlainObject(value) && [value.$and, value.$nor].some(holdsCastFilter));
}

function plainTests(store: Store, where: Predicate): PlainTest[] {
  const { operands, model } = store;
  const byField = new Map<string, PlainTest>();
  const parts = conjuncts(where);
  const ofNatives = parts.flatMap((part) => (part.kind === 'native' ? equalitiesOf(store, part.filter) : []));
  for (const part of [...parts, ...ofNatives]) {
    if (!isTest(part) || (part.kind !== 'in' && part.kind !== 'range') || byField.has(part.field.name)) continue;
    const places = operands.placesOf(part.field);
    const { kind, type } = places.at(-1) ?? {};
    const wouldChange = hasSetters(type) && !(part.field === ID && type?.instance === 'ObjectId');
    // Under `strictQuery`, Mongoose would refuse or drop a field that only a discriminator has.
    const isOwn = places.length === 1 && model.schema.path(nameOf(part.field)) !== undefined;
    if (kind === 'leaf' && isOwn && !wouldChange) byField.set(part.field.name, part);
  }
  return [...byField.values()];
}

/** The plain equalities of a filter that the hooks have been through, such as a tenant. */
export function equalitiesOf({ model }: Store, filter: Fields): Test[] {
  return Object.entries(filter).flatMap(([name, value]) => {
    const path = name.split('.');
    const isScalar = ['string', 'number', 'boolean'].includes(typeof value) || bsonType(value) === 'ObjectId';
    const isLeaf = placesAlong(layoutOf(model.schema), path)?.at(-1)?.kind === 'leaf';
    return isScalar && isLeaf ? [isIn(name === '_id' ? ID : { name, path }, [value]) as Test] : [];
  });
}
