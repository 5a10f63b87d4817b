import mongoose from 'mongoose';
import { describe, expect, test, vi } from 'vitest';
import { hasOwnGetters, objectionTo } from '../../src/mongoose/connection/document-internals.js';
import * as internals from '../../src/mongoose/connection/schema-internals.js';
import { useMongo } from '../support/servers.js';

const { Schema, Types } = mongoose;
const mongo = useMongo();
const typeOf = (definition) => new Schema({ field: definition }).path('field');

describe('a schema', () => {
  test('knows its virtuals and its aliases', () => {
    const schema = new Schema({ n: { type: Number, alias: 'count' } });
    schema.virtual('posts', { ref: 'Post', localField: '_id', foreignField: 'by' });
    expect(['count', 'posts', 'n', 'constructor'].map((name) => internals.virtualOf(schema, name))).toEqual([
      { isWritable: true, aliasOf: ['n'] },
      { isWritable: false },
      undefined,
      undefined,
    ]);
  });

  test('names its timestamps', () => {
    const named = (timestamps) => internals.timestampsOf(new Schema({}, { timestamps }));
    expect(named(true)).toEqual(['createdAt', 'updatedAt']);
    expect(named({ createdAt: 'born', updatedAt: false })).toEqual(['born']);
    expect(named(false)).toEqual([]);
  });

  test('knows its place among discriminators', () => {
    const base = mongo.model({}, { discriminatorKey: 'kind' });
    expect(internals.discriminatorOf(base.schema)).toBeUndefined();
    const { schema } = base.discriminator(`${base.modelName}Click`, new Schema({}), 'click');
    expect(internals.discriminatorOf(schema)).toEqual({ key: 'kind', value: 'click', isRoot: false });
    expect(internals.discriminatorOf(base.schema)).toMatchObject({ key: 'kind', isRoot: true });
  });
});

describe('a schema type', () => {
  test('shows what it is made of', () => {
    const parts = (definition) => internals.partsOf(typeOf(definition));
    const line = new Schema({ sku: String });
    expect(parts({ type: String, select: false })).toMatchObject({ isHidden: true, container: undefined });
    expect(parts([Date])).toMatchObject({ isHidden: false, container: 'array', inner: { instance: 'Date' } });
    expect(parts({ type: Map, of: Number })).toMatchObject({ container: 'map', inner: { instance: 'Number' } });
    expect([parts(line).container, parts([line]).container]).toEqual([undefined, 'array']);
    if (Schema.Types.Union)
      expect(parts({ type: 'Union', of: [Date] }).alternatives).toMatchObject([{ instance: 'Date' }]);
    for (const { schema } of [parts(line), parts([line])]) expect(schema.paths).toHaveProperty('sku');
  });

  test('lists its getters', () => {
    const get = (value) => value;
    const types = [String, 'UUID', { type: String, get }, { type: 'UUID', get }].map(typeOf);
    expect(types.map(hasOwnGetters)).toEqual([false, false, true, true]);
  });

  test('lists its setters', () => {
    expect([String, { type: String, trim: true }].map(typeOf).map(internals.hasSetters)).toEqual([false, true]);
  });

  test('keeps its default as it was declared', () => {
    const defaults = [Number, { type: Number, default: 5 }, { type: Number, default: Date.now }, [Number]];
    expect(defaults.map(typeOf).map(internals.defaultOf)).toEqual([undefined, 5, Date.now, expect.any(Function)]);
  });

  test('lists its validators by kind', () => {
    const validators = internals.validatorsOf(typeOf({ type: Number, required: true, min: 1, validate: () => true }));
    expect(validators).toMatchObject([{ type: 'required' }, { type: 'min', min: 1 }, { type: 'user defined' }]);
  });

  test('remembers that a function makes it required', () => {
    const types = [true, () => true].map((required) => typeOf({ type: String, required }));
    expect(types.map(internals.isRequiredByFunction)).toEqual([false, true]);
  });

  test('validates a value with no document', () => {
    const type = typeOf({ type: Number, min: 1 });
    expect([0, 1].map((value) => objectionTo(type, value)?.kind)).toEqual(['min', undefined]);
  });

  test('casts an operand through its setters, and a stored value without them', () => {
    const type = typeOf({ type: Number, set: (n) => n * 2 });
    expect([internals.castOperand(type, '2'), internals.castStored(type, '2')]).toEqual([4, 2]);
  });

  test('casts a UUID to a BSON value', () => {
    const [type, text] = [typeOf(Schema.Types.UUID), '09190f70-3d30-11e5-8814-0f4df9a59c41'];
    for (const cast of [internals.castOperand(type, text), internals.castStored(type, text)])
      expect(cast.toUUID().toString()).toBe(text);
  });
});

