import { batch, everything, increment } from 'liverepo';
import { MongooseRepository, native } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { failure, follow, ids, range } from '../support/consumers.js';
import { modelsOn } from '../support/models.js';
import { closing, useMongo } from '../support/servers.js';
import { tracerOf } from '../support/shortcuts.js';

const { ObjectId } = mongoose.Types;
const mongo = useMongo();
const open = modelsOn(mongo);
const FIELDS = { tenant: String, project: String, n: Number };
const documents = [
  { _id: 'a', tenant: 'acme', n: 0 },
  { _id: 'x', tenant: 'zeta', n: 0 },
];

function takeTenantFromProject() {
  if (this.get('project')) this.set('tenant', this.get('project'));
}

/** A hook of a bulk method. Mongoose 8 passes it `next` before the method's own arguments. */
const forEachGiven = (change) => (first, second) =>
  typeof first === 'function' ? (second.forEach(change), first()) : first.forEach(change);

// Each is a way in which input that does not name the tenant sets it, and the writes in which that way is open.
test.for([
  ['an alias', { tenant: { type: String, alias: 'project' }, n: Number }, () => {}, /./],
  [
    'a virtual',
    { tenant: String, n: Number },
    (schema) =>
      schema.virtual('project').set(function (name) {
        this.tenant = name;
      }),
    /./,
  ],
  ['a validation hook', FIELDS, (schema) => schema.pre('validate', takeTenantFromProject), /./],
  ['a save hook', FIELDS, (schema) => schema.pre('save', takeTenantFromProject), /./],
  [
    'a query hook',
    FIELDS,
    (schema) => schema.pre(['findOneAndUpdate', 'updateMany'], takeTenantFromProject),
    /update|modify|merge|upsert/,
  ],
  [
    'an insertMany hook',
    FIELDS,
    (schema) =>
      schema.pre(
        'insertMany',
        forEachGiven((record) => (record.tenant = record.project)),
      ),
    /createMany/,
  ],
])('%s cannot take a record out of its scope', async ([, fields, hooks, reached]) => {
  const { repo, model } = await open(fields, { hooks, documents, scope: { tenant: 'acme' } });
  const data = { project: 'zeta' };
  const writes = [
    () => repo.create({ id: 'new', ...data }),
    () => repo.createMany([{ id: 'new', ...data }]),
    () => batch((b) => b.create(repo, { id: 'new', ...data })),
    () => repo.modify('a', (record) => ({ ...record, ...data })),
    () => repo.update('a', data),
    () => repo.updateMany({ where: everything() }, data),
    ...['a', 'new'].flatMap((id) => [
      () => repo.set(id, data),
      () => repo.merge(id, data),
      () => repo.upsert({ id }, data),
      () => repo.upsertMany([{ id, ...data }]),
    ]),
  ];
  for (const write of writes.filter((each) => reached.test(String(each))))
    expect(await failure(write()), String(write)).toMatchObject({ code: 'invalid', issues: [{ path: 'tenant' }] });
  expect(await model.collection.find().toArray()).toEqual(documents);
  expect(await repo.createMany([{ id: 'b', project: 'acme' }])).toEqual(['b']);
});

test('the values of a scope are cast as the model casts them, and may be hidden or immutable', async () => {
  const org = new ObjectId();
  const fields = {
    org: { type: ObjectId, immutable: true },
    zone: { type: String, lowercase: true, select: false, default: 'us' },
    n: Number,
  };
  const { repo, stored } = await open(fields, { documents: [{ _id: 'old', org: String(org), zone: 'eu' }] });
  const mine = repo.scope({ org, zone: 'EU' });
  const record = await mine.create({ id: 'a', org: String(org), zone: 'eu' });
  await mine.set('a', { ...record, n: 1 });
  await mine.modify('a', ({ n }) => ({ n: n + 1 }));
  await mine.merge('b', { n: 1 });
  expect([await stored('a'), await stored('b')]).toMatchObject([
    { org, zone: 'eu', n: 2 },
    { org, zone: 'eu' },
  ]);
  await follow(mine.live()).until(['a', 'b', 'old'], ids);
  const nobody = repo.scope({ org: 'no id' });
  expect([await nobody.find(), await nobody.get('a'), (await failure(nobody.create({ id: 'c' }))).code]).toEqual([
    [],
    null,
    'invalid',
  ]);
  expect(() => repo.scope({ orgs: org })).toThrow('"orgs" is not a field');
});

test('a scope on the key of a discriminator decides how the filter is cast', async () => {
  const base = mongo.model({ _id: String }, { discriminatorKey: 'kind' });
  base.discriminator(`${base.modelName}n`, new mongoose.Schema({ answer: Number }, { _id: false }), 'number');
  base.discriminator(`${base.modelName}t`, new mongoose.Schema({ answer: String }, { _id: false }), 'text');
  const texts = closing(new MongooseRepository(base, { scope: { kind: 'text' } }));
  await texts.createMany([
    { id: 'a', answer: '007' },
    { id: 'b', answer: '7' },
  ]);
  expect(await texts.find({ where: { answer: '007' } })).toEqual([{ id: 'a', kind: 'text', answer: '007' }]);
});

