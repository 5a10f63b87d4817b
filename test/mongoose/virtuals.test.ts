import { batch, everything, increment } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { failure } from '../support/consumers.js';
import { collectWarnings, emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const mongo = useMongo();
const open = modelsOn(mongo);

function accounts(addHooks, options) {
  const profile = new Schema({ first: String, last: String }, { _id: false });
  profile.virtual('full').set(function (text) {
    [this.first, this.last] = text.split(' ');
  });
  function hooks(schema) {
    schema.alias('profile', 'person');
    schema.virtual('password').set(function (text) {
      if (text === '') this.invalidate('password', 'is empty');
      this.hash = `${this.salt ?? ''}#${text}`;
    });
    schema.virtual('greeting').get(() => 'hello');
    addHooks?.(schema);
  }
  const fields = { salt: String, hash: { type: String, select: false }, n: { type: Number, alias: 'visits' }, profile };
  const documents = [{ _id: 'a', salt: 's', hash: 's#old', n: 1, profile: { first: 'Ada', last: 'King' } }];
  return open(fields, { hooks, documents, ...options });
}

describe.for([
  ['no hooks', undefined],
  ['a save hook', emptySaveHook],
  ['an update-query hook', (schema) => schema.pre('findOneAndUpdate', () => {})],
])('on a model with %s', ([, hooks]) => {
  test('every write runs the setter of a virtual, and stores only what that assigns', async () => {
    const { repo, stored } = await accounts(hooks);
    const writes = {
      update: (password) => repo.update('a', { password, n: increment() }),
      modify: (password) => repo.modify('a', (record) => ({ ...record, password })),
      merge: (password) => repo.merge('a', { password }),
      set: async (password) => repo.set('a', { ...(await repo.get('a')), password }),
      updateMany: (password) => repo.updateMany({ where: everything() }, { password }),
      batch: (password) => batch((b) => b.merge(repo, 'a', { password })),
    };
    for (const [name, write] of Object.entries(writes)) {
      expect((await write(name))?.password).toBeUndefined();
      const { hash, password, n } = await stored();
      expect({ hash, password, n }).toEqual({ hash: `s#${name}`, n: 2 });
    }
    await repo.merge('new', { salt: 't', password: 'first' });
    expect((await stored('new')).hash).toBe('t#first');
    expect((await repo.update('new', { 'profile.full': 'Cy Wu' })).profile).toEqual({ first: 'Cy', last: 'Wu' });
    expect((await repo.update('a', { 'profile.full': 'Bo Li' })).profile).toEqual({ first: 'Bo', last: 'Li' });
  });

  test('a setter can refuse its value', async () => {
    const { repo } = await accounts(hooks);
    for (const write of [() => repo.update('a', { password: '' }), () => repo.merge('new', { password: '' })])
      expect(await failure(write())).toMatchObject({ code: 'invalid', issues: [{ path: 'password' }] });
  });

  test('a patch may name a field by its alias', async () => {
    const { repo } = await accounts(hooks);
    expect((await repo.update('a', { visits: increment(2) })).n).toBe(3);
    expect((await repo.modify('a', ({ n, ...rest }) => ({ ...rest, visits: n + 1 }))).n).toBe(4);
    expect((await repo.update('a', { 'person.first': 'Bo' })).profile.first).toBe('Bo');
    expect((await failure(repo.update('a', { visits: 1, n: 2 }))).code).toBe('invalid');
  });
});

test('a query warns of a setter that leaves its work to a save hook', async () => {
  function hooks(schema) {
    schema.virtual('pin').set(function (pin) {
      this.$locals.pin = pin;
    });
    emptySaveHook(schema);
  }
  const [{ repo }, warnings] = [await accounts(hooks, { updates: 'query' }), collectWarnings()];
  await repo.update('a', { pin: '1234' });
  await expect.poll(() => warnings).toMatchObject([{ message: expect.stringContaining("updates: 'save'") }]);
});

test('a use of a virtual that cannot work says what it is', async () => {
  const { repo } = await accounts();
  const messageOf = async (call) => (await failure(call)).message;
  expect(await messageOf(repo.update('a', { greeting: 'hi' }))).toMatch(/is a virtual.*no setter/);
  expect(await messageOf(repo.update('a', { password: increment() }))).toMatch(/is a virtual/);
  expect(await messageOf(repo.find({ where: { password: 'x' } }))).toMatch(/is a virtual/);
  expect(await messageOf(repo.find({ orderBy: { visits: 'asc' } }))).toMatch(/is an alias.*"n"/);
});

describe('what a record does not get from the model', () => {
  const transform = (_, json) => ({ ...json, password: undefined });
  async function codesOf(schema, options) {
    const [warnings, model] = [collectWarnings(), mongo.model(schema)];
    await new MongooseRepository(model, options).find();
    await new MongooseRepository(model, options).find();
    return warnings.filter(({ message }) => message.includes(model.modelName)).map(({ code }) => code);
  }

  test.for([
    ['an option', () => new Schema({ password: String }, { toJSON: { transform } })],
    ['a method', () => new Schema({ password: String }, { methods: { toJSON: () => ({}) } })],
    ['a subdocument', () => new Schema({ keys: [new Schema({ password: String }, { toJSON: { transform } })] })],
    ['a field', () => new Schema({ password: { type: String, transform: () => undefined } })],
  ])('toJSON in %s gets one warning, which hidden ends', async ([, make]) => {
    expect(await codesOf(make())).toEqual(['LIVEREPO_TO_JSON_SKIPPED']);
    expect(await codesOf(make(), { hidden: [] })).toEqual([]);
  });

  test('a getter gets one if a setter undoes it', async () => {
    const [get, set] = [(cents) => cents / 100, (price) => price * 100];
    expect(await codesOf(new Schema({ price: { type: Number, get, set } }))).toEqual(['LIVEREPO_GETTER_SKIPPED']);
    const harmless = { a: { type: Number, get, immutable: true }, b: { type: Number, set }, c: { type: 'UUID', set } };
    expect(await codesOf(new Schema(harmless, { toJSON: { virtuals: true } }))).toEqual([]);
  });

  test('a misspelt hidden field is refused, since the real one would be shown', () => {
    expect(() => new MongooseRepository(mongo.model({ password: String }), { hidden: ['pasword'] })).toThrow(/pasword/);
  });

  test('hooks and validators still see a field of the hidden option', async () => {
    const seen = [];
    const hooks = (schema) =>
      schema.pre('save', function () {
        seen.push([this.password, this.isModified('password')]);
      });
    const fields = { name: String, password: { type: String, required: true } };
    const { repo } = await open(fields, { hooks, hidden: ['password'], documents: [{ _id: 'a', password: 'hash' }] });
    expect(await repo.set('a', { name: 'Ada' })).toEqual({ id: 'a', name: 'Ada' });
    expect(seen).toEqual([['hash', false]]);
  });
});
