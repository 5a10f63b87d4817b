import { and, contains, increment, not, oneOf, or, some } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { failure, follow, ids } from '../support/consumers.js';
import { modelsOn } from '../support/models.js';
import { uniqueName, useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const mongo = useMongo();
const open = modelsOn(mongo);
const KEYED = { discriminatorKey: 'kind' };

/** The repository is made, and has read, before the model has any discriminator. */
async function questions(options) {
  const documents = [
    { _id: 'n', kind: 'number', answer: 7, hints: [7] },
    { _id: 't', kind: 'text', answer: '007', hints: ['007'] },
    { _id: 'u', kind: 'text', answer: '7' },
    { _id: 'z' },
  ];
  const opened = await open({ title: String }, { documents, schemaOptions: KEYED, ...options });
  await opened.repo.find({ select: ['title'] });
  const add = (kind, type) =>
    opened.model.discriminator(uniqueName(), new Schema({ _id: String, answer: type, hints: [type] }, KEYED), kind);
  return { ...opened, numbers: add('number', Number), texts: add('text', String) };
}

test('an operand is cast by the discriminator that the filter names, and by none if it names none', async () => {
  const { repo } = await questions();
  const cases = [
    [{ kind: 'text', answer: not('007') }, ['u']],
    [{ kind: 'text', answer: 7 }, ['u']],
    [{ kind: 'number', answer: '007' }, ['n']],
    [and({ kind: 'text' }, or({ hints: contains('007') }, { answer: 7 })), ['t', 'u']],
    [or({ kind: 'text', answer: '007' }, { kind: 'number', answer: '007' }), ['n', 't']],
    [{ answer: '007' }, ['t']],
    [{ kind: oneOf(['number', 'text']), answer: 7 }, ['n']],
    [{ hints: contains('007') }, ['t']],
  ];
  for (const [where, expected] of cases) {
    expect(ids(await repo.find({ where }))).toEqual(expected);
    await follow(repo.live({ where })).until(expected, ids);
  }
  expect(await repo.deleteMany({ where: cases[0][0] })).toBe(1);
  expect(await repo.get('t')).toEqual({ id: 't', kind: 'text', answer: '007', hints: ['007'] });
});

const shapes = (options) => {
  const shape = () => new Schema({ label: String }, { ...KEYED, _id: false });
  function hooks(schema) {
    for (const path of ['shape', 'shapes']) {
      schema.path(path).discriminator('circle', new Schema({ size: Number, radius: Number }, { _id: false }));
      schema.path(path).discriminator('word', new Schema({ size: String, font: String }, { _id: false }));
    }
  }
  const [circle, word] = [
    { kind: 'circle', size: 7, radius: 1 },
    { kind: 'word', size: '007', font: 'serif' },
  ];
  const documents = [
    { _id: 'a', shape: circle, shapes: [circle] },
    { _id: 'b', shape: word, shapes: [word] },
  ];
  return open({ shape: shape(), shapes: [shape()] }, { hooks, documents, ...options });
};

test('so it is for an embedded discriminator', async () => {
  const { repo } = await shapes();
  const find = async (where) => ids(await repo.find({ where }));
  expect(await find({ 'shape.kind': 'word', 'shape.size': '007' })).toEqual(['b']);
  expect(await find({ 'shape.kind': 'circle', 'shape.size': '007' })).toEqual(['a']);
  expect(await find({ shapes: some({ kind: 'word', size: not('007') }) })).toEqual([]);
  expect(await find({ shapes: some({ size: '007' }) })).toEqual(['b']);
});

describe.for([undefined, 'query'])('with updates: %s', (updates) => {
  test('a write that would change the discriminator key is refused by name', async () => {
    const [{ repo, texts, stored }, embedded] = [await questions({ updates }), await shapes({ updates })];
    const writes = [
      () => repo.update('t', { kind: 'number', title: 'x' }),
      () => repo.modify('t', (record) => ({ ...record, kind: 'number' })),
      () => repo.set('t', { kind: 'number' }),
      () => new MongooseRepository(texts, { updates }).merge('t', { kind: 'number' }),
      () => embedded.repo.update('a', { 'shape.kind': 'word' }),
      () => embedded.repo.update('a', { 'shapes.0.kind': 'word' }),
    ];
    for (const write of writes) expect((await failure(write())).message).toMatch(/kind" is the discriminator key/);
    expect(await stored('t')).not.toHaveProperty('title');
    expect(await repo.update('t', { kind: 'text', answer: 8 })).toMatchObject({ kind: 'text', answer: '8' });
  });

  test('a document of no kind is given one by a save, and never by a query', async () => {
    const { repo } = await questions({ updates });
    const outcome = await repo.update('z', { kind: 'text' }).catch((error) => error);
    expect(outcome).toMatchObject(updates ? { code: 'invalid' } : { kind: 'text' });
  });

  test('a merge makes a record of the kind that it names', async () => {
    const { repo, stored } = await questions({ updates });
    await repo.merge('new', { kind: 'number', answer: '9', title: 'x' });
    expect(await stored('new')).toMatchObject({ kind: 'number', answer: 9, title: 'x' });
  });

  test('a patch of a field that only another kind has is refused', async () => {
    const { repo } = await shapes({ updates });
    for (const path of ['shape.font', 'shapes.0.font'])
      expect((await failure(repo.update('a', { [path]: 'mono' }))).message).toContain('another discriminator');
  });

  test('a subdocument is replaced by one of another kind', async () => {
    const word = { kind: 'word', size: '01', font: 'mono' };
    const fields = { shape: word, shapes: [word] };
    for (const write of [
      (repo) => repo.update('a', fields),
      (repo) => repo.modify('a', () => fields),
      (repo) => repo.set('a', fields),
    ]) {
      const { repo, stored } = await shapes({ updates });
      await write(repo);
      const { shape, shapes: list } = await stored();
      expect({ shape, shapes: list }).toEqual(fields);
    }
  });

  test('a field of an embedded discriminator is written as its own kind casts it', async () => {
    const { repo, stored } = await shapes({ updates });
    await repo.update('a', { 'shape.size': '08', 'shape.radius': increment(), 'shapes.0.size': '09' });
    await repo.update('b', { 'shape.size': '08', 'shapes.0.size': 9 });
    expect(await stored('a')).toMatchObject({ shape: { size: 8, radius: 2 }, shapes: [{ size: 9 }] });
    expect(await stored('b')).toMatchObject({ shape: { size: '08', font: 'serif' }, shapes: [{ size: '9' }] });
  });
});

test('an embedded discriminator that is added late brings its fields and its hooks', async () => {
  const { repo, model } = await open({ events: [new Schema({}, { ...KEYED, _id: false })] });
  await repo.create({ id: 'a' });
  const click = new Schema({ x: Number }, { _id: false }).pre('save', function () {
    this.x += 1;
  });
  model.schema.path('events').discriminator('click', click);
  await repo.createMany([{ id: 'b', events: [{ kind: 'click', x: 1 }] }]);
  expect(await repo.find({ where: { events: some({ kind: 'click' }) } })).toEqual([
    { id: 'b', events: [{ kind: 'click', x: 2 }] },
  ]);
});
