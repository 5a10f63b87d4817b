import { randomUUID } from 'node:crypto';
import { between, contains, gt, many, not, one, oneOf, startsWith } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Store } from '../../src/mongoose/model/store.js';
import { keepStoredForms } from '../../src/mongoose/model/stored-forms.js';
import { collect, failure, follow, ids, next, range } from '../support/consumers.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const { Binary, BSONRegExp, Decimal128, Long, ObjectId, UUID } = mongoose.mongo.BSON;
const mongo = useMongo();
const repoOf = (model, options) => closing(new MongooseRepository(model, options));
const [ADA, BO, CY] = ['ad', 'b0', 'c1'].map((end) => end.padStart(24, '6'));
const TOKEN = randomUUID();

function warningsOn(model) {
  const warnings = [];
  const listener = ({ code, message }) => message.startsWith(model.modelName) && warnings.push({ code, message });
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return warnings;
}

describe.for([
  ['without middleware', (schema) => schema],
  ['with a pre hook', (schema) => schema.pre(['find', 'countDocuments'], () => {})],
  ['with post and init hooks', (schema) => schema.post(['find', 'init'], () => {}).post('findOne', () => {})],
])('%s', ([, withHooks]) => {
  async function seeded(definition, documents, options) {
    const model = mongo.model(withHooks(new Schema(definition)));
    await model.collection.insertMany(documents);
    return { model, repo: repoOf(model, options) };
  }

  test.for([
    ['hex text under ObjectId', Schema.Types.ObjectId, ADA],
    ['upper-case hex under ObjectId', Schema.Types.ObjectId, ADA.toUpperCase()],
    ['other text under ObjectId', Schema.Types.ObjectId, 'legacy-1'],
    ['a number under ObjectId', Schema.Types.ObjectId, 7],
    ['an ObjectId under String', String, new ObjectId(ADA)],
    ['a UUID under String', String, new UUID(TOKEN)],
    ['a Date under String', String, new Date(5)],
    ['text under Number', Number, '50'],
    ['a Long under Number', Number, Long.fromString('9007199254740993')],
    ['text under UUID', Schema.Types.UUID, TOKEN],
    ['an ObjectId under Mixed', {}, new ObjectId(ADA)],
    ['bytes under Buffer', Buffer, Buffer.from('hi')],
  ])('the id that find gives finds the record again: %s', async ([, type, _id]) => {
    const { model, repo } = await seeded({ _id: type, n: Number }, [{ _id, n: 1 }]);
    const [record] = await repo.find();
    const { id } = record;
    expect([await repo.get(id), ...(await repo.getMany([id, id]))]).toEqual([record, record, record]);
    expect(await repo.find({ where: { id } })).toEqual([record]);
    expect(await collect(repo.stream({ where: { id: oneOf([id]) } }))).toEqual([record]);
    expect([await repo.count({ where: { id } }), await repo.count({ where: { id: not(id) } })]).toEqual([1, 0]);
    const live = follow(repo.liveOne(id));
    await live.until(record);
    await model.collection.updateOne({}, { $set: { n: 2 } });
    await live.until({ id, n: 2 });
  });

  test.for([
    ['Mixed', {}],
    ['ObjectId', Schema.Types.ObjectId],
    ['String', String],
  ])('an id in a field of type %s matches as an ObjectId and as text', async ([, type]) => {
    const owners = [new ObjectId(ADA), ADA, new ObjectId(BO)];
    const { model, repo } = await seeded(
      { _id: Number, owner: type, readers: [type] },
      owners.map((owner, _id) => ({ _id, owner, readers: [owner] })),
    );
    const found = async (where) => ids(await repo.find({ where }));
    for (const operand of [ADA, new ObjectId(ADA)]) {
      expect(await found({ owner: operand })).toEqual(['0', '1']);
      expect(await found({ readers: contains(operand) })).toEqual(['0', '1']);
      expect(await found({ owner: not(operand) })).toEqual(['2']);
    }
    expect(await repo.count({ where: { owner: ADA } })).toBe(2);

    const users = await seeded({}, [{ _id: new ObjectId(ADA) }, { _id: BO }]);
    const include = { all: many(repo, 'owner'), last: many(repo, 'owner', { orderBy: { id: 'desc' }, limit: 1 }) };
    expect(await users.repo.get(ADA, { include })).toMatchObject({
      all: [{ id: '0' }, { id: '1' }],
      last: [{ id: '1' }],
    });
    expect(await repo.get('2', { include: { user: one(users.repo, 'owner') } })).toMatchObject({ user: { id: BO } });

    const live = follow(repo.live({ where: { owner: ADA } }));
    await live.until(['0', '1'], ids);
    await model.collection.insertMany(owners.map((owner, index) => ({ _id: index + 3, owner })));
    await live.until(['0', '1', '3', '4'], ids);
  });

  describe.for([
    ['a reference that is no id', 'ref', { ref: '' }],
    ['a regex that JavaScript cannot compile', 'any.rule', { any: { rule: new BSONRegExp('(?i)a++') } }],
    ['a bad value in a subdocument', 'sub.n', { sub: { n: 'seven' } }],
    ['a bad value in an array of subdocuments', 'lines.0.n', { lines: [{ n: 'seven' }] }],
    ['text in the place of a subdocument', 'sub', { sub: 'seven' }],
  ])('%s', ([, path, odd]) => {
    const sub = new Schema({ n: Number }, { _id: false });
    const definition = { _id: String, n: Number, ref: Schema.Types.ObjectId, any: {}, sub, lines: [sub] };
    const top = path.split('.')[0];

    test('fails only the reads that would show it', async () => {
      const { repo } = await seeded(definition, [
        { _id: 'good', n: 1 },
        { _id: 'odd', n: 2, ...odd },
      ]);
      const reads = [repo.find(), repo.get('odd'), collect(repo.stream()), repo.find({ select: [top] })];
      for (const error of await Promise.all(reads.map(failure)))
        expect(error).toMatchObject({ code: 'invalid', storedId: 'odd', issues: [{ path }] });
      const [good] = await Promise.all([repo.get('good'), failure(repo.get('odd'))]);
      expect(good).toMatchObject({ n: 1 });
      for (const shape of [{ select: ['n'] }, { omit: [top] }]) {
        expect(ids(await repo.find(shape))).toEqual(['good', 'odd']);
        expect(await repo.get('odd', shape)).toMatchObject({ n: 2 });
      }
    });

    test('ends no live query that does not show it, or that may leave it out', async () => {
      const reported = [];
      const { model, repo } = await seeded(definition, [{ _id: 'a', n: 1 }]);
      const lenient = repoOf(model, { onUnreadable: ({ storedId }) => reported.push(storedId) });
      const lives = [repo.live({ select: ['n'] }), repo.live({ where: { n: 1 } }), lenient.live()].map(follow);
      await Promise.all(lives.map((live) => live.until(['a'], ids)));
      await model.collection.insertMany([
        { _id: 'odd', n: 2, ...odd },
        { _id: 'z', n: 1 },
      ]);
      await lives[0].until(['a', 'odd', 'z'], ids);
      await Promise.all(lives.slice(1).map((live) => live.until(['a', 'z'], ids)));
      expect(new Set(reported)).toEqual(new Set(['odd']));
    });
  });

  test('a regex that JavaScript can compile reads as one, and a bad hidden value is no failure', async () => {
    const definition = { _id: String, any: {}, pin: { type: Number, select: false } };
    const { model, repo } = await seeded(definition, [{ _id: 'a', any: [/a\/b/i], pin: 'seven' }]);
    const live = follow(repo.live());
    await live.until([{ id: 'a', any: [/a\/b/i] }]);
    await model.collection.updateOne({}, { $set: { any: /c/m } });
    await live.until([{ id: 'a', any: /c/m }]);
  });

  test('a stored field called id is filtered, sorted, selected and followed by its alias', async () => {
    const documents = range(3).map((n) => ({ _id: `r${n}`, id: 30 - n * 10, name: `n${n}` }));
    const { model, repo } = await seeded({ _id: String, id: Number, name: String }, documents, { idAlias: 'serial' });
    const serials = (records) => records.map(({ serial }) => serial);
    const query = { where: { serial: gt(10) }, orderBy: { serial: 'asc' } };
    expect(await repo.get('r0')).toStrictEqual({ id: 'r0', serial: 30, name: 'n0' });
    expect(await repo.find({ where: { id: 'r1', serial: 20 }, select: ['serial'] })).toEqual([
      { id: 'r1', serial: 20 },
    ]);
    expect(await repo.get('r0', { omit: ['serial'] })).toStrictEqual({ id: 'r0', name: 'n0' });
    const { next: after } = await repo.page({ ...query, limit: 1, select: ['name'] });
    expect(serials((await repo.page({ ...query, limit: 1, after })).items)).toEqual([30]);

    const numbers = await seeded({ _id: Number }, [{ _id: 20 }]);
    const include = { same: many(repo, 'serial', { limit: 1, select: ['name'] }) };
    expect(await numbers.repo.get('20', { include })).toEqual({ id: '20', same: [{ id: 'r1', name: 'n1' }] });
    expect(await repo.get('r1', { include: { it: one(numbers.repo, 'serial') } })).toMatchObject({ it: { id: '20' } });

    const live = follow(repo.live(query));
    await live.until([20, 30], serials);
    await model.collection.updateOne({ _id: 'r2' }, { $set: { id: 25 } });
    await live.until([20, 25, 30], serials);

    await model.collection.updateOne({ _id: 'r0' }, { $set: { id: 'thirty' } });
    for (const read of [repo.get('r0'), repo.find({ where: { serial: 'thirty' } })].map(failure))
      expect(await read).toMatchObject({ code: 'invalid', issues: [{ path: 'serial' }] });
  });
});

