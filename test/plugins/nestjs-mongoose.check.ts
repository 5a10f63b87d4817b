import 'reflect-metadata';
import { Prop, Schema, SchemaFactory } from '@nestjs/mongoose';
import { contains, count, countOf, many, not } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { follow, ids } from '../support/consumers.js';
import { useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, BO, CY, FIELDS, saving, twins } from './twins.js';

const mongo = useMongo();
const { ObjectId } = mongoose.Types;

class Person {}
// The calls that TypeScript makes of `@Prop(…)` and `@Schema(…)`.
const types = { ...FIELDS, extra: Object, boss: ObjectId, friends: [ObjectId] };
for (const [name, type] of Object.entries(types)) Prop({ type })(Person.prototype, name);
Schema({ timestamps: true })(Person);

const subject = {
  build: () => mongo.model(SchemaFactory.createForClass(Person)),
  seed(Model, fields) {
    const boss = new ObjectId(fields._id === ADA ? CY : ADA);
    return new Model({ ...fields, boss, friends: [boss], createdAt: 0, updatedAt: 0 }).save({ timestamps: false });
  },
  comparable: (stored) => ({ ...stored, createdAt: stored.createdAt > 0, updatedAt: stored.updatedAt > 0 }),
};

testEveryMethod(subject);

test('a reference, which NestJS makes Mixed, matches the id that was read', async () => {
  const { repo, Model } = await twins(subject);
  expect(Model.schema.path('boss').instance).toBe('Mixed');
  const { boss } = await repo.get(BO);
  expect(ids(await repo.find({ where: { boss } }))).toEqual([BO, CY]);
  expect(ids(await repo.find({ where: { friends: contains(boss) } }))).toEqual([BO, CY]);
  await follow(repo.live({ where: { boss } })).until([BO, CY], ids);
  const include = { staff: many(repo, 'boss'), size: countOf(repo, 'boss') };
  expect(await repo.get(ADA, { include })).toMatchObject({ staff: [{ id: BO }, { id: CY }], size: 2 });
  expect(await repo.aggregate({ groupBy: { boss: 'boss' }, compute: { size: count() } })).toEqual([
    { boss: ADA, size: 2 },
    { boss: CY, size: 1 },
  ]);
  expect(await repo.deleteMany({ where: { boss: not(boss) } })).toBe(1);
  expect(ids(await repo.find())).toEqual([BO, CY]);
});

test('a reference stays an ObjectId through every kind of change', async () => {
  const { repo, Plain, expectSameState } = await twins(subject);
  await repo.set(ADA, { ...(await repo.get(ADA)), n: 9 });
  await saving(Plain, ADA, (document) => document.set({ n: 9 }));
  await repo.update(BO, { boss: CY });
  await saving(Plain, BO, (document) => document.set({ boss: new ObjectId(CY) }));
  await repo.modify(CY, (record) => ({ ...record, friends: [...record.friends, BO] }));
  await saving(Plain, CY, ({ friends }) => friends.push(new ObjectId(BO)));
  await expectSameState();
});

test('a new record stores a reference in the form that it is given, as Mongoose does', async () => {
  const Model = subject.build();
  await new MongooseRepository(Model).createMany([{ boss: new ObjectId(ADA) }, { boss: ADA }]);
  const stored = await Model.collection.find().sort({ _id: 1 }).toArray();
  expect(stored.map(({ boss }) => boss)).toEqual([new ObjectId(ADA), ADA]);
});
