// Each generated write runs through a repository, and through the Mongoose code that it replaces. Both must leave the
// same BSON, and show the hooks the same documents.

import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { append, appendUnique, batch, everything, increment, unset, without } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { uniqueName, useMongo } from '../support/servers.js';
import { shortcutTally } from '../support/shortcuts.js';

const { Schema } = mongoose;
const { EJSON, ObjectId, Double } = mongoose.mongo.BSON;
const mongo = useMongo();
const COLLECTIONS = [uniqueName(), uniqueName()];
const RUNS = { seed: Number(process.env.LIVEREPO_SEED ?? 13), numRuns: 150 * Number(process.env.LIVEREPO_RUNS ?? 1) };
const OWNER = new ObjectId('a'.repeat(24));

const FEATURES = [
  'hidden',
  'setters',
  'defaults',
  'hashes',
  'init',
  'timestamps',
  'subHooks',
  'discriminator',
  'limits',
];
const features = fc.record(Object.fromEntries(FEATURES.map((name) => [name, fc.boolean()])));
const seal = (text) => (typeof text === 'string' ? `<${text}>` : text);
const asJson = (value) => JSON.parse(JSON.stringify(value ?? null));

function schemaWith(has, clock) {
  const hidden = has.hidden && { select: false };
  const sealed = has.setters && { set: seal };
  const line = new Schema({
    _id: String,
    sku: { type: String, ...sealed },
    qty: { type: Number, ...(has.limits && { min: 0 }) },
    cost: { type: Number, ...hidden },
  });
  const profile = new Schema(
    {
      bio: String,
      mood: { type: String, ...(has.defaults && { default: 'calm' }) },
      token: { type: String, ...hidden },
    },
    { _id: false },
  );
  if (has.subHooks) {
    profile.pre('save', function () {
      if (this.isModified('bio') && this.bio) this.bio = `${this.bio}!`;
    });
  }
  const fields = {
    _id: String,
    name: { type: String, trim: true, ...(has.limits && { required: true, maxLength: 3 }) },
    pin: { type: String, ...hidden },
    card: { type: String, ...sealed },
    n: { type: Number, ...(has.limits && { max: 6 }) },
    level: { type: Number, ...(has.defaults && { default: 3 }) },
    tags: [String],
    codes: [{ type: String, ...sealed }],
    address: { city: String, zip: { type: String, ...sealed } },
    prices: { type: Map, of: Number },
    meta: Schema.Types.Mixed,
    lines: [line],
    profile,
  };
  const timestamps = has.timestamps && { currentTime: () => new Date(clock.now) };
  return new Schema(fields, { timestamps, autoCreate: false, autoIndex: false });
}

function addDocumentHooks(schema, has, seen) {
  for (const name of ['validate', 'save', 'deleteOne']) {
    schema.pre(name, { document: true, query: false }, function () {
      const modified = Object.keys(this.schema.tree).filter((field) => !this.isNew && this.isModified(field));
      seen.push({ name, isNew: this.isNew, modified, fields: asJson(this.toObject({ flattenMaps: true })) });
    });
  }
  schema.post('save', () => void seen.push({ name: 'saved' }));
  if (has.init) schema.post('init', (document) => void (document.$locals.loadedAs = document.name));
  schema.pre('save', function () {
    if (has.hashes && this.isModified('pin') && this.pin) this.pin = `hash(${this.pin})`;
    if (has.init) seen.push({ name: 'loaded as', value: this.$locals.loadedAs });
  });
}

function addQueryHooks(schema, has, seen) {
  schema.pre('findOneAndUpdate', function () {
    const pin = this.get('pin');
    seen.push({ id: this.getFilter()._id, pin, name: this.get('name') });
    if (has.hashes && typeof pin === 'string') this.set('pin', `hash(${pin})`);
  });
}

async function openSide(collection, has, stored, clock, addHooks) {
  const seen = [];
  const schema = schemaWith(has, clock);
  addHooks(schema, has, seen);
  const model = mongo.client.model(uniqueName(), schema, collection);
  if (has.discriminator) model.discriminator(uniqueName(), new Schema({ _id: String, rank: Number }), 'admin');
  const bookkeeping = {
    __v: 0,
    ...(has.discriminator && { __t: 'admin', rank: 1 }),
    ...(has.timestamps && { createdAt: new Date(1), updatedAt: new Date(1) }),
  };
  await model.collection.replaceOne({ _id: 'a' }, { ...stored, ...bookkeeping }, { upsert: true });
  const read = async () =>
    EJSON.serialize(await model.collection.findOne({}, { promoteValues: false }), { relaxed: false });
  return { model, seen, read, repo: new MongooseRepository(model) };
}

