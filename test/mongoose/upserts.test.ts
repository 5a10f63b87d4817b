import fc from 'fast-check';
import { append, increment, serverTime, unset } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { failure, range } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { emptySaveHook } from '../support/models.js';
import { closing, useMongo } from '../support/servers.js';
import { isOneCommand, shortcutTally, tracerOf } from '../support/shortcuts.js';

const mongo = useMongo();
const FIELDS = {
  email: { type: String, unique: true, lowercase: true },
  name: { type: String, required: true, trim: true },
  plan: { type: String, enum: ['free', 'paid'], default: 'free' },
  n: Number,
  pin: String,
};
const hashOnSave = (schema) =>
  schema.pre('save', function () {
    if (this.isModified('pin')) this.pin = `#${this.pin}`;
  });
const hashInQuery = (schema) =>
  schema.pre('findOneAndUpdate', function () {
    if (this.get('pin')) this.set('pin', `#${this.get('pin')}`);
  });
const MODELS = {
  plain: () => {},
  'save hook': hashOnSave,
  'query hook': hashInQuery,
  'find hook': (schema) => schema.pre(/^find/, () => {}),
};

async function open(fields = FIELDS, { hooks = () => {}, schemaOptions, ...options } = {}) {
  const schema = new mongoose.Schema(fields, schemaOptions);
  hooks(schema);
  const model = mongo.model(schema);
  await model.init();
  const rival = mongo.otherClient.model(model.modelName, schema, model.collection.name);
  const [repo, other] = [model, rival].map((each) => closing(new MongooseRepository(each, options)));
  return { model, repo, other, trace: tracerOf(mongo, model) };
}

describe.for(Object.keys(MODELS))('with a %s model', (kind) => {
  const hooks = MODELS[kind];

  test('an upsert runs the hooks, validators and defaults, for a new record as for an old one', async () => {
    const { repo } = await open(FIELDS, { hooks, schemaOptions: { timestamps: true } });
    const hashed = (pin) => (/save|query/.test(kind) ? `#${pin}` : pin);
    const key = { email: 'Ada@x.io' };
    for (const [patch, path] of [
      [{ n: 1 }, 'name'],
      [{ name: 'Ada', plan: 'gold' }, 'plan'],
    ])
      expect(await failure(repo.upsert(key, patch))).toMatchObject({ code: 'invalid', issues: [{ path }] });
    const made = await repo.upsert(key, { n: increment(2) }, { onCreate: { name: ' Ada ', pin: '1' } });
    const times = { createdAt: expect.any(Date), updatedAt: expect.any(Date) };
    const record = {
      id: expect.any(String),
      email: 'ada@x.io',
      name: 'Ada',
      plan: 'free',
      n: 2,
      pin: hashed('1'),
      ...times,
    };
    expect(made).toEqual({ created: true, record });
    expect(await repo.upsert(key, {}, { onCreate: { name: 'Bo' } })).toEqual({ created: false, record: made.record });
    expect(await repo.upsert(key, { pin: '2' })).toEqual({ created: false, record: { ...record, pin: hashed('2') } });
    expect((await repo.upsert({ email: 'bo' }, {}, { onCreate: { name: 'Bo' } })).record).toMatchObject(times);
    expect(
      await repo.upsertMany(
        [
          { email: 'cy', name: 'Cy', pin: '3' },
          { email: 'BO', pin: '4' },
        ],
        { by: ['email'] },
      ),
    ).toEqual({ created: 1, updated: 1 });
    expect((await repo.find({ orderBy: { email: 'asc' } })).map(({ pin }) => pin)).toEqual(['2', '4', '3'].map(hashed));
  });

  test('racing callers make one record, also in transactions', async () => {
    const { repo, other } = await open(FIELDS, { hooks });
    const add = (each, email) => each.upsert({ email }, { n: increment(1) }, { onCreate: { name: 'Ada' } });
    const alone = range(8).map((n) => add(n % 2 ? repo : other, 'a'));
    const inTransactions = range(6).map((n) =>
      n % 3 === 0 ? add(other, 'b') : transaction(mongo.client, () => add(repo, 'b')),
    );
    const results = await Promise.all([...alone, ...inTransactions]);
    expect(results.filter(({ created }) => created)).toHaveLength(2);
    expect(await repo.find({ orderBy: { email: 'asc' } })).toMatchObject([{ n: 8 }, { n: 6 }]);
  });

  test('another unique field that is in use is a conflict, and upsertMany says how far it got', async () => {
    const { repo } = await open({ ...FIELDS, n: { type: Number, unique: true } }, { hooks });
    const rows = [1, 2, 1].map((n, index) => ({ email: `e${index}`, name: 'x', n }));
    const error = await failure(repo.upsertMany(rows, { by: ['email'] }));
    expect(error).toMatchObject({ code: 'conflict', issues: [{ path: 'n' }], written: 2 });
    expect(await repo.count()).toBe(2);
  });
});