test('hooks see an id and a reference as the ObjectIds of a query written by hand', async () => {
  const seen = [];
  function note() {
    const { _id, owner } = this.getFilter();
    seen.push([_id, owner]);
  }
  const model = mongo.model(new Schema({ owner: Schema.Types.ObjectId }).pre('find', note).post('find', note));
  await model.collection.insertOne({ _id: ADA, owner: BO });
  expect(await repoOf(model).find({ where: { id: ADA, owner: BO } })).toEqual([{ id: ADA, owner: BO }]);
  expect(seen).toEqual(Array(2).fill([new ObjectId(ADA), new ObjectId(BO)]));
});

test('a hook that sets another id still narrows the read', async () => {
  const schema = new Schema({}).pre('find', function () {
    this.where({ _id: BO });
  });
  const model = mongo.model(schema);
  await model.collection.insertMany([ADA, BO].map((hex) => ({ _id: new ObjectId(hex) })));
  const repo = repoOf(model);
  expect([await repo.get(ADA), await repo.get(BO)]).toEqual([null, { id: BO }]);
});

test('of two forms of one id, get gives the one that the model would find', async () => {
  const model = mongo.model({ form: String });
  await model.collection.insertMany([
    { _id: ADA, form: 'text' },
    { _id: new ObjectId(ADA), form: 'own' },
  ]);
  const repo = repoOf(model);
  expect(await repo.get(ADA)).toEqual({ id: ADA, form: 'own' });
  expect(await repo.count({ where: { id: startsWith('666') } })).toBe(2);
});

