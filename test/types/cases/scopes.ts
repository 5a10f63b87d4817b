import { batch, gt, increment, many, one, type Repository } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { model, Schema, Types } from 'mongoose';
import { db, posts, typeOf, users } from './support.js';

interface Order {
  tenant: string;
  total: number;
  owner: { org: string; name: string };
  deletedAt?: Date;
}
declare const orders: Repository<Order>;
declare const maybe: string | undefined;
const owner = { org: 'o', name: 'n' };

const mine = orders.scope({ tenant: 'acme' });
typeOf((await mine.create({ total: 1, owner })).tenant).is<string>();
orders.scope(() => ({ tenant: 'acme', deletedAt: null })).createMany([{ total: 1, owner }]);
orders.scope(() => ({ tenant: maybe })).create({ total: 1, owner });
mine.scope({ 'owner.org': 'o' }).set('a', { total: 1, owner: { name: 'n' } });
mine.update('a', { total: increment() }, { where: { tenant: 'acme' } });
users.find({ include: { orders: many(mine, 'tenant') } });
mine satisfies Repository<Order>;
// @ts-expect-error Property 'total' is missing
mine.create({ owner });
// @ts-expect-error tennant
orders.scope({ tennant: 'acme' });
// @ts-expect-error tennant
orders.scope({ tenant: 'acme', tennant: 'acme' });
// @ts-expect-error is not assignable
orders.scope({ total: 'one' });
// @ts-expect-error is not assignable
orders.scope({ total: gt(1) });
// @ts-expect-error is not assignable
orders.scope({ tenant: maybe });
// @ts-expect-error is not assignable
orders.scope({ owner });

export function forTenant<T extends { tenant: string }>(all: Repository<T>, tenant: string) {
  return all.scope({ tenant }).find();
}

const OrderModel = model('Order', new Schema({ tenant: Schema.Types.ObjectId, total: Number }));
new MongooseRepository(OrderModel, { scope: () => ({ tenant: new Types.ObjectId() }) }).scope({ total: 1 });
new FirebaseRepository<Order, Omit<Order, 'tenant'>>(db.ref(), { scope: { tenant: 'acme' } }).create({
  total: 1,
  owner,
});
// @ts-expect-error tennant
new MongooseRepository(OrderModel, { scope: { tennant: 'acme' } });
// @ts-expect-error is not assignable
new FirebaseRepository<Order>(db.ref(), { scope: () => ({ tenant: 1 }) });

typeOf(await users.upsert({ name: 'Ada' }, { age: 1 }, { select: ['age'], onCreate: { friendIds: [] } })).is<{
  record: { id: string; age: number | null };
  created: boolean;
}>();
typeOf((await users.upsert({ id: 'a' }, {})).record.name).is<string>();
typeOf((await users.upsertMany([{ name: 'Ada' }], { by: ['name'] })).created).is<number>();
// @ts-expect-error mail
users.upsert({ mail: 'a' }, {});
// @ts-expect-error is not assignable
users.upsert({ name: 1 }, {});
// @ts-expect-error is not assignable
users.upsert({ name: 'Ada' }, {}, { onCreate: { age: 'old' } });
// @ts-expect-error mail
users.upsertMany([{ name: 'Ada' }], { by: ['mail'] });
// @ts-expect-error mail
users.upsertMany([{ name: 'Ada', mail: 'a' }]);

const include = { by: one(users, 'authorId', { select: ['name'] }) };
typeOf((await posts.update('a', { score: 1 }, { include })).by).is<{ id: string; name: string } | null>();
typeOf(await posts.take('a', { include, select: [] })).is<{
  id: string;
  by: { id: string; name: string } | null;
} | null>();
typeOf((await posts.upsert({ id: 'a' }, {}, { include })).record.by?.name).is<string | undefined>();
// @ts-expect-error No overload matches
posts.modify('a', (post) => post, { include: { by: one(users, 'writerId') } });

await batch((b) => {
  typeOf(b.create(mine, { total: 1, owner })).is<string>();
  // @ts-expect-error Property 'tenant' is missing
  b.create(orders, { total: 1, owner });
});
