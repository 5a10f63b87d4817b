import { count, many, max } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { follow, ids } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const NAMES = { a: 'bob', b: 'Cy', c: 'ada', d: 'Bob' };

/** A model whose schema does not tell of the collation that `make` gives its collection. */
function unaware(connection = mongo.client) {
  const name = uniqueName();
  const schema = new mongoose.Schema({ _id: String, name: String, ownerId: String, n: Number }, { autoCreate: false });
  const model = connection.model(name, schema, name);
  async function make(collation = { locale: 'en', strength: 2 }) {
    const collection = await mongo.otherClient.createCollection(name, { collation });
    await collection.insertMany(Object.entries(NAMES).map(([_id, name]) => ({ _id, name, ownerId: 'a' })));
    return collection;
  }
  return { make, repo: closing(new MongooseRepository(model)), model };
}

test("live results follow the collection's own collation, as find does", async () => {
  const { make, repo } = unaware();
  const collection = await make();
  const queries = [
    { where: { name: 'BOB' } },
    { orderBy: { name: 'asc' }, limit: 3 },
    { where: { id: 'a', name: 'BOB' } },
  ];
  const [lives, counted] = [queries.map((query) => follow(repo.live(query))), follow(repo.liveCount(queries[0]))];
  for (const [index, expected] of [['a', 'd'], ['c', 'a', 'd'], ['a']].entries())
    await lives[index].until(expected, ids);
  await collection.updateOne({ _id: 'b' }, { $set: { name: 'boB' } });
  for (const [index, query] of queries.entries()) await lives[index].until(await repo.find(query));
  await counted.until(3);
});

test('a live query learns the collation of a collection that is made, or made again, while it runs', async () => {
  const { make, repo } = unaware();
  const live = follow(repo.live({ where: { name: 'BOB' } }));
  await live.until([]);
  const collection = await make();
  await live.until(['a', 'd'], ids);
  await collection.drop();
  await live.until([]);
  await make({ locale: 'simple' });
  await collection.insertOne({ _id: 'e', name: 'BOB' });
  await live.until(['e'], ids);
});

test("modify does not lose a rival's change of letter case", async () => {
  const { make, repo } = unaware();
  const collection = await make();
  for (const [id, rival] of [
    ['d', 'BOB'],
    ['b', 'CY'],
  ]) {
    const changed = await repo.modify(id, async (record) => {
      await collection.updateOne({ _id: id }, { $set: { name: rival } });
      return { ...record, name: `${record.name}!` };
    });
    expect(changed.name).toBe(`${rival}!`);
  }
});

test('the first aggregate and the first relation of a model go by it too', async () => {
  const [grouped, related] = [unaware(), unaware()];
  await Promise.all([grouped.make(), related.make()]);
  const query = { groupBy: { name: 'name' }, compute: { n: count(), last: max('name') } };
  const rows = await grouped.repo.aggregate(query);
  expect(rows).toHaveLength(4);
  await follow(grouped.repo.liveAggregate(query)).until(rows);
  const include = { owned: many(related.repo, 'ownerId', { orderBy: { name: 'asc' } }) };
  expect(ids((await related.repo.get('a', { include })).owned)).toEqual(['c', 'a', 'd', 'b']);
});

test('a server that will not tell the collation gets one warning, and queries go on', async () => {
  const [appName, warnings] = [uniqueName(), collectWarnings()];
  const { make, repo } = unaware(await mongoClient(mongo.uri(), { appName }).asPromise());
  await make({ locale: 'simple' });
  await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['listCollections'], errorCode: 13 });
  await follow(repo.live({ where: { name: 'Bob' } })).until(['d'], ids);
  await repo.modify('a', (record) => ({ ...record, n: 1 }));
  expect(warnings.map(({ code }) => code)).toEqual(['LIVEREPO_UNKNOWN_COLLATION']);
});
