import { byDate, count, eachOf, type Repository } from 'liverepo';
import { queryParser } from 'liverepo/http';
import { posts, typeOf } from './support.js';

interface Shirt {
  name: string;
  colours?: readonly ('red' | 'blue')[];
  sizes: (number | null)[] | null;
  sale: { days: Date[] };
  parts: { sku: string }[];
  grid: number[][];
  any: unknown;
}
declare const shirts: Repository<Shirt>;

const byTag = { groupBy: { tag: eachOf('tags'), day: byDate('date', 'day') }, compute: { posts: count() } } as const;
typeOf(await posts.aggregate(byTag)).is<{ tag: string; day: Date; posts: number }[]>();
for await (const [row] of posts.liveAggregate({ groupBy: { tag: eachOf('tags') }, orderBy: { tag: 'desc' } }))
  typeOf(row).is<{ tag: string }>();
posts.explain(byTag);
typeOf(await shirts.aggregate({ groupBy: { a: eachOf('colours'), b: eachOf('sizes'), c: eachOf('sale.days') } })).is<
  { a: 'red' | 'blue'; b: number; c: Date }[]
>();
typeOf(await shirts.aggregate({ groupBy: { a: eachOf('any'), b: eachOf('grid.0') } })).is<
  { a: string | number | bigint | boolean | Date; b: number }[]
>();
// @ts-expect-error is not assignable
shirts.aggregate({ groupBy: { a: eachOf('colors') } });
// @ts-expect-error is not assignable
shirts.aggregate({ groupBy: { a: eachOf('name') } });
// @ts-expect-error is not assignable
shirts.aggregate({ groupBy: { a: eachOf('parts') } });
// @ts-expect-error is not assignable
shirts.aggregate({ groupBy: { a: eachOf('grid') } });
// @ts-expect-error is not assignable
shirts.aggregate({ compute: { a: eachOf('sizes') } });

const parse = queryParser<Shirt>({
  filters: { colours: 'string[]', sizes: { type: 'number[]', operators: ['contains'] }, any: 'number[]' },
});
typeOf(parse('').before).is<string | undefined>();
typeOf((await shirts.page({ ...parse(''), previous: true })).previous).is<string | null>();
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { colours: 'number[]' } });
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { name: 'string[]' } });
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { parts: 'string[]' } });
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { 'sale.days': 'string[]' } });
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { sizes: { type: 'number[]', operators: ['gt'] } } });
// @ts-expect-error is not assignable
queryParser<Shirt>({ filters: { name: { type: 'string', operators: ['contains'] } } });
