// Each generated query runs through a repository, and as the filter and the sort that it stands for through plain
// Mongoose. Both must give the same records in the same order, also while a live query follows Mongoose's writes.

import { inspect } from 'node:util';
import fc from 'fast-check';
import { contains, gt, lte, noneOf, not, oneOf, or, some } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { follow } from '../support/consumers.js';
import { uniqueName, useMongo } from '../support/servers.js';
import { shortcutTally } from '../support/shortcuts.js';

const { Schema } = mongoose;
const mongo = useMongo();
const RUNS = { seed: Number(process.env.LIVEREPO_SEED ?? 25), numRuns: 60 * Number(process.env.LIVEREPO_RUNS ?? 1) };

const NUMBERS = [7, '007', -1, '2.50', 10];
const TEXTS = ['007', '7', 7, 'ada', 'Ada', 'Bob', 'éva', '10'];
/** Each type that holds one value, with inputs that it casts. Many read alike, and are stored differently. */
const TYPES = {
  String: [{ type: String }, TEXTS],
  lowercase: [{ type: String, lowercase: true }, TEXTS],
  Number: [{ type: Number }, NUMBERS],
  rounded: [{ type: Number, set: (n) => Math.round(n) }, NUMBERS],
  Int32: [{ type: 'Int32' }, [7, '007', -1, 10]],
  Double: [{ type: 'Double' }, NUMBERS],
  BigInt: [{ type: 'BigInt' }, [7, '7', 2n ** 60n, 2n ** 60n + 1n]],
  Decimal128: [{ type: 'Decimal128' }, [...NUMBERS, '2.5']],
  Boolean: [{ type: Boolean }, [true, 'yes', 0, false]],
  Date: [{ type: Date }, [7, new Date(7), '2020-01-01', new Date(0)]],
  ObjectId: [{ type: 'ObjectId' }, ['a', 'A', '7'].map((digit) => digit.repeat(24))],
  UUID: [{ type: 'UUID' }, ['0', 'f'].map((digit) => `${digit}9190f70-3d30-11e5-8814-0f4df9a59c41`)],
  Buffer: [{ type: Buffer }, ['ada', '7']],
  Mixed: [{ type: 'Mixed' }, [...TEXTS, true, new Date(7)]],
  ...(Schema.Types.Union && { Union: [{ type: 'Union', of: [Number, Boolean] }, [...NUMBERS, true, 'yes']] }),
};
const COLLATIONS = [
  { locale: 'en', strength: 2 },
  { locale: 'fr', strength: 1 },
  { locale: 'en', numericOrdering: true },
];
/** The fields that take a generated type. Those with an `a` and a `b` are one field in two discriminators. */
const SLOTS = ['one', 'nested', 'sub', 'list', 'map', 'line', 'va', 'vb', 'ea', 'eb'];

const typeName = fc.constantFrom(...Object.keys(TYPES));
const definitions = fc.record({
  types: fc.record(Object.fromEntries(SLOTS.map((slot) => [slot, typeName]))),
  collation: fc.option(fc.constantFrom(...COLLATIONS), { freq: 2, nil: undefined }),
  isCollationInSchema: fc.boolean(),
  hasFindHook: fc.boolean(),
});

async function build({ types, collation, isCollationInSchema, hasFindHook }) {
  const of = (slot) => ({ ...TYPES[types[slot]][0] });
  const bare = (fields, options) => new Schema(fields, { _id: false, ...options });
  const fields = {
    _id: String,
    one: { ...of('one'), alias: 'first' },
    nested: { v: of('nested') },
    sub: bare({ v: of('sub') }),
    list: [of('list')],
    map: { type: Map, of: of('map') },
    lines: [bare({ v: of('line') })],
    shape: bare({}, { discriminatorKey: 'kind' }),
  };
  const options = { discriminatorKey: 'kind', autoCreate: false, ...(isCollationInSchema && { collation }) };
  const schema = new Schema(fields, options);
  schema.virtual('wrapped').set(function (v) {
    this.sub = { v };
  });
  if (hasFindHook) schema.pre('find', () => {});
  for (const kind of ['a', 'b']) schema.path('shape').discriminator(kind, bare({ v: of(`e${kind}`) }));
  const model = mongo.model(schema);
  const repo = new MongooseRepository(model);
  for (const kind of ['a', 'b'])
    model.discriminator(uniqueName(), new Schema({ _id: String, v: of(`v${kind}`) }), kind);
  await mongo.client.createCollection(model.collection.name, isCollationInSchema ? {} : { collation });
  return { model, repo };
}

const pick = (types, slot, n) => TYPES[types[slot]][1].at(n % TYPES[types[slot]][1].length);
const choice = fc.nat(100);
const kind = fc.constantFrom('a', 'b');
const drafts = fc.record(
  { kind, shape: kind, n: fc.array(choice, { minLength: 9, maxLength: 9 }), isSparse: fc.constant(true) },
  { requiredKeys: ['kind', 'shape', 'n'] },
);

function dataOf(types, { kind, shape, n, isSparse }) {
  const value = (slot, index) => pick(types, slot, n[index]);
  const always = { kind, v: value(`v${kind}`, 0), shape: { kind: shape, v: value(`e${shape}`, 1) } };
  if (isSparse && n[2] % 2 === 0) return always;
  return {
    ...always,
    first: value('one', 2),
    nested: { v: value('nested', 3) },
    wrapped: value('sub', 4),
    list: [value('list', 5), value('list', 6)],
    map: { k: value('map', 7) },
    lines: [{ v: value('line', 8) }, { v: value('line', 0) }],
  };
}

