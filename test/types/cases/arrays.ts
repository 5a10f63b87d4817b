import { batch, everything, increment, listed, one, type Repository } from 'liverepo';
import { typeOf, users } from './support.js';

declare const carts: Repository<{
  title: string;
  items: { sku: string; qty: number; good: string; parts?: { maker: string; at: Date }[] | null }[];
  owners: Record<string, string>;
  seats: Record<string, { row: number }>;
}>;
declare const i: number;
declare const key: string;

// Keys that are worked out at run time.
carts.update('a', { [`items.${i}.qty`]: 2 });
carts.update('a', { [`items.${i}.qty`]: increment(1), title: 'A', 'items.0.sku': 'a' });
carts.merge('a', { [`seats.${key}.row`]: 1, [key]: 'a' });
carts.updateMany({ where: everything() }, { [`items.${i}.qty` as const]: 0 });
batch((b) => b.merge(carts, 'a', { [`items.${i}.qty`]: 2 }));
// @ts-expect-error is not assignable
carts.update('a', { [`items.${i}.qty`]: true });
// @ts-expect-error is not assignable
carts.update('a', { [`items.${i}.qty`]: 2, title: 1 });
// @ts-expect-error 'titel' does not exist
carts.update('a', { [`items.${i}.qty`]: 2, titel: 'A' });
// @ts-expect-error is not assignable
carts.update('a', { 'items.0.qty': 'two' });
// @ts-expect-error ''items.qty'' does not exist
carts.update('a', { 'items.qty': 2 });

// A path without an index names a field of each element.
typeOf(await carts.getOrThrow('a', { select: ['items.sku'] })).is<{ id: string; items: { sku: string }[] }>();
typeOf((await carts.getOrThrow('a', { select: ['items.qty', 'items.parts.at'] })).items).is<
  { qty: number; parts?: { at: Date }[] | null }[]
>();
typeOf((await carts.getOrThrow('a', { omit: ['items.sku', 'items.good', 'items.parts.at'] })).items).is<
  { qty: number; parts?: { maker: string }[] | null }[]
>();
carts.find({ reveal: ['items.sku'] });
carts.find({
  include: { a: listed(users, 'items.good'), b: listed(users, 'items.parts.maker'), c: listed(users, 'owners') },
});
// @ts-expect-error is not assignable
carts.find({ select: ['items.colour'] });
// @ts-expect-error is not assignable
carts.find({ select: ['items.0.sku'] });
// @ts-expect-error is not assignable
carts.find({ include: { a: listed(users, 'items.parts.at') } });
// @ts-expect-error is not assignable
carts.find({ include: { a: listed(users, 'title') } });
// @ts-expect-error is not assignable
carts.find({ include: { a: one(users, 'items.good') } });
// @ts-expect-error ''items.sku'' does not exist
carts.find({ orderBy: { 'items.sku': 'asc' } });
