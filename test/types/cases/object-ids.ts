import { and, appendUnique, between, contains, gt, ifSet, noneOf, not, oneOf, some, without } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import type { Model, Types } from 'mongoose';
import { posts } from './support.js';

declare const id: Types.ObjectId;
declare const perhaps: Types.ObjectId | undefined;
declare const Orders: Model<{
  buyer: Types.ObjectId;
  seller?: Types.ObjectId | null;
  watchers: Types.ObjectId[];
  lines: { good: Types.ObjectId }[];
  status: 'open' | 'paid';
  sizes: number[];
  count: number;
  extra: unknown;
}>;
const orders = new MongooseRepository(Orders);

orders.find({ where: { id, buyer: id, seller: id, extra: id, 'lines.0.good': id } });
orders.find({ where: { id: oneOf([id, 'a']), buyer: noneOf([id]), seller: oneOf([id, null]) } });
orders.find({ where: and({ id: gt(id), buyer: not(id) }, { id: between(id, id), seller: ifSet(perhaps) }) });
orders.find({ where: { watchers: contains(id), lines: some({ good: id }) } });
orders.find({ where: and({ watchers: not(contains(id)) }, { watchers: some(oneOf([id, 'a'])) }) });
orders.update('a', { watchers: appendUnique(id) }, { where: { buyer: id } });
orders.update('a', { watchers: without(id) });
posts.find({ where: { authorId: id } });

// @ts-expect-error Type 'ObjectId' is not assignable
orders.find({ where: { count: id } });
// @ts-expect-error Type 'ObjectId' is not assignable
orders.find({ where: { status: id } });
// @ts-expect-error Type 'Operator<ObjectId>' is not assignable
orders.find({ where: { count: gt(id) } });
// @ts-expect-error is not assignable
orders.find({ where: { sizes: contains(id) } });
// @ts-expect-error is not assignable
orders.update('a', { sizes: without(id) });