test('a default or a bulkWrite hook cannot take a record out of its scope, and a hook may repeat its values', async () => {
  const nested = await open({ meta: { state: { type: String, default: 'live' } } }, { scope: { 'meta.state': null } });
  for (const write of [() => nested.repo.upsert({ id: 'a' }, {}), () => nested.repo.upsertMany([{ id: 'a' }])])
    expect(await failure(write())).toMatchObject({ code: 'invalid', issues: [{ path: 'meta.state' }] });
  const move = ({ updateOne }) => (updateOne.update = { $set: { tenant: 'zeta' } });
  const hooks = (schema) => schema.pre('bulkWrite', forEachGiven(move));
  const moving = await open(FIELDS, { hooks, scope: { tenant: 'acme' } });
  await moving.repo.upsertMany([{ id: 'a', n: 1 }]);
  const stamping = await open(FIELDS, {
    hooks: (schema) =>
      schema.pre('findOneAndUpdate', function () {
        this.set('tenant', 'acme');
      }),
    scope: { tenant: 'acme' },
  });
  await stamping.repo.merge('a', { n: 1 });
  for (const { stored } of [moving, stamping]) expect(await stored()).toMatchObject({ tenant: 'acme', n: 1 });
});

test('no native filter widens a scope', async () => {
  const { repo, stored } = await open(FIELDS, { documents, scope: { tenant: 'acme' } });
  const filters = [
    { tenant: 'zeta' },
    { $or: [{ tenant: 'zeta' }, { n: 0 }] },
    { $and: [{ n: 0 }] },
    { $nor: [{ tenant: 'acme' }] },
    { $expr: true },
  ];
  for (const where of filters.map(native)) {
    expect(ids(await repo.find({ where }))).not.toContain('x');
    expect([
      await repo.get('x', { where }),
      await repo.take('x', { where }),
      (await repo.count({ where })) < 2,
    ]).toEqual([null, null, true]);
    await repo.updateMany({ where }, { project: 'p' });
  }
  expect([await repo.deleteMany({ where: native({ n: 0 }) }), await stored('x')]).toEqual([1, documents[1]]);
});

test('a soft delete may take a record out of its scope', async () => {
  const deletes = (document) => document.set({ deletedAt: new Date() }).save();
  const { repo, stored } = await open(
    { deletedAt: Date },
    { documents: [{ _id: 'a' }], deletes, scope: { deletedAt: null } },
  );
  await repo.delete('a');
  expect([await repo.get('a'), await stored()]).toMatchObject([null, { deletedAt: expect.any(Date) }]);
});

test('views of equal scopes keep the fast paths, and those of others do not join them', async () => {
  const { repo, model } = await open(FIELDS, { documents });
  const trace = tracerOf(mongo, model);
  const views = range(10).map((n) => repo.scope({ tenant: n % 2 ? 'zeta' : 'acme' }));
  const costOf = async (work) => (await trace(work)).commands.length;
  const gets = await trace(() => Promise.all(views.map((view) => view.get('a'))));
  expect([ids(gets.outcome), gets.commands.length]).toEqual([views.map((_, n) => (n % 2 ? null : 'a')), 2]);
  const add = (view) =>
    view.update('a', { n: increment(1) }).then(
      ({ n }) => n,
      ({ code }) => code,
    );
  expect(await Promise.all(views.slice(0, 4).map(add))).toEqual([1, 'not-found', 2, 'not-found']);
  expect(await costOf(() => Promise.all(range(9).map(() => add(repo.scope({ tenant: 'acme' })))))).toBe(1);
  const [mine] = views;
  const writes = [() => mine.merge('b', { n: 1 }), () => mine.upsert({ id: 'c' }, { n: 1 }), () => mine.delete('b')];
  for (const write of [...writes, () => mine.updateMany({ where: everything() }, { project: 'p' })])
    expect(await costOf(write)).toBe(1);
});

test('viewers of one scope share their live query, so a write costs no read', async () => {
  const { repo, model } = await open(FIELDS, { documents });
  const commands = mongo.commandsOn(model);
  const viewers = range(50).map(() => follow(repo.scope(() => ({ tenant: 'acme' })).live()));
  const untilAll = (n) => Promise.all(viewers.map((viewer) => viewer.until([{ id: 'a', tenant: 'acme', n }])));
  await untilAll(0);
  await model.updateOne({ _id: 'a' }, { n: 1 });
  await untilAll(1);
  expect(commands.filter(({ name }) => name === 'find')).toHaveLength(1);
});
