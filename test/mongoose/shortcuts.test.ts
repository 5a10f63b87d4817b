import fc from 'fast-check';
import { everything, increment, unset } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure, numbered, range } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';
import { isOneBulkCommand, isOneCommand, shortcutTally, tracerOf } from '../support/shortcuts.js';

const mongo = useMongo();
const schema = (options) =>
  new mongoose.Schema(
    {
      _id: String,
      name: { type: String, required: true, enum: ['a', 'b', '7'] },
      n: Number,
      stock: { type: Number, min: 0, max: 5 },
      level: { type: Number, default: 3 },
      at: Date,
      stats: { views: Number },
    },
    options,
  );
const open = (model) => ({ model, repo: closing(new MongooseRepository(model)), trace: tracerOf(mongo, model) });
const names = (commands) => commands.splice(0).map(({ name }) => name);

test('a plain model takes one command for an update, so a busy record never makes it wait', async () => {
  const { repo, model } = open(mongo.model(schema({ timestamps: true })));
  await repo.create({ id: 'a', name: 'a', stock: 1 });
  const commands = mongo.commandsOn(model);
  const rivals = range(5).map(() => closing(new MongooseRepository(model)));
  // Patches that differ in more than their amounts cannot go out as a sum.
  const records = await Promise.all(
    rivals.map((rival, index) => rival.update('a', { n: increment(1), at: new Date(index) })),
  );
  expect(records.map(({ n }) => n).sort()).toEqual([1, 2, 3, 4, 5]);
  expect(names(commands)).toEqual(Array(5).fill('findAndModify'));
});

test('a limit holds under concurrent increments', async () => {
  const { repo, model } = open(mongo.model(schema()));
  await repo.create({ id: 'a', name: 'a', stock: 3 });
  const take = () => closing(new MongooseRepository(model)).update('a', { stock: increment(-1) });
  const commands = mongo.commandsOn(model);
  const outcomes = await Promise.allSettled(range(8).map(take));
  expect(names(commands)[0]).toBe('findAndModify');
  expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(Array(5).fill('invalid'));
  expect((await repo.get('a')).stock).toBe(0);
});

test('a plain model takes one write for an updateMany, or one for each chunk if it is to report progress', async () => {
  const { repo, model } = open(mongo.model(schema()));
  await repo.createMany(numbered(1500, () => ({ name: 'a' })));
  const commands = mongo.commandsOn(model);
  expect(await repo.updateMany({ where: everything() }, { n: increment(1), name: 'b' })).toBe(1500);
  expect(isOneBulkCommand({ commands })).toBe(true);
  expect(names(commands).filter((name) => name === 'update')).toHaveLength(1);
  expect(await repo.updateMany({ where: everything() }, { n: increment(1) }, { onProgress() {} })).toBe(1500);
  expect(names(commands).filter((name) => name === 'update')).toHaveLength(2);
  expect(await repo.findOne()).toMatchObject({ n: 2, name: 'b' });
});

test('an updateMany that runs into a unique index says how far it got', async () => {
  const { repo } = open(mongo.model(schema().index({ n: 1 }, { unique: true })));
  await repo.createMany(numbered(3, () => ({ name: 'a' })));
  const error = await failure(repo.updateMany({ where: everything() }, { n: 9 }));
  expect(error).toMatchObject({ code: 'conflict', written: 1, outcomeUnknown: false });
});

test('a validator that reads other fields sees the whole document', async () => {
  function isAfterStart(end) {
    return end > this.start;
  }
  const { repo } = open(mongo.model({ start: Number, end: { type: Number, validate: isAfterStart } }));
  const { id } = await repo.create({ start: 1, end: 2 });
  expect(await failure(repo.update(id, { start: 3 }))).toMatchObject({ code: 'invalid', issues: [{ path: 'end' }] });
});