const storedFields = fc.record(
  {
    name: fc.constant('ada'),
    tags: fc.constantFrom([], ['x'], ['x', 'y', 'x']),
    codes: fc.constantFrom([], ['<1>', '<2>']),
    lines: fc.constant([
      { _id: 'l1', sku: '<s1>', qty: 1, cost: 5 },
      { _id: 'l2', sku: '<s2>', qty: 2, cost: 6 },
    ]),
    pin: fc.constant('hash(0)'),
    card: fc.constant('<card>'),
    n: fc.constantFrom(1, 5, 0.5),
    level: fc.constant(new Double(2)),
    address: fc.constantFrom({ city: 'Oslo' }, { city: 'Oslo', zip: '<0>' }),
    prices: fc.constant({ tea: 1 }),
    meta: fc.constantFrom({ owner: OWNER, k: 1 }, { k: { 2: 'b', z: [OWNER] } }),
    profile: fc.constantFrom({ bio: 'hi', mood: 'glad', token: 't' }, { bio: 'hi' }),
    legacy: fc.constant('unknown to the schema'),
  },
  { requiredKeys: ['name', 'tags', 'codes', 'lines'] },
);

const text = fc.constantFrom('ada', ' bo ', 'too long');
const number = fc.constantFrom(-1, 1, 4);
const assignment = fc.oneof(
  fc.tuple(fc.constantFrom('name', 'pin', 'card', 'address.city', 'address.zip', 'profile.bio', 'meta.k'), text),
  fc.tuple(fc.constantFrom('n', 'level', 'prices.tea', 'prices.jam'), number),
  fc.tuple(fc.constantFrom('lines.0.qty', 'lines.1.cost'), number),
  fc.tuple(fc.constantFrom('card', 'n', 'level', 'meta'), fc.constant(null)),
  fc.constantFrom(['address', { city: 'Rome' }], ['meta', { k: [1] }], ['prices', { jam: 2 }]),
  fc.tuple(fc.constantFrom('tags', 'codes'), fc.constantFrom([], ['p', 'q'])),
);

/** One key of a patch, with the same change as it is made to a document and as it is written in an update. */
const change = fc.oneof(
  { weight: 4, arbitrary: assignment.map(([path, value]) => ({ path, value, method: 'set', operator: '$set' })) },
  fc
    .constantFrom('name', 'card', 'n', 'pin', 'level', 'address.city', 'meta', 'profile')
    .map((path) => ({ path, method: 'unset', operator: '$unset' })),
  number.map((value) => ({ path: 'n', value, method: 'increment', operator: '$inc' })),
  fc
    .tuple(fc.constantFrom(['push', '$push'], ['addToSet', '$addToSet'], ['pull', '$pull']), fc.constantFrom('x', 'z'))
    .map(([[method, operator], value]) => ({ path: 'tags', value, method, operator })),
  fc.constant({ path: 'codes', value: 'new', method: 'push', operator: '$push' }),
  fc.constant({ path: 'lines', value: { sku: 'new', qty: 3 }, method: 'push', operator: '$push' }),
);
const changes = fc.uniqueArray(change, { minLength: 1, maxLength: 3, selector: ({ path }) => path.split('.')[0] });

const PATCH_VALUES = { set: (value) => value, unset, increment, push: append, addToSet: appendUnique, pull: without };
const valueOf = ({ path, value }, step) => (path === 'lines' ? { _id: `new${step}`, ...value } : value);
const patchOf = (list, step) =>
  Object.fromEntries(list.map((each) => [each.path, PATCH_VALUES[each.method](valueOf(each, step))]));

function changeDocument(document, each, step) {
  const { path, method } = each;
  const value = structuredClone(valueOf(each, step));
  // Through a discriminator, Mongoose drops `set('prices.tea', 1)` without a word.
  if (path.startsWith('prices.') && document.__t) {
    document.prices ??= {};
    document.prices.set(path.split('.')[1], value);
  } else if (method === 'increment') document.set(path, (document.get(path) ?? 0) + value);
  // Mongoose takes any new map for a change.
  else if (path === 'prices' && isDeepStrictEqual(asJson(document.prices), value)) return;
  else if (method === 'set' || method === 'unset') document.set(path, value);
  else document.get(path)[method](value);
}

/** Each works alike on a record and on a document. */
const EDITS = {
  nothing() {},
  rename: (target) => (target.name = 'cy'),
  changeCard: (target) => (target.card = 'other'),
  dropCard: (target) => (target.card = undefined),
  addCode: (target) => target.codes.push('3'),
  addTag: (target) => target.tags.push('t'),
  addLine: (target, step) => target.lines.push({ _id: `added${step}`, sku: 's3', qty: 3 }),
  changeLine: (target) => (target.lines[1].qty += 1),
  breakLine: (target) => (target.lines[0].qty = -1),
  changeSku: (target) => (target.lines[0].sku = 'other'),
  dropTags: (target) => target.tags.length > 0 && target.tags.splice(0),
  dropProfile: (target) => (target.profile = undefined),
  addProfile: (target) => (target.profile ??= { bio: 'first' }),
  changeBio: (target) => target.profile && (target.profile.bio = 'new'),
  changeCity: (target) => target.address?.city && (target.address.city = 'Rome'),
};

