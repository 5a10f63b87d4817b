import { batch, everything, increment } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import { describe, expect, test } from 'vitest';
import { failure, ids, range } from '../support/consumers.js';
import { collectWarnings, emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const mongo = useMongo();
const open = modelsOn(mongo);
const ALL = { where: everything() };
const lettered = (letters, fields = {}) => [...letters].map((_id) => ({ _id, ...fields }));

/** Deletes the records a to f, each in another way. */
async function deleteInEveryWay(repo) {
  await repo.delete('a');
  await repo.delete('b', { where: { id: 'b' } });
  expect(await repo.take('c')).toMatchObject({ id: 'c' });
  await batch((b) => b.delete(repo, 'd'));
  expect(await repo.deleteMany(ALL)).toBe(2);
}

async function expectWarning(warnings, wayOut) {
  await expect
    .poll(() => warnings)
    .toEqual([{ code: 'LIVEREPO_HOOKS_SKIPPED', message: expect.stringContaining(wayOut) }]);
}

describe('update-query hooks', () => {
  const HASHERS = {
    'get and set'() {
      if (this.get('pin')) this.set('pin', `#${this.get('pin')}`);
    },
    'a set of the same value, and then $set'() {
      if (!this.get('pin')) return;
      this.set({ pin: this.get('pin') });
      this.getUpdate().$set.pin = `#${this.get('pin')}`;
    },
    $set() {
      const { $set } = this.getUpdate();
      if ($set?.pin) $set.pin = `#${$set.pin}`;
    },
    'the top level'() {
      const update = this.getUpdate();
      if (update.pin) update.pin = `#${update.pin}`;
    },
    setUpdate() {
      const update = this.getUpdate();
      if (update.pin) this.setUpdate({ ...update, pin: `#${update.pin}` });
    },
  };

  test.for(Object.keys(HASHERS))('hash once in every kind of change, if they work through %s', async (style) => {
    const hooks = (schema) => schema.pre(['findOneAndUpdate', 'updateOne'], HASHERS[style]);
    const documents = lettered('abcde');
    const { repo } = await open({ pin: String, n: Number }, { hooks, documents, schemaOptions: { timestamps: true } });
    await repo.update('a', { pin: 'a' });
    await repo.modify('b', () => ({ pin: 'b' }));
    await repo.merge('c', { pin: 'c' });
    await repo.updateMany({ where: { id: 'd' } }, { pin: 'd' });
    await batch((b) => b.merge(repo, 'e', { pin: 'e' }));
    await repo.merge('f', { pin: 'f' });
    await repo.modify('a', (record) => ({ ...record, n: 1 }));
    expect((await repo.find()).map(({ pin }) => pin)).toEqual([...'abcdef'].map((id) => `#${id}`));
  });

  test.for(['findOneAndUpdate', 'updateOne'])('of %s can refuse a change, or keep it from a record', async (name) => {
    const refusal = new Error('not the role');
    function guard() {
      if (this.get('role')) throw refusal;
      this.where({ locked: { $ne: true } });
    }
    const documents = [{ _id: 'a' }, { _id: 'b', locked: true }];
    const fields = { role: String, n: Number, locked: Boolean };
    const { repo, stored } = await open(fields, { hooks: (schema) => schema.pre(name, guard), documents });
    expect(await failure(repo.update('a', { role: 'admin' }))).toBe(refusal);
    expect(await failure(repo.updateMany(ALL, { role: 'admin' }))).toBe(refusal);
    expect(await failure(repo.update('b', { n: 1 }))).toMatchObject({ code: 'not-found' });
    expect(await failure(repo.modify('b', () => ({ n: 1 })))).toMatchObject({ code: 'not-found' });
    expect(await failure(repo.merge('b', { n: 1 }))).toMatchObject({ code: 'conflict' });
    expect(await repo.updateMany(ALL, { n: 1 })).toBe(1);
    expect(await stored('b')).toEqual(documents[1]);
  });

  test('of updateMany run once for all the matches', async () => {
    const ran = [];
    const hooks = (schema) =>
      schema.pre(['updateMany', 'updateOne'], function () {
        ran.push(this.op);
      });
    const { repo } = await open({ n: Number }, { hooks, documents: lettered('abc') });
    expect(await repo.updateMany(ALL, { n: increment(1) })).toBe(3);
    await repo.update('a', { n: 5 });
    expect(ran).toEqual(['updateMany', 'updateOne']);
  });

  test.for([
    [undefined, ['save']],
    ['save', ['save']],
    ['query', ['findOneAndUpdate']],
  ])('beside a save hook, with updates: %s, run %j', async ([updates, expected]) => {
    const [ran, warnings] = [[], collectWarnings()];
    const hooks = (schema) =>
      ['save', 'findOneAndUpdate'].forEach((name) => schema.pre(name, () => void ran.push(name)));
    const { repo } = await open({ n: Number }, { hooks, documents: lettered('a'), updates });
    await repo.update('a', { n: 1 });
    expect(ran).toEqual(expected);
    if (updates) expect(warnings).toEqual([]);
    else await expectWarning(warnings, "updates: 'query'");
  });

  test('do not run in set, which says so', async () => {
    const warnings = collectWarnings();
    const { repo } = await open(
      { n: Number },
      { hooks: (schema) => schema.pre('updateOne', () => {}), documents: lettered('a') },
    );
    await repo.set('a', { n: 1 });
    await expectWarning(warnings, 'Use update()');
  });
});

test("a required field that a save hook clears blocks updates, and the error names updates: 'query'", async () => {
  const hooks = (schema) =>
    schema.pre('save', function () {
      this.confirm = undefined;
    });
  const { repo, model } = await open(
    { name: { type: String, maxLength: 3 }, confirm: { type: String, required: true } },
    { hooks },
  );
  await repo.create({ id: 'a', confirm: 'x' });
  const error = await failure(repo.update('a', { name: 'bo' }));
  expect(error).toMatchObject({ code: 'invalid', message: expect.stringContaining("updates: 'query'") });
  const querying = new MongooseRepository(model, { updates: 'query' });
  expect(await querying.update('a', { name: 'bo' })).toEqual({ id: 'a', name: 'bo' });
  expect(await querying.modify('a', () => ({ name: 'cy' }))).toEqual({ id: 'a', name: 'cy' });
  expect(await failure(querying.update('a', { name: 'long' }))).toMatchObject({ issues: [{ path: 'name' }] });
});

describe('deletes', () => {
  test('run the deleteOne hooks of each document', async () => {
    const ran = [];
    function hooks(schema) {
      schema.pre('deleteOne', { document: true, query: false }, function () {
        ran.push(`pre ${this.id}`);
      });
      schema.post('deleteOne', { document: true, query: false }, function () {
        ran.push(`post ${this.id}`);
      });
    }
    const { repo } = await open({}, { hooks, documents: lettered('abcdef') });
    await deleteInEveryWay(repo);
    await repo.delete('none');
    expect(ran.sort()).toEqual(['post', 'pre'].flatMap((phase) => [...'abcdef'].map((id) => `${phase} ${id}`)));
    expect(await repo.count()).toBe(0);
  });

  function hideDeleted(schema) {
    schema.pre('find', function () {
      this.where({ deleted: { $ne: true } });
    });
  }
  const SOFT_DELETES = {
    'the option, by a save': { deletes: (document) => document.set('deleted', true).save() },
    'the option, by a query on the document': { deletes: (document) => document.updateOne({ deleted: true }) },
    'the option, by a query on the model': {
      deletes: (document) => document.constructor.findByIdAndUpdate(document._id, { deleted: true }),
    },
    'a static deleteOne': {
      static(filter, options) {
        return this.updateOne(filter, { deleted: true }, options);
      },
    },
    'an async static deleteOne': {
      async static(filter, options) {
        return this.updateOne(filter, { deleted: true }, options);
      },
    },
    'a method deleteOne': {
      async method() {
        return this.set('deleted', true).save();
      },
    },
  };

  function softDeleting(way) {
    const { deletes, static: replacement, method } = SOFT_DELETES[way];
    function hooks(schema) {
      hideDeleted(schema);
      if (replacement) schema.static('deleteOne', replacement);
      if (method) schema.method('deleteOne', method, { suppressWarning: true });
    }
    return open({ deleted: Boolean }, { hooks, deletes, documents: lettered('abcdef') });
  }

  test.for(Object.keys(SOFT_DELETES))('are soft through %s, and are undone with their transaction', async (way) => {
    const { repo, model } = await softDeleting(way);
    const undone = transaction(mongo.client, () => repo.delete('a').then(() => Promise.reject(new Error('undo'))));
    expect((await failure(undone)).message).toBe('undo');
    expect(await repo.count()).toBe(6);
    await deleteInEveryWay(repo);
    expect(await model.collection.find().toArray()).toMatchObject(lettered('abcdef', { deleted: true }));
  });

  test.for(Object.keys(SOFT_DELETES).filter((way) => !way.includes('async')))(
    'through %s let one of racing callers take a record',
    async (way) => {
      const { model } = await softDeleting(way);
      const take = () => new MongooseRepository(model, { deletes: SOFT_DELETES[way].deletes }).take('a');
      expect(ids((await Promise.all(range(5).map(take))).filter(Boolean))).toEqual(['a']);
    },
  );

  test('warn where take cannot be guarded', async () => {
    const { repo } = await softDeleting('an async static deleteOne');
    const warnings = collectWarnings();
    await repo.take('a');
    await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_UNGUARDED_DELETE' }]);
  });

  test.for([
    ['its own delete()', (schema) => schema.method('delete', () => {})],
    ['findOneAndDelete hooks', (schema) => schema.post('findOneAndDelete', () => {})],
  ])('name the option on a model with %s', async ([, hooks]) => {
    const warnings = collectWarnings();
    const { repo } = await open({}, { hooks, documents: lettered('a') });
    await repo.delete('a');
    await expectWarning(warnings, 'Set deletes');
  });
});

test.for([{ updates: 'patch' }, { deletes: true }])('%j is refused by name', async (options) => {
  const { model } = await open({}, { hooks: emptySaveHook });
  expect(() => new MongooseRepository(model, options)).toThrow(`"${Object.keys(options)[0]}" must be`);
});
