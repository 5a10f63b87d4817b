import { append, batch, everything, increment, listed, without } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { SCHEMA_TYPES } from '../../src/mongoose/model/schema-types.js';
import { failure, follow, ids, range } from '../support/consumers.js';
import { emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const { Schema, SchemaType } = mongoose;
const { Decimal128, ObjectId } = mongoose.Types;
const mongo = useMongo();
const open = modelsOn(mongo);
const ROUTES = [
  ['as one command', {}],
  ['by save', { hooks: emptySaveHook }],
  ['by a query', { updates: 'query', hooks: (schema) => schema.pre('find', () => {}) }],
];

test('every type in Schema.Types has been looked at', () => {
  // An alias, such as `Oid`, is the same class as the type that it stands for.
  const known = [...Object.keys(SCHEMA_TYPES), 'Subdocument'].map((name) => Schema.Types[name]);
  const unknown = Object.keys(Schema.Types).filter((name) => !known.includes(Schema.Types[name]));
  expect(unknown).toEqual([]);
});

test("a plugin's type casts its own values, in filters, writes and reads", async () => {
  class Shouted extends SchemaType {
    constructor(key, options) {
      super(key, options, 'Shouted');
    }
    cast(value) {
      return String(value).toUpperCase();
    }
  }
  Schema.Types.Shouted = Shouted;
  try {
    const { repo, stored } = await open({ word: Shouted }, { documents: [{ _id: 'old', word: 'quiet' }] });
    await repo.create({ id: 'a', word: 'hi' });
    await repo.update('a', { word: 'ho' });
    expect([(await stored()).word, (await repo.get('old')).word]).toEqual(['HO', 'QUIET']);
    expect(ids(await repo.find({ where: { word: 'ho' } }))).toEqual(['a']);
  } finally {
    delete Schema.Types.Shouted;
  }
});

// Mongoose 8.9 has no unions.
describe.for(Schema.Types.Union ? ROUTES : [])('a union, written %s,', ([, options]) => {
  test('is cast by Mongoose in filters, writes and reads', async () => {
    const point = new Schema({ x: { type: Number, max: 9 }, y: { type: Number, default: 0 } }, { _id: false });
    const fields = { v: { type: 'Union', of: [Number, Boolean] }, at: { type: 'Union', of: [Number, point] } };
    const { repo, stored, model } = await open(fields, {
      documents: [{ _id: 'old', v: '5', at: { x: '1' } }],
      ...options,
    });
    await repo.create({ id: 'a', v: '42', at: { x: 1 } });
    expect(ids(await repo.find({ where: { v: '42' } }))).toEqual(['a']);
    const live = follow(repo.live({ where: { v: 'yes' } }));
    await repo.update('a', { v: 'true' });
    // Mongoose's own update queries fail on a subdocument in a union.
    await new MongooseRepository(model).update('a', { 'at.x': '2' });
    await live.until(['a'], ids);
    expect(await stored()).toMatchObject({ v: true, at: { x: 2, y: 0 } });
    expect(await repo.get('old')).toEqual({ id: 'old', v: 5, at: { x: 1, y: 0 } });
    for (const call of [repo.update('a', { v: 'maybe' }), repo.find({ where: { v: 'maybe' } })].map(failure))
      expect(await call).toMatchObject({ code: 'invalid' });
  });
});

describe.for(ROUTES)('written %s,', ([, options]) => {
  test('a decimal and a bigint are incremented exactly', async () => {
    const documents = [{ _id: 'a', price: Decimal128.fromString('500.10'), big: 2n ** 60n }, { _id: 'b' }];
    const fields = { price: Schema.Types.Decimal128, big: BigInt };
    const { repo, stored, model } = await open(fields, { documents, ...options });
    expect((await repo.update('a', { price: increment(-0.3) })).price).toBe('499.80');
    const sums = await Promise.all(range(3).map(() => repo.update('a', { price: increment(1) })));
    expect(sums.map(({ price }) => price)).toEqual(['500.80', '501.80', '502.80']);
    await batch((b) => [0.1, 0.2].map((amount) => b.merge(repo, 'b', { price: increment(amount) })));
    await repo.updateMany({ where: everything() }, { price: increment(1e-7), big: increment(1) });
    await repo.merge('c', { price: increment(0.5) });
    expect(await repo.find()).toEqual([
      { id: 'a', price: '502.8000001', big: 2n ** 60n + 1n },
      { id: 'b', price: '0.3000001', big: 1n },
      { id: 'c', price: '0.5' },
    ]);
    expect((await stored('b')).price).toBeInstanceOf(Decimal128);
    const checked = new MongooseRepository(model, { schema: z.object({ price: z.string() }) });
    expect((await checked.update('c', { price: increment(0.25) })).price).toBe('0.75');
    expect(await failure(repo.update('a', { big: increment(0.5) }))).toMatchObject({ code: 'invalid' });
  });

  test('an increment cannot overflow an Int32', async () => {
    const { repo } = await open({ n: 'Int32' }, { documents: [{ _id: 'a', n: 2 ** 31 - 1 }], ...options });
    expect(await failure(repo.update('a', { n: increment() }))).toMatchObject({ code: 'invalid' });
  });

  test('without takes subdocuments out by their ids, and refuses those that have none', async () => {
    const fields = { lines: [{ sku: String }], bare: [new Schema({ sku: String }, { _id: false })] };
    const { repo } = await open(fields, options);
    const { lines } = await repo.create({ id: 'a', lines: ['x', 'y', 'z'].map((sku) => ({ sku })) });
    const updated = await repo.update('a', { lines: without(lines[0]._id.toUpperCase(), new ObjectId(lines[2]._id)) });
    expect(updated.lines).toEqual([lines[1]]);
    expect((await failure(repo.update('a', { bare: without('x') }))).message).toContain('modify()');
  });

  test('without casts each of a long list of values, and leaves inner arrays alone', async () => {
    const refs = range(200).map(() => new ObjectId());
    const documents = [{ _id: 'a', numbers: range(200), refs, any: [1, [1], 'x'] }];
    const { repo, model } = await open({ numbers: [Number], refs: [ObjectId], any: {} }, { documents, ...options });
    const commands = mongo.commandsOn(model);
    await repo.update('a', {
      numbers: without(...range(199).map(String)),
      refs: without(...refs.slice(1).map(String)),
    });
    expect(JSON.stringify(commands)).not.toContain('$pullAll');
    expect(await repo.update('a', { any: without(...range(100)), numbers: append(1) })).toEqual({
      id: 'a',
      numbers: [199, 1],
      refs: [String(refs[0])],
      any: [[1], 'x'],
    });
  });

  test('a key with a dot in it is removed from a Mixed field, and its look-alike stays', async () => {
    const meta = { 'example.com': 1, example: { com: 2 }, $ref2: 3, 'other.org': 4 };
    const { repo, stored } = await open({ meta: {} }, { documents: [{ _id: 'a', meta }], ...options });
    await repo.modify('a', (record) => (delete record.meta['example.com'], record));
    expect((await stored()).meta).toEqual({ example: { com: 2 }, $ref2: 3, 'other.org': 4 });
    await repo.set('a', { meta: { example: { com: 2 } } });
    expect((await stored()).meta).toEqual({ example: { com: 2 } });
  });

  test('the version can be revealed and tested, and not written', async () => {
    const { repo, model } = await open({ n: Number }, options);
    await repo.create({ id: 'a', n: 1 });
    expect(await repo.get('a', { reveal: ['__v'] })).toEqual({ id: 'a', n: 1, __v: 0 });
    expect(await repo.find({ where: { __v: 0 }, reveal: ['__v'], select: ['__v'] })).toEqual([{ id: 'a', __v: 0 }]);
    expect(await repo.update('a', { n: 2 }, { where: { __v: 0 } })).toEqual({ id: 'a', n: 2 });
    await (await model.findById('a')).increment().save();
    expect(await failure(repo.update('a', { n: 3 }, { where: { __v: 0 } }))).toMatchObject({ code: 'not-found' });
    for (const call of [repo.update('a', { __v: 5 }), repo.find({ select: ['__v'] })].map(failure))
      expect(await call).toMatchObject({ code: 'invalid' });
  });
});

test('listed gives what populate does, through subdocuments and over a Map of references', async () => {
  const goods = await open({}, { documents: ['g1', 'g2', 'g3'].map((_id) => ({ _id })) });
  const reference = { type: String, ref: goods.model.modelName };
  const { repo } = await open({
    lines: [{ good: reference, extras: [reference] }],
    bySlot: { type: Map, of: reference },
    roles: { type: Map, of: String },
  });
  const lines = [{ good: 'g2', extras: ['g3', 'g1'] }, { good: 'gone' }, { good: 'g2' }];
  await repo.create({ id: 'a', lines, bySlot: { g1: 'g3', left: 'g2' }, roles: { g1: 'admin' } });
  const paths = ['lines.good', 'lines.extras', 'bySlot', 'roles'];
  const include = Object.fromEntries(paths.map((path, index) => [`r${index}`, listed(goods.repo, path)]));
  const { id, ...found } = await repo.get('a', { select: [], include });
  expect(Object.values(found).map(ids)).toEqual([['g2', 'g2'], ['g3', 'g1'], ['g3', 'g2'], ['g1']]);
});

test('binary data that is too large is invalid, and a RangeError of a hook stays as it is', async () => {
  const thrown = new RangeError('offset is out of bounds');
  const hooks = (schema) =>
    schema.pre('validate', function () {
      if (this._id === 'odd') throw thrown;
    });
  const { repo } = await open({ bytes: Buffer }, { hooks, documents: [{ _id: 'a' }] });
  const bytes = Buffer.alloc(18e6);
  for (const write of [() => repo.create({ id: 'b', bytes }), () => repo.update('a', { bytes })])
    expect(await failure(write())).toMatchObject({ code: 'invalid', message: expect.stringContaining('16 MB') });
  expect(await failure(repo.create({ id: 'odd' }))).toBe(thrown);
});