test('a write to a record that cannot be read back says that it was written', async () => {
  const { repo, model } = open(mongo.model(schema()));
  await model.collection.insertOne({ _id: 'a', at: 'soon' });
  const error = await failure(repo.update('a', { n: 1 }));
  expect(error).toMatchObject({ code: 'invalid', written: 1, issues: [{ path: 'at' }] });
});

test.for([
  ['without', false],
  ['with', true],
])(
  'random records %s timestamps are inserted, or refused, as on a model whose hook needs documents',
  async ([, timestamps]) => {
    const flat = () => schema({ timestamps }).remove('stats');
    const sides = [flat(), flat().pre('insertMany', async () => {})].map((each) => open(mongo.model(each)));
    const value = fc.constantFrom(0, 2, 9, null, 'a', '7', '', true, new Date(7));
    const record = fc.dictionary(fc.constantFrom('name', 'n', 'stock', 'level', 'at', 'createdAt', 'other'), value, {
      maxKeys: 2,
    });
    const tally = shortcutTally();
    const property = fc.asyncProperty(record, async (fields) => {
      const [direct, hydrated] = await Promise.all(
        sides.map(async ({ repo, model, trace }) => {
          await model.collection.deleteMany({});
          const { outcome, documents } = await trace(() =>
            repo.createMany([{ id: 'a', name: 'b', ...fields }]).catch(({ issues }) => issues),
          );
          const stored = Object.entries((await model.collection.findOne()) ?? {});
          const result = [outcome, Object.fromEntries(stored.map(([key, each]) => [key, each > 1e12 ? 'now' : each]))];
          return { result, documents, isStored: stored.length > 0 };
        }),
      );
      expect(direct.result).toEqual(hydrated.result);
      if (hydrated.isStored) expect(hydrated.documents).toBe(1);
      tally.note('no documents', direct.isStored && direct.documents === 0);
    });
    await fc.assert(property, { seed: 7, numRuns: 200 });
    if (!timestamps) tally.expectShares({ 'no documents': 0.25 });
  },
);

test('random patches give the same outcome as on a model whose hook forces a read and a save', async () => {
  const sides = [schema(), schema().pre('save', async () => {})].map((each) => open(mongo.model(each)));
  const number = fc.constantFrom(0, 2, 5, 0.5, null);
  const value = fc.oneof(number, fc.constantFrom('a', 'z', '7', '', true, new Date(7), unset()));
  const change = fc.oneof(value, fc.constantFrom(-3, 1, 0.25).map(increment));
  const field = fc.constantFrom('name', 'n', 'stock', 'level', 'at', 'stats.views');
  const stats = fc.constantFrom(null, {}, { views: 1 });
  const stored = fc.record({ n: number, stock: number, level: number, stats }, { requiredKeys: [] });
  const tally = shortcutTally();
  const property = fc.asyncProperty(
    stored,
    fc.dictionary(field, change, { maxKeys: 2 }),
    fc.boolean(),
    async (fields, patch, isBulk) => {
      const [direct, saved] = await Promise.all(
        sides.map(async ({ repo, model, trace }) => {
          await model.collection.replaceOne({ _id: 'a' }, { name: 'a', ...fields }, { upsert: true });
          const write = () =>
            isBulk ? repo.updateMany({ where: { name: 'a' } }, { ...patch }) : repo.update('a', { ...patch });
          const { outcome, commands } = await trace(() =>
            write().then(
              () => 'done',
              ({ code, issues }) => ({ code, issues }),
            ),
          );
          const isShortcut = outcome === 'done' && (isBulk ? isOneBulkCommand : isOneCommand)({ commands });
          const { stats: after, ...record } = await repo.get('a');
          // Mongoose leaves out an empty object when it saves.
          return { result: [outcome, record, after?.views], isShortcut };
        }),
      );
      expect(direct.result).toEqual(saved.result);
      expect(saved.isShortcut).toBe(false);
      tally.note(isBulk ? 'updateMany' : 'update', direct.isShortcut);
    },
  );
  await fc.assert(property, { seed: 7, numRuns: 250 });
  tally.expectShares({ update: 0.15, updateMany: 0.15 });
});