const PATHS = { one: 'one', nested: 'nested.v', sub: 'sub.v', map: 'map.k', line: 'lines.0.v' };
const OPERATORS = {
  equal: (v) => [v, v],
  not: (v) => [not(v), { $ne: v }],
  oneOf: (v, w) => [oneOf([v, w]), { $in: [v, w] }],
  noneOf: (v, w) => [noneOf([v, w]), { $nin: [v, w] }],
  gt: (v) => [gt(v), { $gt: v }],
  lte: (v) => [lte(v), { $lte: v }],
};
const conditions = fc.record({
  slot: fc.constantFrom(...SLOTS),
  operator: fc.constantFrom(...Object.keys(OPERATORS)),
  n: fc.tuple(choice, choice),
  namesKind: fc.boolean(),
});

/** The same condition for liverepo and for Mongoose. */
function filtersOf(types, { slot, operator, n, namesKind }) {
  const [v, w] = n.map((each) => pick(types, slot, each));
  if (slot === 'list') return [{ list: contains(v) }, { list: v }];
  // Some releases of Mongoose have no ranges on these types. And its ranges skip a number's setter, which liverepo runs.
  const isRange = /^(gt|lte)$/.test(operator);
  const make = OPERATORS[/^(Union|Boolean|UUID)$/.test(types[slot]) && isRange ? 'equal' : operator];
  const tests = [make(v, w)[0], make(types[slot] === 'rounded' && isRange ? Math.round(v) : v, w)[1]];
  if (slot === 'line' && namesKind)
    return [{ lines: some({ v: tests[0] }) }, { lines: { $elemMatch: { v: tests[1] } } }];
  if (slot in PATHS) return tests.map((each) => ({ [PATHS[slot]]: each }));
  const prefix = slot[0] === 'e' ? 'shape.' : '';
  // Where the kinds agree on the type, liverepo casts even if the filter names none. And the text of an id always matches it.
  const [a, b] = ['a', 'b'].map((each) => new Schema({ v: TYPES[types[slot[0] + each]][0] }).path('v').instance);
  const isLeftUncast = !namesKind && a !== b && !/^(ObjectId|UUID|rounded)$/.test(types[slot]);
  return tests.map((each) => ({ ...(!isLeftUncast && { [`${prefix}kind`]: slot[1] }), [`${prefix}v`]: each }));
}

const queries = fc.record({
  either: fc.array(conditions, { minLength: 1, maxLength: 2 }),
  sort: fc.constantFrom('one', 'nested.v', 'sub.v', 'map.k', 'v', 'shape.v'),
  direction: fc.constantFrom('asc', 'desc'),
  limit: fc.constantFrom(3, 100),
});

function plain(value) {
  if (value instanceof Date || typeof value !== 'object' || value === null) return value;
  if (value._bsontype === 'Binary') return value.sub_type === 4 ? String(value.toUUID()) : Buffer.from(value.value());
  if (value._bsontype) return /^(Double|Int32)$/.test(value._bsontype) ? Number(value) : String(value);
  if (Array.isArray(value)) return value.map(plain);
  return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, plain(child)]));
}

function sidesOf({ model }, types, { either, sort, direction, limit }) {
  const filters = either.map((condition) => filtersOf(types, condition));
  const query = { where: or(...filters.map(([ours]) => ours)), orderBy: { [sort]: direction }, limit };
  async function byMongoose() {
    const filter = { $or: either.map((condition) => filtersOf(types, condition)[1]) };
    const documents = await model
      .find(filter)
      .sort({ [sort]: direction, _id: direction })
      .limit(limit);
    return documents.map((document) => {
      const { _id, __v, ...fields } = document.toObject({ flattenMaps: true, minimize: true });
      return { id: _id, list: [], lines: [], ...plain(fields) };
    });
  }
  return { query, byMongoose };
}

test('filters, sorts and live results on generated models give what Mongoose finds', async () => {
  const tally = shortcutTally();
  const documents = fc.array(drafts, { minLength: 8, maxLength: 8 });
  const asked = fc.array(queries, { minLength: 6, maxLength: 6 });
  const property = fc.asyncProperty(definitions, documents, documents, asked, async (definition, first, later, all) => {
    const { types } = definition;
    const opened = await build(definition);
    const { model, repo } = opened;
    const sides = all.map((each) => sidesOf(opened, types, each));
    try {
      await model.create(first.map((draft, index) => ({ _id: `r${index}`, ...dataOf(types, draft) })));
      const lives = sides.map(({ query }) => follow(repo.live(query)));
      async function compare() {
        for (const [index, { query, byMongoose }] of sides.entries()) {
          const expected = await byMongoose();
          tally.note('some records', expected.length > 0 && expected.length < first.length);
          expect(await repo.find(query), inspect([types, all[index]], { depth: 4 })).toEqual(expected);
          await lives[index].until(expected);
        }
      }
      await compare();
      await model.deleteMany({ _id: { $in: ['r0', 'r1'] } });
      await model.create(later.slice(0, 3).map((draft, index) => ({ _id: `s${index}`, ...dataOf(types, draft) })));
      for (const [index, document] of (await model.find({ _id: { $in: ['r2', 'r3', 'r4'] } })).entries())
        await document.set(dataOf(types, { ...later[index + 3], kind: document.kind })).save();
      await compare();
    } finally {
      await repo.close();
      await model.collection.drop();
    }
  });
  await fc.assert(property, { ...RUNS, endOnFailure: true });
  tally.expectShares({ 'some records': 0.5 });
}, 240_000);