test('BSON values and bigints are taken as ids and operands', async () => {
  const types = Schema.Types;
  const model = mongo.model({
    big: BigInt,
    n: Number,
    price: types.Decimal128,
    token: types.UUID,
    bytes: Buffer,
    any: {},
  });
  const [_id, big, price, token] = [new ObjectId(ADA), 2n ** 60n, Decimal128.fromString('1.50'), new UUID(TOKEN)];
  const any = { big, price, token, owner: new ObjectId(BO), zero: 0 };
  await model.collection.insertOne({ _id, big, n: 5, price, token, bytes: Buffer.from('hi'), any });
  const repo = repoOf(model);
  expect(await repo.get(_id)).toMatchObject({ id: ADA });
  const matching = [
    ...[
      { id: _id },
      { big },
      { big: Long.fromBigInt(big) },
      { big: gt(big - 1n) },
      { n: 5n },
      { n: not(big) },
      { price },
      { token },
    ],
    ...[{ bytes: new Binary(Buffer.from('hi')) }, { 'any.big': big }, { 'any.price': price }, { 'any.token': token }],
    ...[{ 'any.token': TOKEN }, { 'any.owner': between(ADA, CY) }, { 'any.zero': not(2n ** 64n) }],
  ];
  for (const where of matching) {
    expect(ids(await repo.find({ where })), Object.keys(where)[0]).toEqual([ADA]);
    expect(ids(await next(closing(repo.live({ where }))))).toEqual([ADA]);
  }
  expect(await repo.count({ where: { big: big + 1n } })).toBe(0);
});

