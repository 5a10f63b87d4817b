// What writes use of Mongoose that it does not promise. When a release changes any of it, one of these fails by name.

import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import * as internals from '../../src/mongoose/connection/document-internals.js';
import { useMongo } from '../support/servers.js';

const mongo = useMongo();
const shout = (text) => `${text}!`;
const DATA = () => ({ _id: 'a', word: 'hi', lines: [{ _id: 'x' }, { _id: 'y' }], prices: { tea: 1 } });

function load(projection) {
  const model = mongo.model(
    {
      _id: String,
      word: { type: String, set: shout, get: shout, trim: true, maxLength: 3 },
      pin: { type: String, required: true, default: '0' },
      lines: [{ _id: String, n: Number }],
      prices: { type: Map, of: Number },
    },
    { autoCreate: false },
  );
  return { model, document: internals.loadedDocument(model, DATA(), projection) };
}

function recording(sent) {
  return () => ({ updateOne: async (filter, update) => sent.push([filter, update]) && { matchedCount: 1 } });
}

test('divertSave takes the command of a save, until it is undone', async () => {
  const [{ model, document }, sent] = [load({ pin: 0 }), []];
  const undo = internals.divertSave(model, document, recording(sent));
  await document.set('word', 'yo').save();
  expect(sent).toEqual([[{ _id: 'a' }, { $set: { word: 'yo!' } }]]);
  undo();
  await expect(document.set('word', 'no').save()).rejects.toMatchObject({ name: 'DocumentNotFoundError' });
});

test('forgetShardKey keeps the shard key out of the filter of a save', async () => {
  const [model, sent] = [mongo.model({ _id: String, word: String, n: Number }, { shardKey: { word: 1 } }), []];
  for (const prepare of [() => {}, internals.forgetShardKey]) {
    const document = internals.loadedDocument(model, { _id: 'a', word: 'hi' }, undefined);
    prepare(document);
    internals.divertSave(model, document, recording(sent));
    await document.set('n', 1).save();
  }
  expect(sent.map(([filter]) => filter)).toEqual([{ _id: 'a', word: 'hi' }, { _id: 'a' }]);
});

test('divertQuery takes the command of a query, once it is cast', async () => {
  const [{ model }, sent] = [load(), []];
  const query = model.updateOne({ _id: 1 }, { pin: 2 });
  internals.divertQuery(query, recording(sent));
  await query;
  expect(sent).toEqual([[{ _id: '1' }, { $set: { pin: '2' } }]]);
});

test('loadedDocument is not new, and neither fills nor requires what the projection leaves out', async () => {
  const { document } = load({ pin: 0 });
  await document.validate();
  expect([document.isNew, document.isModified(), document.pin, load().document.pin]).toEqual([
    false,
    false,
    undefined,
    '0',
  ]);
});

test('divertModel gets the commands of bulk writes, and leaves the model itself alone', async () => {
  const seen = [];
  const model = mongo.model(new mongoose.Schema({ n: Number }).post('insertMany', () => void seen.push('hook')));
  const noting =
    (real, name) =>
    (...args) => (seen.push(name), real[name](...args));
  const diverted = internals.divertModel(model, (real) => ({
    insertMany: noting(real, 'insertMany'),
    bulkWrite: noting(real, 'bulkWrite'),
  }));
  for (const each of [diverted, model]) {
    await each.insertMany([{ n: 1 }]);
    await each.bulkSave([new each({ n: 2 })]);
    await each.bulkWrite([{ deleteOne: { filter: { n: 1 } } }]);
  }
  expect([seen, await model.countDocuments()]).toEqual([['insertMany', 'hook', 'bulkWrite', 'bulkWrite', 'hook'], 2]);
});

test('heldAt runs no getter', () => {
  const { document } = load();
  expect([
    document.word,
    internals.heldAt(document, ['word']),
    internals.heldAt(document, ['lines', '1', '_id']),
  ]).toEqual(['hi!', 'hi', 'y']);
});

test('membersOf and putMember reach past setters and change tracking', () => {
  const { document } = load({ pin: 0 });
  internals.putMember(document, 'word', 'yo');
  internals.putMember(document.prices, 'tea', 2);
  expect([internals.membersOf(document).word, document.prices.get('tea'), document.isModified()]).toEqual([
    'yo',
    2,
    false,
  ]);
  expect(internals.membersOf(document.lines)[0]).toBe(document.lines[0]);
});

test('replaceElements has an array saved whole', () => {
  const { document } = load({ pin: 0 });
  internals.replaceElements(document.lines, [document.lines[1]]);
  document.lines[0].n = 1;
  expect(JSON.parse(JSON.stringify(document.getChanges().$set))).toEqual({ lines: [{ _id: 'y', n: 1 }] });
});

test('objectionTo runs the validators of one field', () => {
  const { model, document } = load();
  const objections = ['ok', 'too long'].map((value) =>
    internals.objectionTo(model.schema.path('word'), value, document),
  );
  expect(objections.map((error) => error?.kind)).toEqual([undefined, 'maxlength']);
});

test('countOwnSetters leaves out trim', () => {
  const { schema } = load().model;
  expect(['word', 'pin'].map((name) => internals.countOwnSetters(schema.path(name)))).toEqual([1, 0]);
});
