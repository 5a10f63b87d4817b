// Each fast path against the ordinary one, on two collections that start with the same documents.

import fc from 'fast-check';
import { append, appendUnique, batch, everything, gt, increment, not, unset, without } from 'liverepo';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { range } from '../support/consumers.js';
import { emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';
import { isOneBulkCommand, isOneCommand, shortcutTally, tracerOf } from '../support/shortcuts.js';

const { Mixed, ObjectId } = mongoose.Schema.Types;
const mongo = useMongo();
async function open(fields, options) {
  const side = await modelsOn(mongo)(fields, options);
  return { ...side, trace: tracerOf(mongo, side.model) };
}
const RUNS = { seed: Number(process.env.LIVEREPO_SEED ?? 19), numRuns: 100 * Number(process.env.LIVEREPO_RUNS ?? 1) };
const FAN = new mongoose.Types.ObjectId('f'.repeat(24));
const FIELDS = {
  name: { type: String, trim: true, maxLength: 3 },
  n: Number,
  stock: { type: Number, min: 0 },
  level: { type: Number, default: 3 },
  tags: [{ type: String, lowercase: true }],
  roles: { type: [String], default: ['user'] },
  fans: [ObjectId],
  lines: [{ _id: false, sku: { type: String, required: true }, qty: { type: Number, default: 1 } }],
  stats: { views: Number },
  prices: { type: Map, of: Number },
  any: Mixed,
};

const storedFields = fc.record(
  {
    n: fc.constantFrom(0, 2, null),
    stock: fc.constantFrom(1, 5),
    level: fc.constant(1),
    tags: fc.constantFrom([], ['a', 'b', 'a'], null),
    roles: fc.constant(['admin']),
    fans: fc.constantFrom([FAN], [String(FAN)]),
    lines: fc.constant([{ sku: 'old', qty: 2 }]),
    stats: fc.constant({ views: 1 }),
    prices: fc.constant({ tea: 1 }),
    any: fc.constantFrom(1, 'text', [1], { k: 1 }),
  },
  { requiredKeys: [] },
);
const listChange = (...values) =>
  fc
    .tuple(fc.constantFrom(append, appendUnique, without), fc.constantFrom(...values))
    .map(([make, value]) => make(value));
const numberChange = fc.constantFrom(increment(1), increment(-2), 4, '5', 'many', null, unset());
const change = fc.oneof(
  fc.tuple(fc.constant('name'), fc.constantFrom(' a ', 'long', 7, unset())),
  fc.tuple(fc.constantFrom('n', 'stock', 'level', 'stats.views', 'prices.tea', 'any', 'any.k'), numberChange),
  fc.tuple(fc.constantFrom('tags', 'roles', 'any'), fc.oneof(listChange('a', 'B', 'user', 1), fc.constant(['C']))),
  fc.tuple(fc.constant('fans'), listChange(String(FAN), 'e'.repeat(24), 'no id')),
  fc.tuple(fc.constant('lines'), fc.constantFrom(append({ sku: 'new' }), append({ qty: 1 }))),
);
const patches = fc
  .uniqueArray(change, { minLength: 1, maxLength: 2, selector: ([path]) => path.split('.')[0] })
  .map(Object.fromEntries);
const filters = fc.constantFrom(everything(), { n: gt(0) }, { n: null }, { stock: not(5) });

const outcomeOf = (writing) =>
  writing.catch((error) => {
    if (!error.code) throw error;
    return { code: error.code, paths: error.issues.map(({ path }) => path.split('.')[0]) };
  });

/** Saving also stores the defaults that a document lacked, so the two are compared as readers get them. Gives the traces. */
async function expectSame(sides, documents, write) {
  const [fast, ordinary] = await Promise.all(
    sides.map(async ({ repo, model, trace }, side) => {
      const inserts = documents.map((document) => ({ insertOne: { document } }));
      await model.collection.bulkWrite([{ deleteMany: { filter: {} } }, ...inserts]);
      return { ...(await trace(() => outcomeOf(write(repo, side === 0)))), records: await repo.find() };
    }),
  );
  expect([fast.outcome, fast.records]).toEqual([ordinary.outcome, ordinary.records]);
  return { fast, ordinary };
}

test('a patch as one command does what a load and a save do', async () => {
  const sides = [await open(FIELDS), await open(FIELDS, { updates: 'save' })];
  const calls = {
    update: (repo, patch, where) => repo.update('a', patch, { where }),
    merge: (repo, patch) => repo.merge('a', patch),
    upsert: (repo, patch) => repo.merge('new', patch),
    batch: (repo, patch) => batch((b) => b.merge(repo, 'a', patch)),
    updateMany: (repo, patch, where) => repo.updateMany({ where }, patch),
  };
  const kinds = fc.constantFrom(...Object.keys(calls));
  const tally = shortcutTally();
  const property = fc.asyncProperty(storedFields, patches, filters, kinds, async (fields, patch, where, kind) => {
    const { fast, ordinary } = await expectSame(sides, [{ _id: 'a', ...fields }], (repo) =>
      calls[kind](repo, patch, where),
    );
    const isShortcut = kind === 'updateMany' ? isOneBulkCommand : isOneCommand;
    expect(isShortcut(ordinary)).toBe(false);
    if (!fast.outcome?.code) tally.note(kind, isShortcut(fast));
  });
  await fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns * 2 });
  tally.expectShares({ update: 0.25, merge: 0.25, upsert: 0.25, batch: 0.25, updateMany: 0.25 });
});

