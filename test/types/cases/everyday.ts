import {
  append,
  appendUnique,
  containsText,
  gt,
  gte,
  hasLength,
  ifSet,
  ignoringCase,
  not,
  one,
  oneOf,
  or,
} from 'liverepo';
import { serverTime, some, startsWith, without } from 'liverepo';
import type { CallOptions, Includes, Page, PageQuery, Patch, Query, QueryOptions, Repository, Result } from 'liverepo';
import type { SelectPath, WithId } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { flights, posts, typeOf, type Flight } from './support.js';

declare const carts: Repository<{
  lines: { id: string; sku: string; count: number }[];
  sizes?: number[];
  any: unknown;
}>;
declare const text: string | undefined;
declare const least: number | undefined;

posts.find({ where: { title: ignoringCase(containsText('a')), status: ignoringCase(oneOf(['open'])) } });
posts.find({ where: { title: ifSet(text, containsText), authorId: ifSet(text), score: ifSet(least, gte) } });
posts.find({ where: { title: ifSet(text, (part) => ignoringCase(containsText(part))), tags: hasLength(gt(1)) } });
posts.find({ where: { tags: some(startsWith('a')) } });
carts.find({
  where: { lines: some({ id: 'x', sku: 'a', count: gt(1) }), sizes: not(some(gt(3))), any: some({ a: 1 }) },
});
carts.find({ where: { lines: some(or({ sku: 'a' }, { count: 2 })) } });
// @ts-expect-error is not assignable
posts.find({ where: { score: containsText('1') } });
// @ts-expect-error is not assignable
posts.find({ where: { title: hasLength(1) } });
// @ts-expect-error is not assignable
posts.find({ where: { title: ifSet(least) } });
// @ts-expect-error is not assignable
posts.find({ where: { tags: some(gt(1)) } });
// @ts-expect-error colour
carts.find({ where: { lines: some({ colour: 'red' }) } });
// @ts-expect-error is not assignable
posts.find({ where: { title: some(startsWith('a')) } });

posts.update('a', { tags: append('a'), date: serverTime(), score: serverTime() });
posts.merge('a', { tags: without('a', 'b') });
carts.update('a', { lines: append({ id: 'x', sku: 'a', count: 1 }), sizes: appendUnique(1) });
// @ts-expect-error is not assignable
posts.merge('a', { tags: append(1) });
// @ts-expect-error is not assignable
posts.merge('a', { title: append('a') });
// @ts-expect-error is not assignable
posts.merge('a', { title: serverTime() });
const unwanted = { id: 'x', sku: 'a', count: 1 };
// @ts-expect-error is not assignable
carts.merge('a', { lines: without(unwanted) });

typeOf(await flights.update('a', {}, { where: { delay: gt(0) } })).is<WithId<Flight>>();
typeOf(await flights.update('a', {}, { select: ['delay'] })).is<{ id: string; delay: number }>();
typeOf(await flights.take('a', { omit: ['date', 'origin'] })).is<{ id: string; delay: number } | null>();
typeOf(await flights.take('a')).is<WithId<Flight> | null>();
// @ts-expect-error dealy
flights.delete('a', { where: { dealy: 1 } });

typeOf(await flights.find({ omit: ['date'] })).is<{ id: string; origin: string; delay: number }[]>();
typeOf((await posts.getOrThrow('a', { omit: ['author.city', 'author.address'] })).author).is<{ name: string }>();
typeOf(
  await flights.get('a', {
    omit: ['origin', 'date'],
    include: { same: one(flights, 'id', { omit: ['delay', 'date'] }) },
  }),
).is<{
  id: string;
  delay: number;
  same: { id: string; origin: string } | null;
} | null>();
// @ts-expect-error is not assignable
flights.find({ omit: ['id'] });
typeOf((await flights.page({ limit: 1, total: true })).total).is<number>();
typeOf((await flights.page({ limit: 1 })).total).is<number | undefined>();

// Overrides that know nothing of `where`, `omit` or `total` still compile.
export class Audited extends FirebaseRepository<Flight> {
  override update(id: string, patch: Patch<Flight>, options?: CallOptions): Promise<WithId<Flight>> {
    return super.update(id, patch, options);
  }

  override delete(id: string, options?: CallOptions): Promise<void> {
    return super.delete(id, options);
  }

  override find<
    Selected extends SelectPath<Flight> | undefined = undefined,
    Included extends Includes<Flight> = Record<never, never>,
  >(query?: Query<Flight, Selected, Included>, options?: QueryOptions): Promise<Result<Flight, Selected, Included>[]> {
    return super.find(query, options);
  }

  override page<
    Selected extends SelectPath<Flight> | undefined = undefined,
    Included extends Includes<Flight> = Record<never, never>,
  >(query: PageQuery<Flight, Selected, Included>): Promise<Page<Result<Flight, Selected, Included>>> {
    return super.page(query);
  }
}
