import { average, batch, gt, increment, sum, type Patch, type Repository } from 'liverepo';
import { MongooseRepository, type InputOf, type RecordOf } from 'liverepo/mongoose';
import mongoose, { Schema, type Model, type Types } from 'mongoose';
import { typeOf } from './support.js';

// A decimal is text in a record, and a number to `increment`, `sum` and `average`.
const { Decimal128 } = Schema.Types;
const billSchema = new Schema({
  title: { type: String, required: true },
  total: { type: Decimal128, required: true },
  tax: { rate: Decimal128 },
  lines: [new Schema({ price: Decimal128 })],
});
const Bills = mongoose.model('Bill', billSchema);
const bills = new MongooseRepository(Bills);
declare const i: number;
typeOf((await bills.create({ total: '1.50' })).total).is<string>();
bills.update('a', { total: increment(-0.3), 'tax.rate': increment(1), 'lines.0.price': increment(1), title: 'A' });
bills.merge('a', { total: '2.00', [`lines.${i}.price`]: increment(1) });
batch((b) => b.merge(bills, 'a', { total: increment(1) }));
const totals = { compute: { all: sum('total'), mean: average('tax.rate') } };
typeOf(await bills.aggregate(totals)).is<{ all: number; mean: number | null }>();
bills.liveAggregate(totals);
bills.explain(totals);
export const general: Repository<RecordOf<typeof Bills>> = bills;
// @ts-expect-error Type 'PatchOperator<"increment">' is not assignable
bills.update('a', { title: increment(1) });
// @ts-expect-error is not assignable
bills.aggregate({ compute: { all: sum('title') } });

export class Purses extends MongooseRepository<{ money: Types.Decimal128 }> {
  pay(id: string) {
    return this.update(id, { money: increment(-1) });
  }

  override merge(id: string, patch: Patch<{ money: string }>) {
    return super.merge(id, patch);
  }
}

// The version.
const bill = await bills.getOrThrow('a', { reveal: ['__v'] });
typeOf(bill.__v).is<number>();
typeOf(bill.title).is<string>();
bills.update('a', { title: 'B' }, { where: { __v: bill.__v } });
bills.find({ where: { __v: gt(0), title: 'A' } });
export const mocked: Awaited<ReturnType<typeof bills.getOrThrow>> = { id: 'a' };
// @ts-expect-error is not assignable
bills.find({ where: { __v: 'first' } });
// @ts-expect-error '__v' does not exist
bills.update('a', { __v: 1 });

// A virtual can be written, but is not in a record.
type Login = { name: string; hash: string };
declare const Logins: Model<Login, object, { check(): boolean }, { password: string }>;
const logins = new MongooseRepository(Logins);
typeOf(await logins.update('a', { name: 'Ada', password: 'a' })).is<{ id: string; name: string; hash: string }>();
logins.create({ name: 'Ada', password: 'a' });
export const plain: MongooseRepository<Login> = logins;
// @ts-expect-error Type 'number' is not assignable
logins.update('a', { password: 1 });
// @ts-expect-error 'check' does not exist
logins.update('a', { check: () => true });
// @ts-expect-error 'errors' does not exist
logins.update('a', { errors: undefined });
// @ts-expect-error 'password' does not exist
logins.find({ where: { password: 'a' } });

const inferredSchema = new Schema({ hash: String }, { virtuals: { password: { set(_text: string) {} } } });
new MongooseRepository(mongoose.model('Inferred', inferredSchema)).update('a', { password: 'a' });

// The type of a model does not tell of `schema.virtual()`, so the type that is written has to.
declare const Untold: Model<Login>;
const told = new MongooseRepository<Login, Login, InputOf<Login & { password: string }>>(Untold);
told.update('a', { password: 'a' });
// @ts-expect-error 'password' does not exist
new MongooseRepository(Untold).update('a', { password: 'a' });