const PATCHERS = {
  update: (repo, patch) => repo.update('a', patch),
  merge: (repo, patch) => repo.merge('a', patch),
  updateMany: (repo, patch) => repo.updateMany({ where: everything() }, patch),
  batch: (repo, patch) => batch((b) => b.merge(repo, 'a', patch)),
};
const patching = fc.record({ call: fc.constantFrom(...Object.keys(PATCHERS)), changes });
const editing = fc.record({ call: fc.constantFrom('modify', 'set'), edit: fc.constantFrom(...Object.keys(EDITS)) });
const deleting = fc.record({ call: fc.constantFrom('delete', 'take', 'deleteMany') });

async function throughRepository({ repo }, { call, changes, edit }, step) {
  if (changes) return PATCHERS[call](repo, patchOf(changes, step));
  if (!edit) return call === 'deleteMany' ? repo.deleteMany({ where: everything() }) : repo[call]('a');
  function edited(record) {
    EDITS[edit](record, step);
    return record;
  }
  return call === 'modify' ? repo.modify('a', edited) : repo.set('a', edited(await repo.get('a')));
}

async function byLoadAndSave({ model }, { changes, edit }, step) {
  const document = await model.findById('a');
  if (!changes && !edit) return document.deleteOne();
  if (edit) EDITS[edit](document, step);
  // Mongoose 8.9 forgets to raise the version for a push if a change to an element comes after it.
  const inOrder = (changes ?? []).toSorted((a, b) => Number(a.method !== 'set') - Number(b.method !== 'set'));
  for (const each of inOrder) changeDocument(document, each, step);
  return document.save();
}

function byUpdateQuery({ model }, { changes }, step) {
  const update = {};
  for (const each of changes) {
    (update[each.operator] ??= {})[each.path] = each.method === 'unset' ? 1 : structuredClone(valueOf(each, step));
  }
  return model.findOneAndUpdate({ _id: 'a' }, update, { runValidators: true });
}

/** `'done'`, or the fields that were refused. */
async function outcomeOf(writing) {
  try {
    await writing;
    return 'done';
  } catch (error) {
    if (!error.issues?.length && !error.errors) throw error;
    return (error.issues?.map(({ path }) => path) ?? Object.keys(error.errors)).sort();
  }
}

async function compare(has, stored, writes, addHooks, byHand, comparable = (document) => document) {
  const clock = { now: 1000 };
  const [ours, theirs] = await Promise.all(COLLECTIONS.map((name) => openSide(name, has, stored, clock, addHooks)));
  try {
    for (const [step, write] of writes.entries()) {
      clock.now += 1000;
      const outcomes = await Promise.all(
        [throughRepository(ours, write, step), byHand(theirs, write, step)].map(outcomeOf),
      );
      const documents = await Promise.all([ours.read(), theirs.read()]);
      const [actual, expected] = [ours, theirs].map(({ seen }, side) => {
        return { outcome: outcomes[side], document: comparable(documents[side]), seen: seen.splice(0) };
      });
      expect(actual).toEqual(expected);
    }
  } finally {
    for (const name of mongo.client.modelNames()) mongo.client.deleteModel(name);
  }
}

test('writes to generated models store what load, change and save would, and show the hooks the same', async () => {
  const steps = fc.array(fc.oneof(patching, editing), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(
    features,
    storedFields,
    steps,
    fc.option(deleting, { freq: 2 }),
    (has, stored, writes, last) =>
      compare(has, stored, last ? [...writes, last] : writes, addDocumentHooks, byLoadAndSave),
  );
  await fc.assert(property, RUNS);
});

test('patches to generated models with update-query hooks store what findOneAndUpdate would', async () => {
  // A sum is validated, where Mongoose lets any $inc through. An array that changes bumps the version, as in a save.
  // A save hook of a subdocument makes the model one that saves.
  const unlimited = features.map((has) => ({ ...has, limits: false, subHooks: false }));
  const withoutVersion = ({ __v, ...fields }) => fields;
  const [commands, tally] = [mongo.commandsOn({ collection: { name: COLLECTIONS[0] } }), shortcutTally()];
  const property = fc.asyncProperty(unlimited, storedFields, patching, async (has, stored, write) => {
    await compare(has, stored, [write], addQueryHooks, byUpdateQuery, withoutVersion);
    // One `find` is that of the comparison.
    const finds = commands.splice(0).filter(({ name }) => name === 'find').length;
    tally.note('no look-up', finds === 1);
    tally.note('a look-up', finds > 1);
  });
  await fc.assert(property, RUNS);
  tally.expectShares({ 'no look-up': 0.05, 'a look-up': 0.05 });
});