test('on a plain model an upsert is one command, and so are a thousand', async () => {
  const { repo, trace } = await open({ ...FIELDS, tags: [String] }, { schemaOptions: { timestamps: true } });
  await repo.upsert({ email: 'first' }, { name: 'x' });
  for (const patch of [{ name: 'Ada' }, { n: increment(1) }, { tags: append('t') }, {}])
    expect(isOneCommand(await trace(() => repo.upsert({ email: 'a' }, patch, { onCreate: { name: 'x' } })))).toBe(true);
  expect(isOneCommand(await trace(() => repo.upsert({ email: 'a' }, { n: 1 })))).toBe(true);
  const rows = range(1000).map((n) => ({ email: n ? `e${n}` : 'a', name: 'x' }));
  const traced = await trace(() => repo.upsertMany(rows, { by: ['email'] }));
  expect([traced.outcome, isOneCommand(traced)]).toEqual([{ created: 999, updated: 1 }, true]);
});

test.for([
  ['a default', { type: String, default: () => 'made' }],
  ['an ObjectId', undefined],
])('an import gives a new record %s for its id, and finds a reference in either form', async ([, _id]) => {
  const [ref, newRef] = range(2).map(() => new mongoose.Types.ObjectId());
  const { repo, model } = await open({
    ...(_id && { _id }),
    ref: { type: mongoose.Types.ObjectId, unique: true },
    n: Number,
  });
  await model.collection.insertOne({ _id: 'old', ref: String(ref) });
  const rows = [ref, ref, newRef].map((each, n) => ({ ref: String(each), n }));
  expect(await repo.upsertMany(rows, { by: ['ref'] })).toEqual({ created: 1, updated: 2 });
  const made = { _id: _id ? 'made' : expect.any(mongoose.Types.ObjectId), ref: newRef, n: 2, __v: 0 };
  expect(await model.collection.find().toArray()).toEqual([{ _id: 'old', ref: String(ref), n: 1 }, made]);
});

test('upsertMany reads its source at most two chunks ahead of what it has written', async () => {
  const { repo } = await open();
  let [written, lead] = [0, 0];
  function* rows() {
    for (let n = 0; n < 12_000; n++) yield ((lead = Math.max(lead, n - written)), { email: `e${n}`, name: 'x' });
  }
  await repo.upsertMany(rows(), { by: ['email'], onProgress: (done) => (written = done) });
  expect([written, lead <= 8000]).toEqual([12_000, true]);
});

