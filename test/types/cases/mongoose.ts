import { contains, gt, increment, listed, many, one, unset } from 'liverepo';
import { MongooseRepository, transaction, type RecordOf } from 'liverepo/mongoose';
import mongoose, { Schema, type Document, type Model, type Types } from 'mongoose';
import { typeOf, users } from './support.js';

const orderSchema = new Schema(
  {
    title: { type: String, required: true },
    status: { type: String, enum: ['open', 'paid'] as const, required: true },
    count: { type: Number, default: 0 },
    note: String,
    buyer: { type: Schema.Types.ObjectId, ref: 'User', required: true },
    watchers: [Schema.Types.ObjectId],
    price: { type: Schema.Types.Decimal128, required: true },
    scan: { type: Buffer, required: true },
    extra: Schema.Types.Mixed,
    tags: [String],
    totals: { type: Map, of: Number, required: true },
    address: { city: String },
    payment: { type: new Schema({ by: { type: Schema.Types.ObjectId, required: true } }), required: true },
    lines: [new Schema({ sku: { type: String, required: true }, count: { type: Number, default: 1 } })],
  },
  { timestamps: true },
);
const orders = new MongooseRepository(mongoose.model('Order', orderSchema));
const order = await orders.getOrThrow('a');
typeOf(order.id).is<string>();
typeOf(order.title).is<string>();
typeOf(order.status).is<'open' | 'paid'>();
typeOf(order.count).is<number>();
typeOf(order.note).is<string | null | undefined>();
typeOf(order.buyer).is<string>();
typeOf(order.watchers).is<string[]>();
typeOf(order.price).is<string>();
typeOf(order.scan).is<Buffer>();
typeOf(order.extra).is<unknown>();
typeOf(order.tags).is<string[]>();
typeOf(order.totals).is<Record<string, number>>();
typeOf(order.address?.city).is<string | null | undefined>();
typeOf(order.payment.by).is<string>();
typeOf(order.lines).is<{ _id?: string; sku: string; count: number }[]>();
typeOf(order.createdAt).is<Date>();
// @ts-expect-error Property '_id' does not exist
typeOf(order._id);
// @ts-expect-error Property '__v' does not exist
typeOf(order.__v);

orders.find({ where: { buyer: 'a', tags: contains('a'), 'totals.eur': gt(1), 'address.city': 'Oslo', 'extra.a': 1 } });
orders.find({ where: { updatedAt: gt(new Date()) }, orderBy: { createdAt: 'desc', 'payment.by': 'asc' } });
orders.find({ include: { by: one(users, 'buyer'), others: listed(users, 'watchers') } });
users.find({ include: { orders: many(orders, 'buyer') } });
orders.create({ title: 'A', buyer: 'a', lines: [{ sku: 'a' }], totals: { eur: 1 }, scan: Buffer.alloc(1) });
orders.update('a', { count: increment(1), note: unset(), 'lines.0.count': 2, 'totals.eur': increment(1) });
orders.modify('a', (old) => ({ ...old, lines: [...old.lines, { sku: 'b', count: 1 }] }));
orders.set('a', order);
// @ts-expect-error 'titel' does not exist in type 'Where<
orders.find({ where: { titel: 'A' } });
// @ts-expect-error '_id' does not exist in type
orders.find({ where: { _id: 'a' } });
// @ts-expect-error Type '"lost"' is not assignable
orders.create({ status: 'lost' });
// @ts-expect-error 'colour' does not exist in type
orders.create({ lines: [{ colour: 'red' }] });
// @ts-expect-error Type 'PatchOperator<"unset">' is not assignable
orders.update('a', { title: unset() });
// @ts-expect-error is not assignable to parameter of type 'MongooseModel<
new MongooseRepository(orderSchema);

// A model with an interface, methods and statics.
interface Member {
  _id: Types.ObjectId;
  name: string;
  boss?: Types.ObjectId;
  roles: Types.Array<string>;
  badges: Types.DocumentArray<{ _id: Types.ObjectId; at: Date }>;
  links: Map<string, { to: Types.ObjectId }>;
  limits: Types.Map<number>;
  photo: Types.Buffer;
  salary: Types.Decimal128;
  key: Types.UUID;
  visits: bigint;
}
interface MemberModel extends Model<Member, object, { greet(): string }> {
  oldest(): Promise<Member>;
}
declare const Members: MemberModel;
typeOf(await new MongooseRepository(Members).getOrThrow('a')).is<{
  id: string;
  name: string;
  boss?: string;
  roles: string[];
  badges: { _id: string; at: Date }[];
  links: Record<string, { to: string }>;
  limits: Record<string, number>;
  photo: Buffer;
  salary: string;
  key: string;
  visits: bigint;
}>();

// An interface that extends Document, as older code has.
interface Pet extends Document {
  name: string;
  owner: Types.ObjectId;
  collar: Types.Subdocument & { size: number };
  feed(): void;
}
const pets = new MongooseRepository(mongoose.model<Pet>('Pet', new Schema({ name: String })));
typeOf(await pets.getOrThrow('a')).is<{ id: string; name: string; owner: string; collar: { size: number } }>();

// Fields keep names that a Document has too.
declare const Cars: Model<{ model: string; collection: string; errors: number }>;
typeOf(await new MongooseRepository(Cars).getOrThrow('a')).is<{
  id: string;
  model: string;
  collection: string;
  errors: number;
}>();

// A repository never populates.
declare const Notes: Model<{ pet: mongoose.PopulatedDoc<Pet> }>;
typeOf((await new MongooseRepository(Notes).getOrThrow('a')).pet).is<string | undefined>();

// Discriminators: a model of one kind, and a union for the base model.
type Click = { kind: 'Click'; at: Date; url: string };
type Sale = { kind: 'Sale'; at: Date; item: Types.ObjectId };
const Events = mongoose.model<Click | Sale>('Event', new Schema({ at: Date }, { discriminatorKey: 'kind' }));
const clicks = new MongooseRepository(Events.discriminator<Click>('Click', new Schema({ url: String })));
typeOf((await clicks.getOrThrow('a')).url).is<string>();
const events = new MongooseRepository(Events);
const [event] = await events.find({ where: { kind: 'Sale', item: 'a' } });
if (event.kind === 'Sale') typeOf(event.item).is<string>();
events.create({ kind: 'Click', url: '/' });

// A field of the model's own that is called `id` goes by its alias.
const Invoices = mongoose.model('Invoice', new Schema({ id: { type: Number, required: true }, total: Number }));
const invoices = new MongooseRepository(Invoices, { idAlias: 'serial' });
const [invoice] = await invoices.find({ where: { serial: gt(1) } });
typeOf(invoice.id).is<string>();
typeOf(invoice.serial).is<number>();
invoices.create({ serial: 2 });

// The record type can be had from the model.
declare const stored: RecordOf<typeof Invoices>;
typeOf(stored.id).is<number>();

// A model without types.
const loose = new MongooseRepository(mongoose.model('Order'));
typeOf((await loose.findOne({ where: { 'a.b': gt(1) } }))?.a).is<unknown>();
loose.create({ a: 1 });

typeOf(await transaction(mongoose.connection, () => orders.count())).is<number>();
