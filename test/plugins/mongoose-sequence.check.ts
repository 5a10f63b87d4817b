import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import sequenceOn from 'mongoose-sequence';
import { expect, test } from 'vitest';
import { failure, ids, range } from '../support/consumers.js';
import { uniqueName, useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, FIELDS, twins } from './twins.js';

const mongo = useMongo();

function counted(definition, field, options = {}) {
  const id = uniqueName();
  const schema = new mongoose.Schema(definition).plugin(sequenceOn(mongo.client), { id, inc_field: field, ...options });
  schema.statics.lastNumber = async () => (await mongo.client.collection('counters').findOne({ id }))?.seq;
  return mongo.model(schema);
}

const subject = {
  build: () => counted(FIELDS, 'serial'),
  // The records of one createMany draw their numbers at once, in no set order.
  comparable: (stored) => ({ ...stored, serial: Math.min(stored.serial, 4) }),
  elsewhere: (Model) => Model.lastNumber(),
};

testEveryMethod(subject);

test('records that are made at once get a number each, and keep it through a change', async () => {
  const { repo } = await twins(subject);
  await Promise.all([repo.createMany(range(5).map((n) => ({ n }))), repo.create({}), repo.create({})]);
  await repo.update(ADA, { n: 9 });
  const all = await repo.find({ orderBy: { serial: 'asc' } });
  expect(all.map(({ serial }) => serial)).toEqual(range(10).map((n) => n + 1));
});

test('a counter in _id gives the ids, and an id that it would replace is refused', async () => {
  const repo = new MongooseRepository(counted({ _id: Number, n: Number }, '_id'));
  expect(await repo.create({ n: 1 })).toEqual({ id: '1', n: 1 });
  expect(await repo.createMany([{ n: 2 }, { n: 3 }])).toEqual(['2', '3']);
  expect(await repo.set('2', { n: 4 })).toEqual({ id: '2', n: 4 });
  for (const write of [() => repo.set('50', { n: 5 }), () => repo.merge('50', { n: 5 })])
    expect(await failure(write())).toMatchObject({ code: 'invalid', issues: [{ path: 'id' }] });
  expect(ids(await repo.find())).toEqual(['1', '2', '3']);
});

test('a counter in a field called id goes by its alias', async () => {
  const repo = new MongooseRepository(counted({ n: Number }, 'id'), { idAlias: 'serial' });
  const { id } = await repo.create({ n: 1 });
  await repo.create({ n: 2 });
  expect(await repo.update(id, { n: 3 })).toEqual({ id, serial: 1, n: 3 });
  expect(await repo.find({ where: { serial: 2 } })).toMatchObject([{ serial: 2, n: 2 }]);
});
