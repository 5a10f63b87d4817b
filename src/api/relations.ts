import type { OmitPath, PathHolding, SelectPath } from '../query/paths.js';
import { Relation, type Found, type Includes, type NoIncludes, type Query, type RevealPath } from '../query/types.js';
import type { Repository } from './repository.js';

/**
 * Follows the id in a field. A dangling id gives `null`, as does a record that `query.where` does not match.
 *
 * @example
 * const rows = await flights.find({ include: { from: one(airports, 'origin', { select: ['name'] }) } });
 */
export function one<
  T extends object,
  Input,
  Field extends string,
  Selected extends SelectPath<T> | undefined = undefined,
  Included extends Includes<T> = NoIncludes,
  Omitted extends OmitPath<T> = never,
  Revealed extends RevealPath<T> = never,
>(
  repository: Repository<T, Input>,
  field: Field,
  query?: Pick<Query<T, Selected, Included, Omitted, Revealed>, 'where' | 'select' | 'omit' | 'reveal' | 'include'>,
): Relation<NoInfer<Field>, Found<T, Selected, Included, Omitted, Revealed> | null> {
  return new Relation({ kind: 'one', repository, field, query });
}

/**
 * Follows an array of ids, in its order, an `{ id: true }` map, a Mongoose Map of ids, or a path through an array, such
 * as `'lines.good'`. Dangling ids are left out.
 *
 * @example
 * const group = await groups.get(id, { include: { members: listed(users, 'memberIds') } });
 */
export function listed<
  T extends object,
  Input,
  Field extends string,
  Selected extends SelectPath<T> | undefined = undefined,
  Included extends Includes<T> = NoIncludes,
  Omitted extends OmitPath<T> = never,
  Revealed extends RevealPath<T> = never,
>(
  repository: Repository<T, Input>,
  field: Field,
  query?: Query<T, Selected, Included, Omitted, Revealed>,
): Relation<{ readonly list: NoInfer<Field> }, Found<T, Selected, Included, Omitted, Revealed>[]> {
  return new Relation({ kind: 'listed', repository, field, query });
}

/**
 * Finds the records whose `foreignField` holds the parent's id. `limit` and `offset` apply to each parent.
 *
 * @example
 * await users.find({ include: { latest: many(posts, 'authorId', { orderBy: { date: 'desc' }, limit: 3 }) } });
 */
export function many<
  T extends object,
  Input,
  Selected extends SelectPath<T> | undefined = undefined,
  Included extends Includes<T> = NoIncludes,
  Omitted extends OmitPath<T> = never,
  Revealed extends RevealPath<T> = never,
>(
  repository: Repository<T, Input>,
  foreignField: NoInfer<PathHolding<T, string | number>>,
  query?: Query<T, Selected, Included, Omitted, Revealed>,
): Relation<'id', Found<T, Selected, Included, Omitted, Revealed>[]> {
  return new Relation({ kind: 'many', repository, field: foreignField, query });
}

/**
 * Counts the records whose `foreignField` holds the parent's id.
 *
 * @example
 * await users.find({ include: { open: countOf(posts, 'authorId', { where: { status: 'open' } }) } });
 */
export function countOf<T extends object, Input>(
  repository: Repository<T, Input>,
  foreignField: NoInfer<PathHolding<T, string | number>>,
  query?: Pick<Query<T>, 'where'>,
): Relation<'id', number> {
  return new Relation({ kind: 'countOf', repository, field: foreignField, query });
}
