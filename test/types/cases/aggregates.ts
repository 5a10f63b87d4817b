import { average, byDate, count, countOf, gt, max, min, sum } from 'liverepo';
import { flights, posts, typeOf, users } from './support.js';

const busiest = {
  where: { delay: gt(0) },
  groupBy: { origin: 'origin', day: byDate('date', 'day', 'America/Chicago') },
  compute: { flights: count(), lost: sum('delay'), mean: average('delay'), last: max('date') },
  orderBy: { mean: 'asc', flights: 'desc' },
  limit: 10,
} as const;
type Row = { origin: string; day: Date; flights: number; lost: number; mean: number | null; last: Date | null };

typeOf(await flights.aggregate(busiest)).is<Row[]>();
for await (const rows of flights.liveAggregate(busiest)) typeOf(rows).is<Row[]>();
for await (const late of flights.liveCount({ where: { delay: gt(0) } })) typeOf(late).is<number>();
flights.explain(busiest);
typeOf(await flights.aggregate({ compute: { first: min('origin') } })).is<{ first: string | null }>();
typeOf(await posts.aggregate({ groupBy: { status: 'status', zip: 'author.address.zip' } })).is<
  { status: 'open' | 'closed'; zip: number | null }[]
>();
typeOf(await users.find({ select: [], include: { posts: countOf(posts, 'authorId') } })).is<
  { id: string; posts: number }[]
>();

// The type that is expected must not stand in for a groupBy that was left out.
// @ts-expect-error is missing the following properties
const ungrouped: { origin: string; flights: number }[] = await flights.aggregate({ compute: { flights: count() } });
typeOf(ungrouped.length).is<number>();

// @ts-expect-error is not assignable
flights.aggregate({ compute: { total: sum('origin') } });
// @ts-expect-error is not assignable
flights.aggregate({ groupBy: { key: 'orign' } });
// @ts-expect-error is not assignable
flights.aggregate({ groupBy: { day: byDate('origin', 'day') } });
// @ts-expect-error is not assignable
posts.aggregate({ groupBy: { key: 'tags' } });
// @ts-expect-error 'delay' does not exist
flights.aggregate({ groupBy: { key: 'origin' }, orderBy: { delay: 'asc' } });
// @ts-expect-error is not assignable
countOf(posts, 'date');