test('a bulk write as one command does what writing each record does', async () => {
  const sides = [
    await open(FIELDS),
    await open(FIELDS, { updates: 'save', deletes: (document) => document.deleteOne() }),
  ];
  const documents = fc
    .array(storedFields, { maxLength: 4 })
    .map((all) => all.map((each, n) => ({ _id: `r${n}`, ...each })));
  // Where one record refuses a patch, which of the others are written is left open.
  const fitting = fc.constantFrom(
    { n: increment(1) },
    { level: increment(1) },
    { tags: append('z') },
    { fans: without(String(FAN)) },
    null,
  );
  const tally = shortcutTally();
  const property = fc.asyncProperty(documents, filters, fitting, async (all, where, patch) => {
    const { fast, ordinary } = await expectSame(sides, all, (repo) =>
      patch ? repo.updateMany({ where }, patch) : repo.deleteMany({ where }),
    );
    expect(isOneBulkCommand(ordinary)).toBe(false);
    tally.note(patch ? 'updateMany' : 'deleteMany', isOneBulkCommand(fast));
  });
  await fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns / 2 });
  tally.expectShares({ updateMany: 0.5, deleteMany: 1 });
});

test.for([
  ['flat', { name: FIELDS.name, n: Number, level: FIELDS.level }],
  ['nested', FIELDS],
])('creates that travel together on a %s model do what saves in turn do', async ([, fields]) => {
  const unique = { ...fields, n: { type: Number, unique: true, sparse: true } };
  const sides = [await open(unique), await open(unique, { hooks: emptySaveHook })];
  const record = fc.record(
    { id: fc.constantFrom(...'abcde'), name: fc.constantFrom(' a ', 'long'), n: fc.constantFrom(1, '2', 3, 'many') },
    { requiredKeys: ['id'] },
  );
  async function createAll(repo, records, isTogether) {
    if (isTogether) return Promise.all(records.map((each) => outcomeOf(repo.create(each))));
    const outcomes = [];
    for (const each of records) outcomes.push(await outcomeOf(repo.create(each)));
    return outcomes;
  }
  // Documents are validated side by side, so as with `Model.create` either of two rivals for a unique value may win.
  const areRivals = (a, b) => fields === FIELDS && a.n !== undefined && a.n === b.n;
  const records = fc.uniqueArray(record, { maxLength: 5, comparator: (a, b) => a.id === b.id || areRivals(a, b) });
  const isJoint = ({ commands }) => commands.some(({ command }) => command.documents?.length > 1);
  const tally = shortcutTally();
  const property = fc.asyncProperty(records, async (all) => {
    const { fast, ordinary } = await expectSame(sides, [{ _id: 'a', n: 1 }], (repo, isFast) =>
      createAll(repo, all, isFast),
    );
    const valid = fast.outcome.filter(({ code }) => code !== 'invalid').length;
    expect([isJoint(ordinary), ordinary.documents]).toEqual([false, all.length]);
    if (valid > 1) tally.note('one insert', isJoint(fast));
    if (valid > 0) tally.note('no documents', fast.documents <= all.length - valid);
  });
  await fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns / 2 });
  tally.expectShares({ 'one insert': 0.5, ...(fields !== FIELDS && { 'no documents': 0.5 }) });
});

test('increments that go out as their sum do what they do in turn', async () => {
  const sides = [await open(FIELDS), await open(FIELDS, { updates: 'save' })];
  const steps = fc.array(fc.tuple(fc.constantFrom('n', 'stock', 'level'), fc.constantFrom(1, -2)), { maxLength: 3 });
  const isSummed = ({ outcome, commands }) =>
    commands.filter(({ name }) => name !== 'find').length < outcome.filter(({ code }) => !code).length;
  const tally = shortcutTally();
  const property = fc.asyncProperty(storedFields, steps, async (fields, all) => {
    const patches = all.flatMap(([name, amount]) => range(3).map(() => ({ [name]: increment(amount) })));
    const { fast, ordinary } = await expectSame(sides, [{ _id: 'a', ...fields }], (repo) =>
      Promise.all(patches.map((patch) => outcomeOf(repo.update('a', patch)))),
    );
    expect(isSummed(ordinary)).toBe(false);
    if (all.length > 0) tally.note('sum', isSummed(fast));
  });
  await fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns / 4 });
  tally.expectShares({ sum: 0.3 });
});