test('an upsert as one command does what a look-up and a save do', async () => {
  const fields = {
    ...FIELDS,
    _id: { type: String, default: () => 'made' },
    stock: { type: Number, min: 0, default: 0 },
    tags: [{ type: String, lowercase: true }],
    at: Date,
    stats: { views: Number, likes: { type: Number, default: 1 } },
    code: { type: String, set: (text) => `${text}!`, alias: 'token' },
  };
  const sides = [await open(fields), await open(fields, { hooks: emptySaveHook })];
  const entriesOf = (...options) =>
    fc
      .uniqueArray(fc.constantFrom(...options), {
        maxLength: 2,
        selector: (each) => Object.keys(each)[0].split('.')[0],
      })
      .map((all) => Object.assign({}, ...all));
  const values = [
    { n: '5' },
    { n: 'many' },
    { plan: 'paid' },
    { tags: ['A'] },
    { code: 'c' },
    { stats: { views: 2 } },
    { n: null },
  ];
  const patches = entriesOf(
    ...values,
    { name: ' Bo ' },
    { n: increment(1) },
    { stock: increment(-1) },
    { tags: append('B') },
    { 'stats.views': 3 },
    { pin: unset() },
    { at: serverTime() },
  );
  const onCreates = entriesOf(...values, { token: 't' }, { at: serverTime() }).map((each) => ({
    name: 'New',
    ...each,
  }));
  const stored = fc.constantFrom(undefined, undefined, { n: 1, stock: 1, pin: 'p' }, { n: null, tags: ['x'] });
  const tally = shortcutTally();
  const property = fc.asyncProperty(
    stored,
    fc.constantFrom({ id: 'a' }, { email: 'A' }),
    patches,
    onCreates,
    fc.boolean(),
    async (old, key, patch, onCreate, isMany) => {
      const [fast, ordinary] = await Promise.all(
        sides.map(async ({ repo, model, trace }) => {
          await model.collection.deleteMany({});
          if (old) await model.collection.insertOne({ _id: 'a', email: 'a', name: 'Old', ...old });
          const write = () =>
            isMany
              ? repo.upsertMany([{ name: 'New', ...patch, ...key }], { by: Object.keys(key) })
              : repo.upsert(key, patch, { onCreate });
          const traced = await trace(() => write().catch(({ code }) => ({ code })));
          const shown = JSON.parse(
            JSON.stringify([traced.outcome, await repo.find()], (name, value) => (name === 'at' ? 'a time' : value)),
          );
          return { ...traced, shown };
        }),
      );
      expect(fast.shown).toEqual(ordinary.shown);
      if (!fast.outcome.code) tally.note(isMany ? 'upsertMany' : 'upsert', isOneCommand(fast));
    },
  );
  await fc.assert(property, runs(150));
  tally.expectShares({ upsert: 0.3, upsertMany: 0.3 });
});

test.for([['email'], ['id']])(
  'an import by %s into a flat schema does what a look-up and a save for each row do',
  async (by) => {
    const fields = {
      ...FIELDS,
      _id: { type: String, required: true },
      tenant: String,
      since: { type: Number, immutable: true },
    };
    const sides = [await open(fields), await open(fields, { hooks: emptySaveHook })];
    const values = {
      name: fc.constantFrom(' Ada ', 7),
      plan: fc.constantFrom('paid', 'free'),
      n: fc.constantFrom(1, '2', null, increment(1)),
    };
    const row = fc
      .tuple(fc.constantFrom(...'abc'), fc.record(values, { requiredKeys: ['name'] }))
      .map(([id, rest]) => ({ id, email: id.toUpperCase(), ...rest }));
    const last = fc.constantFrom(
      {},
      {},
      { plan: 'gold' },
      { since: 2 },
      { tenant: 'zeta' },
      { email: 'x', id: 'x' },
      { typo: 1 },
    );
    const tally = shortcutTally();
    const property = fc.asyncProperty(fc.array(row, { minLength: 2, maxLength: 4 }), last, async (rows, odd) => {
      const [fast, ordinary] = await Promise.all(
        sides.map(async ({ repo, model, trace }) => {
          await model.collection.deleteMany({});
          await model.collection.insertMany([
            { _id: 'a', email: 'a', name: 'Old', since: 1, tenant: 'acme' },
            { _id: 'x', email: 'x', name: 'x' },
          ]);
          const importing = () =>
            repo.scope({ tenant: 'acme' }).upsertMany(rows.with(-1, { ...rows.at(-1), ...odd }), { by });
          return {
            ...(await trace(() => importing().catch(({ code, written }) => ({ code, written })))),
            stored: await repo.find(),
          };
        }),
      );
      expect([fast.outcome, fast.stored]).toEqual([ordinary.outcome, ordinary.stored]);
      if (!fast.outcome.code) tally.note('bulkWrite', isOneCommand(fast));
    });
    await fc.assert(property, runs(30));
    tally.expectShares({ bulkWrite: 0.5 });
  },
);

