import { Fault, invalid, shorten } from '../../base/fault.js';
import { isList, isPlainObject, type Fields } from '../../base/values.js';
import { isTest, type Predicate } from '../../query/criteria.js';
import { copyNative } from '../../query/native.js';
import { ERROR_NAMES } from '../connection/client-internals.js';
import type { AnyQuery } from '../connection/schema-internals.js';
import type { AnyModel } from '../connection/sdk.js';

const LOGICAL = ['$and', '$or', '$nor'];
const TRUST = 'With sanitizeFilter on, wrap each operator that you mean in mongoose.trusted()';

/** Has the model cast each native filter, once and for all. No `not` can hold one. */
export function castNatives(model: AnyModel, where: Predicate): Predicate {
  if (isTest(where) || where.kind === 'not') return where;
  if (where.kind === 'native') return { ...where, filter: castFilter(model, where.filter) };
  const parts = where.parts.map((part) => castNatives(model, part));
  return parts.some((part, index) => part !== where.parts[index]) ? { ...where, parts } : where;
}

/** Takes the steps of a query that is about to be sent, all of which change the filter in place. */
function castFilter(model: AnyModel, given: Fields): Fields {
  const { base, db, schema } = model;
  const filter = copyNative(given);
  const isSanitized = Boolean(
    (db.config as Fields).sanitizeFilter ?? db.get('sanitizeFilter') ?? base.get('sanitizeFilter'),
  );
  try {
    if ((schema.options as Fields).translateAliases ?? base.get('translateAliases')) model.translateAliases(filter);
    if (isSanitized) base.sanitizeFilter(filter);
    if (!schema.path('id') && namesId(filter)) throw invalid('id', 'is called "_id" in native()');
    const keys = keysIn(filter);
    // The query is never run. It is not made by the model's own `find`, which a plugin may have replaced.
    const cast = (base.Model.find as () => AnyQuery).call(model).cast(model, filter) as Fields;
    checkNoneDropped(keys);
    // A value that cannot be sent fails here, and not as if the connection had.
    base.mongo.BSON.serialize(cast);
    return cast;
  } catch (error) {
    throw error instanceof Fault ? error : refusedBy(model, error, isSanitized);
  }
}

function namesId(filter: unknown): boolean {
  if (isList(filter)) return filter.some(namesId);
  return isPlainObject(filter) && ('id' in filter || LOGICAL.some((key) => namesId(filter[key])));
}

type Key = readonly [owner: Fields, name: string];

/** Every key at any depth, the inner ones first. */
function keysIn(value: unknown): Key[] {
  if (isList(value)) return value.flatMap(keysIn);
  if (!isPlainObject(value)) return [];
  return Object.entries(value).flatMap(([name, child]): Key[] => [...keysIn(child), [value, name]]);
}

/** Mongoose drops an empty `$or`, and under `strictQuery` an unknown field. A `deleteMany` would then delete more. */
function checkNoneDropped(keys: readonly Key[]): void {
  const [, name] = keys.find(([owner, key]) => !Object.hasOwn(owner, key)) ?? [];
  if (name === undefined) return;
  if (LOGICAL.includes(name)) throw invalid(name, 'is empty in native(). Give it a condition, or leave it out');
  throw invalid(name, 'is not a field of the model, so strictQuery would drop it from native(). Check its spelling');
}

/** Mongoose's own words stay in the cause, since they quote the value. */
function refusedBy({ modelName }: AnyModel, error: unknown, isSanitized: boolean): Fault {
  const { name = '', path } = (error ?? {}) as { name?: string; path?: string };
  const part = ERROR_NAMES.uncastable.test(name) && path ? ` at "${shorten(path)}"` : '';
  const wayOut = isSanitized ? TRUST : 'Correct what the "cause" names';
  return invalid('where', `has a native() filter that the model ${modelName} refuses${part}. ${wayOut}`, error);
}
