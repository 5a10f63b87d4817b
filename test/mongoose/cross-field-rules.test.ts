// Two writes that each keep a rule, and break it together. The rival is made just before our command is sent.

import { append, everything, increment, unset } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { closing, useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const mongo = useMongo();
const RANGE = { start: Number, end: Number };
const WIDE = { start: 1, end: 9 };
const isOrdered = ({ start, end }) => !(start >= end);
const sub = (fields) => new Schema(fields, { _id: false });
const checked = (schema, isValid, hook = 'validate') =>
  schema.pre(hook, function () {
    if (!isValid(this)) throw new Error('refused');
  });
const root = (fields) => new Schema({ _id: String, name: String, ...fields });
const range = (hook) => checked(sub(RANGE), isOrdered, hook);

/** `rival` gets a repository on another connection, and the number of the attempt that it comes before. */
async function contested(schema, fields, rival, options = {}) {
  const model = mongo.model(schema);
  const theirs = closing(
    new MongooseRepository(mongo.otherClient.model(model.modelName, schema.clone(), model.modelName), options),
  );
  await model.collection.insertOne({ _id: 'a', ...fields });
  // A hook that held the write back would itself be code that the guard has to reckon with.
  const scene = { attempts: 0, repo: closing(new MongooseRepository(model, options)), model };
  for (const name of ['findOneAndUpdate', 'updateOne']) {
    const send = model.collection[name];
    model.collection[name] = async (...args) => {
      await rival(theirs, ++scene.attempts);
      return send.apply(model.collection, args);
    };
  }
  return scene;
}

const once = (patch) => (theirs, attempt) => attempt === 1 && theirs.update('a', patch);
const outcomeOf = (writing) =>
  writing.then(
    () => 'written',
    (error) => (error.code === 'invalid' || /refused/.test(error.message) ? 'refused' : error),
  );

async function expectRefused(schema, fields, ours, rival, write = (repo) => repo.update('a', ours), options = {}) {
  const scene = await contested(schema, fields, once(rival), options);
  expect([await outcomeOf(write(scene.repo)), scene.attempts]).toEqual(['refused', 1]);
}

const inside = (path) => [{ [`${path}start`]: 8 }, { [`${path}end`]: 2 }];
const afterStart = {
  type: Number,
  validate(end) {
    return end > this.start;
  },
};
const withinLimit = () => checked(sub({ qty: Number }), (line) => line.qty <= line.ownerDocument().limit);
function isUnique() {
  if (this.parentArray().filter(({ sku }) => sku === this.sku).length > 1) throw new Error('refused');
}
function requiredIfShipped() {
  return this.status === 'shipped';
}
const TRACKED = { status: String, tracking: { type: String, required: requiredIfShipped } };

// prettier-ignore
const RULES = [
  ['a validate hook of a subdocument', () => root({ at: range() }), { at: WIDE }, ...inside('at.')],
  ['a save hook of a subdocument', () => root({ at: range('save') }), { at: WIDE }, ...inside('at.')],
  ['a validator in a subdocument', () => root({ at: sub({ start: Number, end: afterStart }) }), { at: WIDE }, ...inside('at.')],
  ['a hook of an element', () => root({ at: [range()] }), { at: [WIDE] }, ...inside('at.0.')],
  ['a hook of a map value', () => root({ at: { type: Map, of: range() } }), { at: { k: WIDE } }, ...inside('at.k.')],
  ['a hook three levels down', () => root({ a: { b: [sub({ at: range() })] } }), { a: { b: [{ at: WIDE }] } }, ...inside('a.b.0.at.')],
  ['a validator of a whole subdocument', () => root({ at: { type: sub(RANGE), validate: isOrdered } }), { at: WIDE }, ...inside('at.')],
  ['a validator of a whole object', () => root({ at: { type: RANGE, validate: isOrdered } }), { at: WIDE }, ...inside('at.')],
  ['a validator of a whole element', () => root({ at: [{ type: sub(RANGE), validate: isOrdered }] }), { at: [WIDE] }, ...inside('at.0.')],
  ['a validator of an element that reads the owner', () => root({ limit: Number, lines: [{ type: sub({ qty: Number }), validate({ qty }) { return qty <= (this.$parent() ?? this).limit; } }] }), { limit: 9, lines: [{ qty: 1 }] }, { limit: 2 }, { lines: append({ qty: 8 }) }],
  ['a validator of a Mixed value', () => root({ at: { type: Schema.Types.Mixed, validate: isOrdered } }), { at: WIDE }, ...inside('at.')],
  ['a validator of a whole map', () => root({ at: { type: Map, of: Number, validate: (map) => isOrdered(Object.fromEntries(map)) } }), { at: WIDE }, ...inside('at.')],
  ['a validator of a whole array', () => root({ at: { type: [Number], validate: ([start, end]) => start < end } }), { at: [1, 9] }, { 'at.0': 8 }, { 'at.1': 2 }],
  ['a validator of a field that is not set yet', () => root({ start: Number, end: afterStart }), { start: 1 }, ...inside('')],
  ['a validator that calls a method, of a field that is not set yet', () => root({ start: Number, end: { type: Number, validate() { return this.isOrdered(); } } }).method('isOrdered', function () { return isOrdered(this); }), { start: 1 }, ...inside('')],
  ['a validator that skips the comparison for the stored value', () => root({ start: Number, end: { type: Number, validate(end) { return end === 0 || end > this.start; } } }), { start: 1, end: 0 }, ...inside('')],
  ['a validator of map values', () => root({ start: Number, ends: { type: Map, of: afterStart } }), { start: 1, ends: { k: 9 } }, { start: 8 }, { 'ends.k': 2 }],
  ['a validator of array elements', () => root({ start: Number, ends: [afterStart] }), { start: 1, ends: [9] }, { start: 8 }, { ends: append(2) }],
  ['`required` by function', () => root(TRACKED), { tracking: 't' }, { status: 'shipped' }, { tracking: unset() }],
  ['`required` by function in a subdocument', () => root({ at: sub(TRACKED) }), { at: { tracking: 't' } }, { 'at.status': 'shipped' }, { 'at.tracking': unset() }],
  ['a hook that reads the owner', () => root({ limit: Number, lines: [withinLimit()] }), { limit: 9, lines: [{ qty: 1 }] }, { limit: 2 }, { 'lines.0.qty': 8 }],
  ['a hook of a first element that reads the owner', () => root({ limit: Number, lines: [withinLimit()] }), { limit: 9, lines: [] }, { limit: 2 }, { lines: append({ qty: 8 }) }],
  ['a hook that reads a parent subdocument', () => root({ at: sub({ limit: Number, line: checked(sub({ qty: Number }), (line) => line.qty <= line.parent().limit) }) }), { at: { limit: 9, line: { qty: 1 } } }, { 'at.limit': 2 }, { 'at.line.qty': 8 }],
  ['a hook that reads the other elements', () => root({ lines: [sub({ sku: String }).pre('validate', isUnique)] }), { lines: [{ sku: 'a' }] }, { lines: append({ sku: 'b' }) }, { 'lines.0.sku': 'b' }],
  ['a hook that calls toObject', () => checked(root(RANGE), (document) => isOrdered({ ...document.toObject() })), WIDE, ...inside('')],
  ['a hook that calls toJSON', () => checked(root(RANGE), (document) => isOrdered(JSON.parse(JSON.stringify(document))), 'save'), WIDE, ...inside('')],
  ['a hook that calls toObject for fields outside the schema', () => checked(root({}).set('strict', false), (document) => isOrdered(document.toObject())), {}, ...inside('')],
  ['a validator that calls toObject', () => root({ ...RANGE, name: { type: String, validate() { return isOrdered(this.toObject()); } } }), { ...WIDE, name: 'x' }, ...inside('')],
  ['a hook of a subdocument that reads a virtual', () => root({ at: checked(new Schema(RANGE, { _id: false, virtuals: { span: { get() { return this.end - this.start; } } } }), ({ span }) => span > 0) }), { at: WIDE }, ...inside('at.')],
];

// Mongoose 8.9 does not run these validators for such a write, with or without a race.
const NEED_MONGOOSE_9 = /^a validator of (a whole element|an element that reads the owner|map values)$/;
const isEnforced = ([name]) => parseInt(mongoose.version) >= 9 || !NEED_MONGOOSE_9.test(name);

test.for(RULES.filter(isEnforced))(
  '%s holds, whichever write loses the race',
  async ([, schema, fields, one, other]) => {
    await expectRefused(schema(), fields, one, other);
    await expectRefused(schema(), fields, other, one);
  },
);

describe.for([
  ['merge', (repo, patch) => repo.merge('a', patch)],
  ['updateMany', (repo, patch) => repo.updateMany({ where: everything() }, patch)],
])('under %s', ([, write]) => {
  test.for([
    ['a hook of a subdocument', () => root({ at: range() }), { at: WIDE }, ...inside('at.')],
    [
      'a hook that calls toObject',
      () => checked(root(RANGE), (each) => isOrdered(each.toObject())),
      WIDE,
      ...inside(''),
    ],
  ])('%s holds', ([, schema, fields, ours, rival]) =>
    expectRefused(schema(), fields, ours, rival, (repo) => write(repo, ours)),
  );
});

test('modify depends on all of a subdocument', () =>
  expectRefused(root({ at: range() }), { at: WIDE }, {}, { 'at.end': 2 }, (repo) =>
    repo.modify('a', ({ at }) => ({ at: { ...at, start: 8 } })),
  ));

test("validators that compare two sums hold under updates: 'query'", async () => {
  const start = {
    type: Number,
    validate(value) {
      return value < this.end;
    },
  };
  const [schema, ours] = [root({ start, end: afterStart }), { start: increment(7) }];
  await expectRefused(schema, WIDE, ours, { end: increment(-7) }, undefined, { updates: 'query' });
});

describe('however many races are lost', () => {
  function freezesStart() {
    if (this.isModified('start') && this.end < 5) throw new Error('refused');
  }

  test.for([
    ['a hook', () => checked(root(RANGE), isOrdered), WIDE, ''],
    ['a hook that calls toObject', () => checked(root(RANGE), (each) => isOrdered(each.toObject())), WIDE, ''],
    ['a hook that asks what is modified', () => root(RANGE).pre('save', freezesStart), WIDE, ''],
    ['a hook of a subdocument', () => root({ at: range() }), { at: WIDE }, 'at.'],
  ])('%s holds', async ([, schema, fields, path]) => {
    const scene = await contested(schema(), fields, (theirs) => theirs.update('a', { [`${path}end`]: increment(-1) }));
    expect([await outcomeOf(scene.repo.update('a', { [`${path}start`]: 4 })), scene.attempts]).toEqual(['refused', 5]);
  });

  test('a hook that only logs a busy field lets the write through', async () => {
    const schema = root({ hits: Number, log: [Number], at: range() }).pre('save', function () {
      this.log.push(this.hits);
    });
    const scene = await contested(schema, { hits: 0, log: [], at: WIDE }, () =>
      scene.model.updateMany({}, { $inc: { hits: 1 } }),
    );
    expect([await outcomeOf(scene.repo.update('a', { name: 'x' })), scene.attempts]).toEqual(['written', 4]);
  });
});

const positive = { type: Number, validate: (value) => value > 0 };

// prettier-ignore
test.for([
  ['a subdocument with a hook, and a field beside it', () => root({ at: range() }), { at: WIDE }, { name: 'x' }, { 'at.end': 2 }],
  ['two subdocuments with hooks', () => root({ a: range(), b: range() }), { a: WIDE, b: WIDE }, { 'a.start': 8 }, { 'b.end': 2 }],
  ['two elements with hooks', () => root({ at: [range()] }), { at: [WIDE, WIDE] }, { 'at.0.start': 8 }, { 'at.1.end': 2 }],
  ['two map values with hooks', () => root({ at: { type: Map, of: range() } }), { at: { a: WIDE, b: WIDE } }, { 'at.a.start': 8 }, { 'at.b.end': 2 }],
  ['two new elements with hooks', () => root({ at: [range()] }), { at: [] }, { at: append(WIDE) }, { at: append(WIDE) }],
  ['two fields whose validators see one value each', () => root({ at: sub({ start: positive, end: positive }) }), { at: WIDE }, ...inside('at.')],
  ['a field with a comparing validator, and one that it ignores', () => root({ start: Number, end: afterStart }), WIDE, { name: 'x' }, { end: 2 }],
  ['two fields under a hook that reads neither', () => root({ ...RANGE, at: sub(RANGE), list: [sub(RANGE)] }).set('timestamps', true).pre('save', () => {}), { ...WIDE, at: WIDE, list: [WIDE] }, { start: 8, 'at.start': 8, 'list.0.start': 8 }, { end: 2, 'at.end': 2, 'list.0.end': 2 }],
  ['two fields under a post hook that calls toObject', () => root(RANGE).post('save', (document) => void document.toObject()), WIDE, ...inside('')],
])('%s do not hold each other up', async ([, schema, fields, one, other]) => {
  for (const [ours, rival] of [[one, other], [other, one]]) {
    const scene = await contested(schema(), fields, once(rival));
    const commands = mongo.commandsOn(scene.model);
    await scene.repo.update('a', ours);
    expect(commands.map(({ name }) => name)).toEqual(['find', 'findAndModify']);
  }
});

test('a validator of a whole subdocument judges a write inside it, and what the write does not name survives', async () => {
  const inner = sub({ ...RANGE, secret: { type: String, select: false } });
  const at = { ...WIDE, secret: 's', unknown: 'u' };
  const { repo, model } = await contested(root({ at: { type: inner, validate: isOrdered } }), { at }, () => {});
  expect(await outcomeOf(repo.update('a', { 'at.start': 10 }))).toBe('refused');
  expect(await outcomeOf(repo.set('a', { at: { start: 10, end: 9 } }))).toBe('refused');
  await repo.update('a', { 'at.start': 2 });
  expect((await model.collection.findOne()).at).toEqual({ ...at, start: 2 });
});
