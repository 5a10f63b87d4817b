import { batch, increment } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure, follow } from '../support/consumers.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const counts = (records) => records.map(({ n }) => n);

const DEFAULTS = [
  { w: 0 },
  { readConcernLevel: 'local' },
  { readConcernLevel: 'available' },
  { readConcernLevel: 'linearizable' },
  { readConcernLevel: 'majority', w: 1 },
  // This replica set has no secondary, so a read that honoured the preference would fail.
  { ofSchema: { read: 'secondary' } },
  { ofSchema: { writeConcern: { w: 0 } } },
  { serverApi: { version: '1', strict: true, deprecationErrors: true } },
];

test.for(DEFAULTS.flatMap((options) => [false, true].map((hasHook) => ({ ...options, hasHook }))))(
  'writes, batches and live queries are right with %j',
  async ({ hasHook, ofSchema, ...options }) => {
    const connection = await mongoClient(mongo.uri(), options).asPromise();
    const schema = new mongoose.Schema({ _id: String, n: Number }, ofSchema);
    if (hasHook) schema.pre('save', () => {});
    const repo = closing(new MongooseRepository(connection.model(uniqueName(), schema)));
    const live = follow(repo.live());
    await live.until([]);
    await repo.create({ id: 'a', n: 0 });
    expect(await failure(repo.create({ id: 'a' }))).toMatchObject({ code: 'conflict' });
    expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 1 });
    expect(await repo.modify('a', ({ n }) => ({ n: n + 1 }))).toEqual({ id: 'a', n: 2 });
    expect(await repo.updateMany({ where: { n: 2 } }, { n: increment(1) })).toBe(1);
    await batch((b) => b.merge(repo, 'a', { n: increment(1) }));
    await live.until([4], counts);
    expect(await repo.deleteMany({ where: { n: 4 } })).toBe(1);
  },
);
