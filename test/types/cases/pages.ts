import type { Includes, Page, PageQuery, QueryOptions, Result } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { flights, typeOf, type Flight } from './support.js';

declare const cursor: string | null | undefined;
declare const maybe: boolean;

const back = await flights.page({ limit: 1, previous: true, before: cursor, select: ['delay'] });
typeOf(back.previous).is<string | null>();
typeOf(back.total).is<number | undefined>();
typeOf(back.items).is<{ id: string; delay: number }[]>();
const both = await flights.page({ limit: 1, previous: true, total: true });
typeOf(both.previous).is<string | null>();
typeOf(both.total).is<number>();
typeOf((await flights.page({ limit: 1, previous: maybe })).previous).is<string | null | undefined>();
// @ts-expect-error No overload matches
flights.page({ limit: 1, previous: 'abc' });
// @ts-expect-error No overload matches
flights.page({ limit: 1, before: 3 });

// An override that knows of `total`, but nothing of `previous`, still compiles.
export class Counted extends FirebaseRepository<Flight> {
  override page(query: PageQuery<Flight> & { total: true }): Promise<Page<Result<Flight>> & { total: number }>;
  override page(query: PageQuery<Flight, undefined, Includes<Flight>>): Promise<Page<Result<Flight>>>;
  override page(query: PageQuery<Flight>, options?: QueryOptions): Promise<Page<Result<Flight>>> {
    return super.page(query, options);
  }
}