test('what goes back into a Mixed field keeps its stored types, wherever it has moved', () => {
  const { operands } = Store.of(mongo.model({ name: String, any: {} }), undefined);
  const [rule, price] = [new BSONRegExp('a', 'ix'), Decimal128.fromString('1.50')];
  const bytes = new Binary(Buffer.from('hi'), 128);
  const [ada, bo, cy] = [ADA, BO, CY].map((hex) => new ObjectId(hex));
  const stored = {
    name: ada,
    any: { owner: ada, list: [{ by: ada }, { by: bo }], both: [ADA, ada], rule, price, bytes },
  };
  const shown = { list: [{ by: BO }, { by: CY }], both: [ADA, ADA, BO], rule: /a/i, price: '1.50' };
  const value = { name: ADA, any: { ...shown, owner: CY, bytes: Buffer.from('hi'), fresh: ADA } };
  expect(keepStoredForms(operands.placeAt([]), value, stored)).toStrictEqual({
    name: ADA,
    any: { list: [{ by: bo }, { by: cy }], both: [ADA, ada, BO], rule, price, owner: cy, bytes, fresh: ADA },
  });
});

test('a stored field called id is hidden with one warning, and an alias must fit the model', async () => {
  const model = mongo.model({ id: Number, name: String });
  const warnings = warningsOn(model);
  await model.collection.insertMany([{ id: 1 }, { id: 2 }]);
  expect(await repoOf(model).find()).toEqual(Array(2).fill({ id: expect.any(String) }));
  await expect
    .poll(() => warnings)
    .toEqual([{ code: 'LIVEREPO_HIDDEN_ID', message: expect.stringMatching(/idAlias/) }]);
  expect(() => repoOf(model, { idAlias: 'name' })).toThrow(/has already/);
  expect(() => repoOf(mongo.model({}), { idAlias: 'serial' })).toThrow(/no field called "id"/);
});

test('a compound _id is refused by name, or warned of if the schema does not tell', async () => {
  const repo = repoOf(mongo.model({ _id: { day: Number, site: String }, n: Number }));
  for (const read of [repo.find(), repo.get('a'), repo.count(), repo.live().next()].map(failure))
    expect(await read).toMatchObject({ code: 'unsupported', message: expect.stringContaining('compound _id') });

  const model = mongo.model({ _id: {} });
  const warnings = warningsOn(model);
  await model.collection.insertOne({ _id: { day: 1 } });
  expect(await repoOf(model).find()).toHaveLength(1);
  await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_COMPOUND_ID' }]);
});

test('a view with no _id is refused by name', async () => {
  const [source, name] = [mongo.model({ n: Number }), uniqueName()];
  await source.collection.insertOne({ n: 1 });
  await mongo.client.db.createCollection(name, { viewOn: source.collection.name, pipeline: [{ $unset: '_id' }] });
  const repo = repoOf(mongo.client.model(name, new Schema({ n: Number }, { autoCreate: false }), name));
  for (const read of [repo.find(), collect(repo.stream())].map(failure))
    expect(await read).toMatchObject({ code: 'unsupported', message: expect.stringContaining('no _id') });
});

test.for([
  ['asc', false],
  ['asc', true],
  ['desc', false],
  ['desc', true],
])('sorted %s, with index: %s, empty arrays lie before null in pages and live results', async ([direction, index]) => {
  const orderBy = { any: direction };
  const model = mongo.model({ _id: String, any: { type: Schema.Types.Mixed, index } });
  await model.init();
  await model.collection.insertMany([null, [], 2, [], null, 1, []].map((any, n) => ({ _id: `r${n}`, any })));
  const repo = repoOf(model);
  const all = await repo.find({ orderBy });
  const ascending = [[], [], [], null, null, 1, 2];
  expect(all.map(({ any }) => any)).toEqual(direction === 'asc' ? ascending : ascending.toReversed());
  const query = { orderBy, limit: 1, previous: true };
  const pages = [await repo.page(query)];
  while (pages.at(-1).next && pages.length <= all.length)
    pages.push(await repo.page({ ...query, after: pages.at(-1).next }));
  expect(pages.flatMap(({ items }) => items)).toEqual(all);
  for (const [index, { previous }] of pages.slice(1).entries())
    expect(await repo.page({ ...query, before: previous })).toEqual(pages[index]);

  const live = follow(repo.live({ orderBy }));
  await live.until(all);
  await repo.update('r2', { any: [] });
  await live.until(await repo.find({ orderBy }));
});