test.for([
  ['an index that is not unique', [{ email: 1 }], undefined, false],
  ['an index of more fields', [{ tenant: 1, email: 1 }, { unique: true }], undefined, false],
  ['an index that the scope completes', [{ tenant: 1, email: 1 }, { unique: true }], { tenant: 'acme' }, true],
  ['a sparse index', [{ email: 1 }, { unique: true, sparse: true }], undefined, true],
  [
    'an index of the texts',
    [{ email: 1 }, { unique: true, partialFilterExpression: { email: { $type: 'string' } } }],
    undefined,
    true,
  ],
  [
    'an index of some records',
    [{ email: 1 }, { unique: true, partialFilterExpression: { tenant: null } }],
    undefined,
    false,
  ],
  [
    'an index of the scope’s records',
    [{ email: 1 }, { unique: true, partialFilterExpression: { tenant: null } }],
    { tenant: null },
    true,
  ],
])('whether %s will do for a key', async ([, index, scope, fits]) => {
  const { repo, model } = await open({ tenant: String, email: String }, scope && { scope });
  const upsert = () => repo.upsert({ email: 'a' }, {}).catch(({ code }) => code);
  expect(await upsert()).toBe('missing-index');
  await model.collection.createIndex(...index);
  expect(await upsert()).toEqual(
    fits ? { created: true, record: expect.objectContaining({ email: 'a' }) } : 'missing-index',
  );
});

test('a key that is part of a unique index is told the fields of that index', async () => {
  const hooks = (schema) => schema.index({ tenant: 1, sku: 1 }, { unique: true });
  const { repo } = await open({ tenant: String, sku: String }, { hooks });
  expect((await failure(repo.upsert({ sku: 'a' }, {}))).message).toContain('Give all of tenant, sku in the key');
});

test('a record that a hook hides is a conflict, and stays as it is', async () => {
  const { repo, model } = await open(FIELDS, {
    hooks: (schema) =>
      schema.pre('find', function () {
        this.where({ plan: 'free' });
      }),
  });
  await model.create({ email: 'a', name: 'Ada', plan: 'paid' });
  expect(await failure(repo.upsert({ email: 'a' }, { name: 'Bo' }))).toMatchObject({ code: 'conflict' });
  expect(await model.collection.find().toArray()).toMatchObject([{ name: 'Ada' }]);
});

test('the hooks of an update query run once for a new record, and once for an old one', async () => {
  const seen = [];
  const { repo } = await open(
    { _id: String, n: Number },
    { hooks: (schema) => schema.post('findOneAndUpdate', (document) => void seen.push(document.n)) },
  );
  for (const n of [1, 2]) await repo.upsert({ id: 'a' }, { n });
  expect(seen).toEqual([1, 2]);
});

test('onCreate is for a new record alone, with its setters and its timestamps', async () => {
  const title = {
    type: String,
    set(text) {
      this.set('slug', text.toLowerCase());
      return text;
    },
  };
  const { repo } = await open({ _id: String, title, slug: String, n: Number }, { schemaOptions: { timestamps: true } });
  const createdAt = new Date(0);
  for (const title of ['One', 'Two']) await repo.upsert({ id: 'a' }, { n: 1 }, { onCreate: { title } });
  await repo.upsert({ id: 'b' }, { n: 1 }, { onCreate: { createdAt } });
  expect(await repo.find()).toMatchObject([{ title: 'One', slug: 'one' }, { createdAt }]);
});

test('under a collation, the last of the keys that it takes for one wins', async () => {
  const hooks = (schema) =>
    schema.pre('save', async function () {
      if (this.n === 1) await this.constructor.countDocuments();
    });
  const { repo } = await open(
    { email: { type: String, unique: true }, n: Number },
    { hooks, schemaOptions: { collation: { locale: 'en', strength: 2 } } },
  );
  const rows = [
    { email: 'a', n: 0 },
    { email: 'A', n: 1 },
    { email: 'a', n: 2 },
  ];
  expect(await repo.upsertMany(rows, { by: ['email'] })).toEqual({ created: 1, updated: 2 });
  expect(await repo.find()).toMatchObject([{ n: 2 }]);
});

test('an upsert joins the transaction of a session', async () => {
  const { repo } = await open();
  const rollBack = new Error('roll back');
  const running = mongo.client.transaction(async (session) => {
    await repo.upsert({ email: 'a' }, { name: 'Ada' }, { session });
    expect(
      await repo.upsertMany(
        [
          { email: 'a', name: 'x' },
          { email: 'b', name: 'x' },
        ],
        { by: ['email'], session },
      ),
    ).toEqual({ created: 1, updated: 1 });
    expect(await failure(repo.upsert({ email: 'c' }, { name: 'x' }, session))).toMatchObject({ code: 'invalid' });
    throw rollBack;
  });
  expect([await failure(running), await repo.count()]).toEqual([rollBack, 0]);
});
