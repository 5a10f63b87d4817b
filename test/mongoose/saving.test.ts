import { append, appendUnique, batch, everything, increment, not, serverTime, without } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { failure, ids, range } from '../support/consumers.js';
import { emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const { Mixed, ObjectId: ObjectIdType } = mongoose.Schema.Types;
const { ObjectId, BSONRegExp, Double } = mongoose.mongo.BSON;
const mongo = useMongo();
const open = modelsOn(mongo);
const seal = (text) => `<${text}>`;
const ALL = { where: everything() };

describe.for([
  ['no hooks', () => {}],
  ['a save hook', emptySaveHook],
  ['an update-query hook', (schema) => schema.pre('findOneAndUpdate', () => {})],
])('on a model with %s', ([, hooks]) => {
  test('a setter gets the amount of an increment, as with $inc', async () => {
    const cents = { type: Number, set: (amount) => Math.ceil(amount) * 100 };
    const { repo, stored } = await open({ cents }, { hooks, documents: [{ _id: 'a', cents: 1000 }] });
    expect(await repo.update('a', { cents: increment(1) })).toEqual({ id: 'a', cents: 1100 });
    await repo.merge('a', { cents: increment(1) });
    await repo.updateMany(ALL, { cents: increment(1) });
    await batch((b) => b.merge(repo, 'a', { cents: increment(1) }));
    const together = await Promise.all(range(2).map(() => repo.update('a', { cents: increment(1) })));
    expect(together.map((record) => record.cents)).toEqual([1500, 1600]);
    await repo.merge('b', { cents: increment(2) });
    expect((await stored('b')).cents).toBe(200);
  });

  test('setters see only new input', async () => {
    const sealed = { type: String, set: seal };
    const { repo } = await open(
      { card: sealed, codes: [sealed], lines: [{ _id: false, sku: sealed, qty: Number }] },
      { hooks },
    );
    await repo.create({ id: 'a', card: 'c', codes: ['1'], lines: [{ sku: 's', qty: 1 }] });
    await repo.modify('a', (record) => ({ ...record, codes: ['0', ...record.codes, '2'] }));
    await repo.modify('a', (record) => ({ ...record, lines: [{ sku: 't' }, { ...record.lines[0], qty: 2 }] }));
    await repo.update('a', { codes: append('3') });
    await repo.set('a', await repo.get('a'));
    const { id, ...fields } = await repo.get('a');
    expect(await repo.update(id, fields)).toEqual({
      id: 'a',
      card: '<c>',
      codes: ['<0>', '<1>', '<2>', '<3>'],
      lines: [{ sku: '<t>' }, { sku: '<s>', qty: 2 }],
    });
  });

  test('hidden and unknown fields survive every change, also in elements that move', async () => {
    const hidden = { type: String, select: false };
    const lines = [1, 2].map((n) => ({ _id: `l${n}`, qty: n, cost: `${n}`, legacy: n }));
    const { repo, stored } = await open(
      { n: Number, pin: hidden, lines: [{ _id: String, qty: Number, cost: hidden }] },
      { hooks, documents: [{ _id: 'a', pin: 'p', legacy: true, lines }] },
    );
    await repo.modify('a', (record) => ({ ...record, lines: record.lines.toReversed() }));
    await repo.update('a', { lines: append({ _id: 'l3' }), n: 1 });
    await repo.update('a', { 'lines.0.qty': increment(5) });
    await repo.set('a', { lines: (await repo.get('a')).lines.slice(0, 2) });
    const { __v, ...fields } = await stored();
    expect(fields).toEqual({ _id: 'a', pin: 'p', legacy: true, lines: [{ ...lines[1], qty: 7 }, lines[0]] });
  });

  test('an ObjectId in a Mixed field matches its text, and stays an ObjectId', async () => {
    const [owner, other] = range(2).map(() => new ObjectId());
    const documents = [
      { _id: 'a', owner, readers: [owner] },
      { _id: 'b', owner: other },
    ];
    const { repo, stored } = await open({ n: Number, owner: Mixed, readers: [Mixed] }, { hooks, documents });
    expect(await repo.deleteMany({ where: { owner: not(String(owner)) } })).toBe(1);
    await repo.set('a', { ...(await repo.get('a')), n: 1 });
    await repo.update('a', { owner: String(owner), readers: appendUnique(String(owner)) });
    expect(await stored()).toMatchObject({ owner, readers: [owner] });
    await repo.update('a', { owner: String(other), readers: append(String(other)) });
    expect(await stored()).toMatchObject({ owner: other, readers: [owner, other] });
    await repo.update('a', { readers: without(String(owner)) });
    expect((await stored()).readers).toEqual([other]);
  });

  test('values that do not survive decoding hold up no write, and stay as they are', async () => {
    const odd = { slash: new BSONRegExp('a/b'), foreign: new BSONRegExp('(?i)a++', 'x'), whole: new Double(2) };
    const { repo, stored } = await open(
      { n: Number, rule: Mixed },
      { hooks, documents: [{ _id: 'a', rule: odd.slash, odd }] },
    );
    await repo.update('a', { n: 1 });
    await repo.modify('a', (record) => ({ ...record, n: 2 }));
    await repo.updateMany(ALL, { n: 3 });
    const document = await stored('a', { bsonRegExp: true, promoteValues: false });
    expect([Number(document.n), document.rule, document.odd]).toEqual([3, odd.slash, odd]);
  });

  test('documents with text for an ObjectId can be changed and deleted, and get no twin', async () => {
    const [a, b, c, d] = range(4).map(() => String(new ObjectId()));
    const documents = [a, b, c, d].map((_id) => ({ _id, n: 0 }));
    const { repo, model } = await open({ _id: ObjectIdType, n: Number }, { hooks, documents });
    await repo.set(a, { n: 1 });
    await repo.update(a, { n: increment(1) });
    await repo.merge(a, { n: increment(1) });
    await repo.modify(a, ({ n }) => ({ n: n + 1 }));
    await batch((writes) => writes.merge(repo, a, { n: increment(1) }));
    expect(await repo.updateMany(ALL, { n: increment(1) })).toBe(4);
    await repo.delete(b);
    expect(await repo.take(c)).toEqual({ id: c, n: 1 });
    expect(await repo.deleteMany({ where: { id: d } })).toBe(1);
    expect(await model.collection.find().toArray()).toMatchObject([{ _id: a, n: 6 }]);
  });

  test('an ObjectId is taken as an id and as an operand, and so is a bigint', async () => {
    const [id, owner] = range(2).map(() => new ObjectId());
    const { repo } = await open(
      { _id: ObjectIdType, owner: ObjectIdType, fans: [ObjectIdType], big: BigInt },
      { hooks },
    );
    await repo.set(id, { owner, big: 2n ** 60n });
    const liked = await repo.update(id, { fans: appendUnique(owner, owner) }, { where: { owner, big: 2n ** 60n } });
    expect(liked.fans).toEqual([String(owner)]);
    expect((await repo.update(id, { fans: without(owner) })).fans).toEqual([]);
    expect(await repo.take(id, { select: ['big'] })).toEqual({ id: String(id), big: 2n ** 60n });
  });

  test('a required field of its own called id is written through idAlias', async () => {
    const { repo, model, stored } = await open({ id: { type: Number, required: true } }, { hooks, idAlias: 'serial' });
    const { message } = await failure(new MongooseRepository(model).create({ id: 'a' }));
    expect(message).toContain('idAlias');
    expect(await failure(repo.create({ id: 'a' }))).toMatchObject({ issues: [{ path: 'serial' }] });
    await repo.createMany([{ id: 'a', serial: 1 }]);
    await repo.set('a', { serial: 2 });
    await repo.update('a', { serial: increment(1) });
    await repo.updateMany({ where: { serial: 3 } }, { serial: increment(1) });
    await batch((b) => b.merge(repo, 'a', { serial: increment(1) }));
    expect(await repo.modify('a', ({ serial }) => ({ serial: serial + 1 }))).toEqual({ id: 'a', serial: 6 });
    expect(await stored()).toMatchObject({ _id: 'a', id: 6 });
  });

  test('a location that a geospatial index refuses is invalid', async () => {
    const { repo } = await open({ at: { type: [Number], index: '2dsphere', default: undefined } }, { hooks });
    await repo.create({ id: 'a', at: [10, 20] });
    const at = [10, 200];
    const writes = [repo.create({ id: 'b', at }), repo.create({ id: 'c', at }), repo.createMany([{ id: 'd', at }])];
    for (const error of await Promise.all(
      [...writes, repo.update('a', { at }), repo.updateMany(ALL, { at })].map(failure),
    ))
      expect(error).toMatchObject({ code: 'invalid', message: expect.stringContaining('2dsphere') });
  });

  test('serverTime is stored as a date by every write', async () => {
    const { repo, model } = await open({ at: Date, log: [{ at: Date }] }, { hooks });
    const start = Date.now();
    await repo.createMany([{ id: 'a', at: serverTime() }, { id: 'b' }]);
    const updated = await repo.update('b', { at: serverTime(), log: append({ at: serverTime() }) });
    await repo.merge('c', { at: serverTime() });
    await batch((b) => b.set(repo, 'd', { at: serverTime() }));
    expect(await repo.get('b')).toEqual(updated);
    expect(await model.collection.countDocuments({ at: { $gte: new Date(start - 1000) } })).toBe(4);
    expect(updated.log[0].at).toBeInstanceOf(Date);
  });

  test('an array patch or an increment cannot get past a validator', async () => {
    const fields = { tags: { type: [String], validate: ({ length }) => length < 2 }, n: { type: Number, max: 1 } };
    const { repo } = await open(fields, { hooks, documents: [{ _id: 'a', tags: ['x'], n: 1 }] });
    for (const patch of [{ tags: append('y') }, { n: increment(1) }]) {
      const refusal = { code: 'invalid', issues: [{ path: Object.keys(patch)[0] }] };
      expect(await failure(repo.update('a', patch))).toMatchObject(refusal);
      expect(await failure(repo.updateMany(ALL, patch))).toMatchObject(refusal);
    }
  });
});

test('a hook that hashes a hidden field whenever it is present does not hash it again', async () => {
  function hash() {
    if (this.pin) this.pin = seal(this.pin);
  }
  const fields = { name: String, pin: { type: String, select: false, required: true } };
  const { repo, stored } = await open(fields, { hooks: (schema) => schema.pre('save', hash) });
  await repo.create({ id: 'a', pin: '1' });
  await repo.update('a', { name: 'b' });
  await repo.modify('a', () => ({ name: 'c' }));
  await repo.set('a', { name: 'd' });
  await repo.updateMany(ALL, { name: 'e' });
  await batch((b) => b.merge(repo, 'a', { name: 'f' }));
  expect(await stored()).toMatchObject({ name: 'f', pin: '<1>' });
});

test('set shows hooks an old document in which only what differs is modified', async () => {
  const seen = [];
  function audit() {
    seen.push([this.isNew, this.modifiedPaths()]);
  }
  const documents = [{ _id: 'a', name: 'ada', pin: 'hash', tags: ['x'], address: { city: 'Oslo' } }];
  const fields = { name: String, pin: String, tags: [String], address: { city: String } };
  const { repo } = await open(fields, { hooks: (schema) => schema.pre('save', audit), documents });
  await repo.set('a', { ...(await repo.get('a')), name: 'bo' });
  expect(seen).toEqual([[false, ['name']]]);
});

describe('when another client writes between the load and the save', () => {
  async function contested(fields, rival, hook = () => {}) {
    const runs = [];
    async function interfere() {
      runs.push(hook.call(this));
      await this.collection.updateOne({ _id: 'a' }, rival(runs.length));
    }
    const documents = [{ _id: 'a', n: 0, hits: 0, tags: [], start: 1, end: 9 }];
    const all = { name: String, n: Number, hits: { type: Number, required: true }, tags: [String], ...fields };
    return { runs, ...(await open(all, { hooks: (schema) => schema.pre('save', interfere), documents })) };
  }

  test('a patch of other fields commits at the first try', async () => {
    const { repo, runs } = await contested({}, () => ({ $inc: { hits: 1, __v: 1 }, $push: { tags: 'theirs' } }));
    expect(await repo.update('a', { name: 'x', n: increment(1) })).toMatchObject({ name: 'x', n: 1, hits: 1 });
    expect((await repo.update('a', { tags: append('ours') })).tags).toEqual(['theirs', 'theirs', 'ours']);
    expect(runs).toHaveLength(2);
  });

  test('a change to a field that a hook has read starts it again', async () => {
    function label() {
      this.name = `${this.n} of ${this.hits}`;
    }
    const { repo } = await contested({}, () => ({ $set: { hits: 7 } }), label);
    expect((await repo.update('a', { n: 1 })).name).toBe('1 of 7');
  });

  test('a field that a hook only reads cannot hold a patch up for ever', async () => {
    const { repo } = await contested(
      {},
      () => ({ $inc: { hits: 1 } }),
      function () {
        return this.hits;
      },
    );
    expect((await repo.update('a', { n: 1 })).n).toBe(1);
  });

  test('a validator that compares two fields holds, however many races are lost', async () => {
    const start = {
      type: Number,
      validate(value) {
        return value < this.end;
      },
    };
    const { repo } = await contested({ start, end: Number }, () => ({ $inc: { end: -1 } }));
    expect(await failure(repo.update('a', { start: 5 }))).toMatchObject({
      code: 'invalid',
      issues: [{ path: 'start' }],
    });
  });

  test('a record that no longer matches `where` is not written', async () => {
    const { repo, stored } = await contested({}, () => ({ $set: { hits: 1 } }));
    expect(await failure(repo.update('a', { n: 1 }, { where: { hits: 0 } }))).toMatchObject({ code: 'not-found' });
    expect((await stored()).n).toBe(0);
  });

  test('a write that never wins blames the other writers', async () => {
    const { repo } = await contested({}, () => ({ $inc: { n: 1 } }));
    const error = await failure(repo.update('a', { n: increment(1) }, { timeout: 2000 }));
    expect(error).toMatchObject({ code: 'timeout', message: expect.stringContaining('other writers kept winning') });
  });
});

test('a change of nothing succeeds where a read cannot see the record yet', async () => {
  // The record is away for just the read by which Mongoose checks that it exists, as on a secondary that lags.
  function hooks(schema) {
    schema.pre('save', async function () {
      await this.collection.deleteOne({ _id: 'a' });
    });
    schema.post('save', { errorHandler: true }, async function () {
      await this.collection.insertOne({ _id: 'a', n: 1 });
    });
  }
  const { repo } = await open({ n: Number }, { hooks, documents: [{ _id: 'a', n: 1 }] });
  expect(await repo.update('a', { n: 1 })).toEqual({ id: 'a', n: 1 });
});

describe('with a hook that numbers new documents', () => {
  async function takeNext() {
    if (this.isNew) this._id = (await this.constructor.countDocuments()) + 1;
  }
  const numbering = () => open({ _id: Number, n: Number }, { hooks: (schema) => schema.pre('save', takeNext) });

  test('a write that names a new id is invalid, and stores nothing', async () => {
    const { repo } = await numbering();
    const writes = [repo.set('50', { n: 1 }), repo.merge('51', { n: 1 }), batch((b) => b.set(repo, '52', {}))];
    for (const error of await Promise.all(writes.map(failure)))
      expect(error).toMatchObject({ code: 'invalid', issues: [{ path: 'id' }] });
    expect(await repo.count()).toBe(0);
  });

  test('records that are created in turn each see the one before', async () => {
    const { repo } = await numbering();
    for (const n of range(3)) await repo.create({ n });
    expect(ids(await repo.find())).toEqual(['1', '2', '3']);
  });
});

test.each([
  ['a limit', { n: { type: Number, max: 1 } }, () => {}],
  ['a validator', { n: { type: Number, validate: async (n) => n < 2 } }, () => {}],
  [
    'a validate hook',
    { n: Number },
    (schema) =>
      schema.pre('validate', function () {
        if (this.n > 1) this.invalidate('n', 'is too high');
      }),
  ],
])('createMany shows a save hook no record that %s refuses', async (_, fields, prepare) => {
  const seen = [];
  const hooks = (schema) =>
    prepare(
      schema.pre('save', function () {
        seen.push(this.n);
      }),
    );
  const { repo } = await open(fields, { hooks });
  await repo.createMany([{ id: 'a', n: 1 }]);
  expect(await failure(repo.createMany([{ id: 'b', n: 2 }]))).toMatchObject({ code: 'invalid' });
  expect(seen).toEqual([1]);
});

test('createMany stores the version key on a model with a save hook', async () => {
  const { repo, stored } = await open({}, { hooks: emptySaveHook });
  await repo.createMany([{ id: 'a' }]);
  expect(await stored()).toEqual({ _id: 'a', __v: 0 });
});

test('increments that are made together are each judged by an enum', async () => {
  const { repo } = await open({ n: { type: Number, enum: [0, 2] } }, { documents: [{ _id: 'a', n: 0 }] });
  const errors = await Promise.all(range(2).map(() => failure(repo.update('a', { n: increment(1) }))));
  expect(errors).toMatchObject(Array(2).fill({ code: 'invalid' }));
});

test('an object that a save hook encrypts can be replaced', async () => {
  function hooks(schema) {
    schema.post('init', (document) => {
      document.secret = JSON.parse(document.secret.cipher);
    });
    schema.pre('save', function () {
      this.secret = { cipher: JSON.stringify(this.secret) };
    });
  }
  const { repo, stored } = await open({ secret: Mixed }, { hooks });
  await repo.create({ id: 'a', secret: { a: 1, b: 1 } });
  expect((await repo.update('a', { secret: { a: 2 } })).secret).toEqual({ a: 2 });
  expect((await repo.modify('a', () => ({ secret: { c: 3 } }))).secret).toEqual({ c: 3 });
  expect((await stored()).secret).toEqual({ cipher: '{"c":3}' });
});
