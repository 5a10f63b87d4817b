import fc from 'fast-check';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const { ObjectId } = mongoose.Types;
const hex = (n) => String(n).padStart(24, 'a');
const schema = (fields, options) =>
  new mongoose.Schema({ name: String, n: Number, secret: { type: String, select: false }, ...fields }, options);

/** Reads a record as often as it takes for the repository to try the schema's form of an id alone. */
async function warm(repo, id) {
  for (let hits = 0; hits < 100; hits++) await repo.get(id);
  return repo;
}

async function warmedOn(model, connection = mongo.client) {
  await model.collection.insertOne({ _id: new ObjectId(hex(0)), name: 'first' });
  const own = connection === mongo.client ? model : connection.model(model.modelName, schema(), model.collection.name);
  return warm(closing(new MongooseRepository(own)), hex(0));
}

test('after a run of hits a get asks for one _id, and after a miss for every form again', async () => {
  const model = mongo.model(schema());
  const repo = await warmedOn(model);
  await model.collection.insertOne({ _id: hex(1), name: 'stored as text' });
  const commands = mongo.commandsOn(model);
  const filters = () => commands.splice(0).map(({ command }) => command.filter._id);
  const everyForm = (id) => ({ $in: [new ObjectId(id), id] });

  expect(await repo.get(hex(0))).toEqual({ id: hex(0), name: 'first' });
  expect(filters()).toEqual([new ObjectId(hex(0))]);
  expect(await repo.get(hex(1))).toEqual({ id: hex(1), name: 'stored as text' });
  expect(filters()).toEqual([new ObjectId(hex(1)), everyForm(hex(1))]);
  expect(await repo.get(hex(2))).toBeNull();
  expect(filters()).toEqual([everyForm(hex(2))]);
});

test('a get of one _id is tried again after a dropped connection, and a denial is reported', async () => {
  const appName = uniqueName();
  const repo = await warmedOn(mongo.model(schema()), await mongoClient(mongo.uri(), { appName }).asPromise());
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], errorCode: 13 });
  expect(await failure(repo.get(hex(0)))).toMatchObject({ code: 'permission-denied' });
  await mongo.failCommand(appName, { times: 1 }, { failCommands: ['find'], closeConnection: true });
  expect(await repo.get(hex(0))).toMatchObject({ name: 'first' });
});

test('a discriminator never gets the record of another kind', async () => {
  const base = mongo.model(schema());
  const cats = closing(new MongooseRepository(base.discriminator(uniqueName(), new mongoose.Schema({}))));
  const [cat, other] = [await cats.create({ name: 'Tom' }), await base.create({ name: 'Rex' })];
  await warm(cats, cat.id);
  expect(await cats.get(other.id)).toBeNull();
});

// If Mongoose made the collection first, its index would have the collation too, and refuse 'A' beside 'a'.
const caseless = { collation: { locale: 'en', strength: 2 }, autoCreate: false };

test.each([
  ['ObjectId', schema(), [new ObjectId(hex(0)), new ObjectId(hex(1)), hex(1), hex(1).toUpperCase(), hex(2), 7]],
  ['Number', schema({ _id: Number }), [0, 1, '1', '2', 1.5]],
  ['String', schema({ _id: String }), ['first', '1', 1, hex(1), new ObjectId(hex(1)), new ObjectId(hex(2))]],
  ['String, under a collation', schema({ _id: String }, caseless), ['first', 'a', 'A', 'b']],
  ['Mixed', schema({ _id: {} }), ['first', 1, '1', new ObjectId(hex(1)), hex(1)]],
])('a get gives the same after a run of hits as in a new repository, for an id that is %s', async (_, each, keys) => {
  const model = mongo.model(each);
  const [first, ...others] = keys;
  await model.collection.insertOne({ _id: first });
  const warmed = closing(new MongooseRepository(model));
  const id = fc.constantFrom(...others.map(String), ...others.map((key) => String(key).toUpperCase()));
  const options = fc.constantFrom({}, { select: ['n'] }, { omit: ['name'] }, { reveal: ['secret'] });
  const property = fc.asyncProperty(fc.shuffledSubarray(others), id, options, async (stored, wanted, settings) => {
    await model.collection.deleteMany({ n: { $exists: true } });
    for (const [n, _id] of stored.entries()) await model.collection.insertOne({ _id, n, name: 'x', secret: 's' });
    await warm(warmed, String(first));
    const outcomes = [warmed, closing(new MongooseRepository(model))].map((repo) =>
      repo.get(wanted, settings).catch(({ code }) => code),
    );
    expect(await outcomes[0]).toEqual(await outcomes[1]);
  });
  await fc.assert(property, { seed: 7, numRuns: 20 });
});
