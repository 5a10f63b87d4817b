import type { ServerResponse } from 'node:http';
import { and, type Page, type WithId } from 'liverepo';
import { eventResponse, queryParser, sendEvents, toProblem } from 'liverepo/http';
import { flights, posts, typeOf, type Flight, type Post, type User } from './support.js';

declare const response: ServerResponse;
declare const request: Request;

const parse = queryParser<Flight>({
  filters: { id: 'string', origin: 'string', delay: { type: 'number', operators: ['gte'] }, date: 'date' },
  sorts: ['date', 'delay', 'id'],
  maxLimit: 100,
});
const query = parse(new URLSearchParams());
typeOf(await flights.page(query)).is<Page<WithId<Flight>>>();
flights.page({ orderBy: { date: 'desc' }, ...query, where: and(query.where, { origin: 'SFO' }) });
flights.live(query);
queryParser<Post>({ filters: { status: 'string', draft: 'boolean', 'author.address.zip': 'number' } });
queryParser<User>({ filters: { age: 'number', 'teams.red': 'boolean' } });
queryParser<{ any: unknown }>({ filters: { any: 'date' } });

// @ts-expect-error 'orign' does not exist in type
queryParser<Flight>({ filters: { orign: 'string' } });
// @ts-expect-error Type '"string"' is not assignable
queryParser<Flight>({ filters: { delay: 'string' } });
// @ts-expect-error Type '"number"' is not assignable
queryParser<Flight>({ filters: { date: { type: 'number' } } });
// @ts-expect-error Type '"startsWith"' is not assignable
queryParser<Flight>({ filters: { delay: { type: 'number', operators: ['startsWith'] } } });
// @ts-expect-error is not assignable
queryParser<Post>({ filters: { tags: 'string' } });
// @ts-expect-error Type '"author"' is not assignable
queryParser<Post>({ sorts: ['author'] });
// @ts-expect-error is not assignable
posts.page(query);
// @ts-expect-error is not assignable to parameter of type
parse({ origin: 'SFO' });

await sendEvents(response, (options) => ({ board: flights.live(query, options), log: flights.watch({}, options) }));
typeOf(await eventResponse(request, (options) => ({ one: flights.liveOne('a', options) }))).is<Response>();
// @ts-expect-error is missing in type 'Promise<
sendEvents(response, () => ({ board: flights.find() }));
// @ts-expect-error is not assignable
sendEvents(response, (options) => flights.live({}, options));

typeOf(toProblem(null).status).is<number>();