test('a subdocument says that it is one', () => {
  const model = mongo.model({ sub: new Schema({ n: Number }), lines: [{ n: Number }], nested: { n: Number } });
  const document = new model({ sub: {}, lines: [{}], nested: {} });
  const values = [document.sub, document.lines[0], document.nested, document];
  expect(values.map(internals.isSubdocument)).toEqual([true, true, false, false]);
});

test('an ObjectId writes its twelve bytes into a buffer', () => {
  const id = new Types.ObjectId();
  const hex = id.toHexString();
  id.toHexString = () => 'the slow way';
  expect(internals.hexOf(id)).toBe(hex);
});

describe('a query', () => {
  test('sends an object with toBSON() in its filter uncast, even when it sanitizes', async () => {
    const model = mongo.model({ n: Number }, { strictQuery: 'throw' });
    const commands = mongo.commandsOn(model);
    await model.collection.insertOne({ n: '7', unknown: 1 });
    const filter = new internals.CastFilter({ n: { $eq: '7' }, unknown: 1 });
    const toBSON = vi.spyOn(internals.CastFilter.prototype, 'toBSON');
    expect(await model.find({ $and: [filter] }, null, { sanitizeFilter: true })).toHaveLength(1);
    expect([toBSON.mock.calls.length > 0, commands.at(-1).name]).toEqual([true, 'find']);
  });

  test.for([
    ['find', []],
    ['findOne', []],
    ['countDocuments', []],
    ['updateOne', [{ n: 1 }]],
    ['updateMany', [{ n: 1 }]],
    ['findOneAndUpdate', [{ n: 1 }]],
    ['findOneAndDelete', []],
    ['deleteOne', []],
    ['deleteMany', []],
  ])('calls its own cast() after the pre hooks of %s, and sends what that leaves', async ([name, rest]) => {
    const steps = [];
    const model = mongo.model(new Schema({ n: Number }).pre(name, () => void steps.push('hook')));
    const commands = mongo.commandsOn(model);
    const marker = new Types.ObjectId();
    const query = model[name]({}, ...rest);
    internals.beforeSending(query, (filter) => {
      steps.push('revise');
      filter._id = marker;
    });
    await query;
    expect(steps.slice(0, 2)).toEqual(['hook', 'revise']);
    expect(JSON.stringify(commands)).toContain(marker.toHexString());
  });

  test('runs its pre hooks for a cursor, which holds the options and sends nothing', async () => {
    const schema = new Schema({ n: Number }).pre('find', async function () {
      this.where({ n: 1 }).comment('hooked');
    });
    const model = mongo.model(schema);
    await model.init();
    const commands = mongo.commandsOn(model);
    const query = model.find().limit(3);
    expect(await internals.runPreHooks(query)).toMatchObject({ limit: 3, comment: 'hooked' });
    expect([query.getFilter(), commands]).toEqual([{ n: 1 }, []]);
  });

  test('has a cursor that tells when a pre hook has thrown or answered', async () => {
    const run = (error) =>
      internals.runPreHooks(
        mongo
          .model(
            new Schema({}).pre('find', () => {
              throw error;
            }),
          )
          .find(),
      );
    await expect(run(new Error('Refused'))).rejects.toThrow('Refused');
    expect(await run(mongoose.skipMiddlewareFunction([]))).toBeUndefined();
  });

  test('lists its transforms', () => {
    const model = mongo.model({});
    const queries = [model.find(), model.find().transform(String), model.find().orFail()];
    expect(queries.map(internals.countTransforms)).toEqual([0, 1, 1]);
  });
});
