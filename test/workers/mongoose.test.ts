import { AsyncLocalStorage } from 'node:async_hooks';
import { gt, increment } from 'liverepo';
import { MongooseRepository, native } from 'liverepo/mongoose';
import { consumerStatus } from 'liverepo/workers';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { mongoBackend } from '../support/backends.js';
import { idOf, numbered, range } from '../support/consumers.js';
import { gate } from '../support/gate.js';
import { collectWarnings, modelsOn } from '../support/models.js';
import { closing, mongoClient, uniqueName } from '../support/servers.js';
import { consumer, drain, rawOf, worker } from './support.js';

const backend = mongoBackend();
const mongo = backend.server;
const open = modelsOn(mongo);
const { Schema, mongo: bson } = mongoose;

const QUEUED = { where: { status: 'queued' } };
const IDLE = { until: 'idle' };
const ONE_JOB = [{ _id: 'a', status: 'queued' }];

describe('consume', () => {
  test('a default that differs on each read is no change, at any depth, but a stored value there is', async () => {
    const made = { at: { type: Date, default: Date.now }, code: { type: String, default: uniqueName } };
    const documents = [{ _id: 'a', inner: { n: 1 }, list: [{ n: 1 }] }];
    const { repo, model } = await open(
      { ...made, inner: { n: Number, ...made }, list: [{ n: Number, ...made }] },
      { documents },
    );
    expect((await drain(repo, {})).runs[0].record.list[0].at).toBeInstanceOf(Date);
    expect((await drain(repo, {}, { version: 2 })).runs).toEqual([]);
    await model.collection.updateOne({}, { $set: { 'list.0.code': 'stored' } });
    expect((await drain(repo, {}, { version: 2 })).brief()).toEqual(['changed a']);
  });

  test('what a hook makes of a hidden field counts, and that field itself does not', async () => {
    const hooks = (schema) =>
      schema.post('init', (document) => document.set({ clear: document.sealed.split(':')[0], sealed: undefined }));
    const fields = { clear: String, sealed: String, inner: { pin: { type: String, select: false } } };
    const { repo, model } = await open(fields, {
      hooks,
      documents: [{ _id: 'a', sealed: 'x:1', inner: { pin: '1' } }],
    });
    const query = { select: ['clear', 'inner'] };
    await drain(repo, query);
    await model.collection.updateOne({}, { $set: { sealed: 'x:2', 'inner.pin': '2' } });
    expect((await drain(repo, query)).runs).toEqual([]);
    await model.collection.updateOne({}, { $set: { sealed: 'y:2' } });
    expect((await drain(repo, query)).runs).toMatchObject([{ type: 'changed', record: { clear: 'y' } }]);
  });

  test('find hooks decide what matches, and they and the handler run in the context of the call', async () => {
    const tenants = new AsyncLocalStorage();
    const hooks = (schema) =>
      schema.pre('find', function () {
        this.where({ tenant: tenants.getStore() ?? 'none' });
      });
    const documents = ['a', 'b'].map((tenant) => ({ _id: tenant, tenant }));
    const { repo, model } = await open({ tenant: String, n: Number }, { hooks, documents });
    const contexts = [];
    const search = tenants.run('a', () =>
      consumer(repo, { select: ['n'] }, {}, () => contexts.push(tenants.getStore())),
    );
    await search.reaches('live');
    await model.collection.updateMany({}, [{ $set: { tenant: { $cond: [{ $eq: ['$_id', 'a'] }, 'b', 'a'] } } }]);
    await expect.poll(() => search.brief().sort()).toEqual(['added a', 'added b', 'removed a']);
    expect(contexts).toEqual(['a', 'a', 'a']);
    tenants.disable();
  });

  test('previous keeps every type that a record can have', async () => {
    const any = { $odd: { $date: 1 }, nan: NaN, pattern: /a/i, long: bson.Long.fromBigInt(2n ** 60n), list: [null] };
    const model = mongo.model({ any: {}, bytes: Buffer, owner: Schema.Types.ObjectId, price: Schema.Types.Decimal128 });
    const fields = { bytes: Buffer.from('é'), owner: new bson.ObjectId(), price: new bson.Decimal128('1.10') };
    await model.collection.insertOne({ any, ...fields });
    const repo = closing(new MongooseRepository(model));
    const [record] = await repo.find();
    await drain(repo, {}, { previous: true });
    await model.collection.deleteOne({});
    expect((await drain(repo, {}, { previous: true })).runs[0].previous).toStrictEqual(record);
  });

  test('a record that is too large to copy, or cannot be cast, fails alone', async () => {
    const documents = [{ _id: 'a', text: 'x'.repeat(5e6) }, { _id: 'b', n: 'no number' }, { _id: 'c' }];
    const { repo } = await open({ text: String, n: Number }, { documents });
    expect((await drain(repo, {}, { previous: true })).brief()).toEqual(['added c']);
    expect((await consumerStatus(repo, 'test')).failing).toMatchObject([
      { id: 'a', message: expect.stringContaining('4 MB') },
      { id: 'b', message: expect.stringContaining('cannot cast') },
    ]);
  });

  test('a restart reads only the records that have changed in a field that it looks at', async () => {
    const documents = range(50).map((n) => ({ _id: idOf(n), n }));
    const { repo, model } = await open({ n: Number, note: String }, { documents });
    await drain(repo, { select: ['n'] });
    await model.collection.updateMany({}, { $set: { note: 'not selected' } });
    await model.collection.updateOne({ _id: idOf(7) }, { $inc: { n: 1 } });
    const commands = mongo.commandsOn(model);
    expect((await drain(repo, { select: ['n'] })).brief()).toEqual([`changed ${idOf(7)}`]);
    const filters = commands.filter(({ name }) => name === 'find').map(({ command }) => command.filter);
    expect(filters).toEqual([{ _id: { $in: [idOf(7)] } }]);
  });

  test('a backlog stays in the oplog until there is room for it', async () => {
    const { repo, model } = await open({ n: Number });
    const [release, seen] = [gate(), new Set()];
    const search = consumer(repo, {}, {}, ({ id }) => (seen.add(id), release.wait()));
    await search.reaches('live');
    await model.collection.insertMany(range(40_000).map((n) => ({ _id: `${n}` })));
    await expect.poll(() => mongo.cursorsOn(model)).toEqual([]);
    release.open();
    await expect.poll(() => seen.size, { timeout: 50_000 }).toBe(40_000);
    expect(search.runs).toHaveLength(40_000);
  });

  test('initial: false does not leave out a record that is written while the others are being listed', async () => {
    const listing = gate();
    const hooks = (schema) => schema.pre('find', () => listing.wait());
    const { repo, model } = await open({ n: Number }, { hooks, documents: [{ _id: 'old', n: 0 }] });
    const search = consumer(repo, {}, { initial: false });
    await listing.reached;
    await model.collection.insertOne({ _id: 'new', n: 1 });
    listing.open();
    await search.sees('added new');
  });

  test.for(['while it runs', 'while it is away'])('a collection that is dropped %s is compared anew', async (when) => {
    const { repo, other, collection } = await backend.seeded(numbered(3));
    const warnings = collectWarnings();
    await drain(repo, {});
    const early = when === 'while it runs' ? consumer(repo, {}) : undefined;
    await early?.reaches('live');
    const fresh = await mongo.otherClient.createCollection(uniqueName());
    await fresh.insertMany([0, 1].map((n) => ({ _id: idOf(n), n: 0 })));
    await fresh.rename(collection, { dropTarget: true });
    const search = early ?? consumer(repo, {});
    await search.sees(`changed ${idOf(1)}`, `removed ${idOf(2)}`);
    await other.create({ id: 'later' });
    await search.sees(`changed ${idOf(1)}`, `removed ${idOf(2)}`, 'added later');
    expect(warnings).toContainEqual({ code: 'LIVEREPO_HISTORY_LOST', message: expect.stringContaining(collection) });
  });

  test('once the oplog has lost its position, it compares everything, and runs only what differs', async () => {
    const { repo, other, collection } = await backend.seeded(numbered(3));
    await drain(repo, {});
    await Promise.all([other.update(idOf(1), { n: 9 }), other.delete(idOf(2))]);
    const appName = uniqueName();
    const { client } = await mongo.viaProxy({ appName });
    await mongo.failCommand(appName, { times: 1 }, { failCommands: ['aggregate'], errorCode: 286 });
    const warnings = collectWarnings();
    const { brief } = await drain(closing(backend.open(client, collection, {})), {});
    expect(brief()).toEqual([`changed ${idOf(1)}`, `removed ${idOf(2)}`]);
    expect(warnings).toContainEqual({ code: 'LIVEREPO_HISTORY_LOST', message: expect.stringContaining('oplog') });
  });

  test('ids that tie under a collation, and an id that is an object, are records like any other', async () => {
    const documents = [{ _id: '0' }, ...range(60).flatMap((n) => [{ _id: idOf(n) }, { _id: idOf(n).toUpperCase() }])];
    const schemaOptions = { collation: { locale: 'en', strength: 2 }, autoCreate: false };
    const { repo, model } = await open({ n: Number }, { documents: [...documents, { _id: { a: 1 } }], schemaOptions });
    expect((await drain(repo, {})).runs).toHaveLength(122);
    await model.collection.updateOne({ _id: { a: 1 } }, { $set: { n: 1 } });
    expect((await drain(repo, {})).brief()).toEqual(['changed {"a":1}']);
  });

  test('a standby ends when its connection is closed', async () => {
    const { repo, collection } = await backend.seeded();
    await consumer(repo, {}).reaches('live');
    const connection = mongoClient(mongo.uri());
    const standby = consumer(backend.open(connection, collection, {}), {});
    await standby.reaches('standby');
    await connection.close();
    expect(await standby.failure()).toMatchObject({ code: 'unavailable', message: expect.stringContaining('closed') });
  });

  test('discriminators have consumers and jobs of their own', async () => {
    const { model, repo } = await open({ status: String });
    const kinds = ['x', 'y'].map((kind) => model.discriminator(uniqueName(), new Schema({}), kind));
    await Promise.all(kinds.map((kind, n) => kind.create({ _id: idOf(n), status: 'queued' })));
    const [first, second] = kinds.map((kind) => closing(new MongooseRepository(kind)));
    const all = await Promise.all([first, second, repo].map((each) => drain(each, {})));
    expect(all.map(({ runs }) => runs.map(({ id }) => id))).toEqual([[idOf(0)], [idOf(1)], [idOf(0), idOf(1)]]);
    await worker(second, QUEUED, () => ({ status: 'done' }), IDLE).done;
    expect((await repo.find()).map(({ status }) => status)).toEqual(['queued', 'done']);
  });

  test('neither worker takes a native filter', async () => {
    const { repo } = await open({ n: Number });
    const query = { where: native({ n: 1 }) };
    for (const each of [consumer(repo, query), worker(repo, query, () => null)])
      expect(await each.failure()).toMatchObject({ code: 'unsupported' });
  });
});

describe('work', () => {
  const WAYS = [
    ['a plain model', {}],
    ['a model that throws for unknown fields', { schemaOptions: { strict: 'throw', strictQuery: 'throw' } }],
    ['a model that keeps unknown fields', { schemaOptions: { strict: false } }],
    ['a save hook', { hook: 'save', schemaOptions: { strict: 'throw', optimisticConcurrency: true } }],
    ['an update hook', { hook: 'findOneAndUpdate', schemaOptions: { strictQuery: true } }],
  ];

  test.for(WAYS)(
    'with %s, only the end of a job is a write that the model sees',
    async ([, { hook, schemaOptions }]) => {
      let hooked = 0;
      const hooks = (schema) => hook && schema.pre(hook, () => void hooked++);
      const settings = { hooks, documents: ONE_JOB, schemaOptions: { timestamps: true, ...schemaOptions } };
      const { repo, stored } = await open({ status: String, runs: Number }, settings);
      const release = gate();
      const { done, runs } = worker(
        repo,
        QUEUED,
        () => release.wait().then(() => ({ status: 'done', runs: increment(1) })),
        IDLE,
      );
      await release.reached;
      const lease = { format: 1, claim: expect.any(String), attempt: 1, until: expect.any(Date) };
      expect([hooked, await stored()]).toEqual([0, { ...ONE_JOB[0], _liverepo: lease }]);
      expect([runs[0].job, await repo.get('a')]).toEqual([1, 2].map(() => ({ id: 'a', status: 'queued' })));

      await repo.set('a', { status: 'queued', runs: 0 });
      hooked = 0;
      release.open();
      await done;
      const { _liverepo, ...fields } = await stored();
      expect([_liverepo, fields.status, fields.runs, hooked, runs.length]).toEqual([
        undefined,
        'done',
        1,
        hook ? 1 : 0,
        1,
      ]);
    },
  );

  test.for([undefined, 'save'])('a model can hide the lease from its own reads, with the hook %s', async (hook) => {
    const fields = { status: String, _liverepo: { type: Object, select: false } };
    const hooks = (schema) => hook && schema.pre(hook, () => {});
    const { repo, model, stored } = await open(fields, { hooks, documents: ONE_JOB });
    const seen = [];
    async function look() {
      seen.push(await model.findById('a').lean(), await stored());
      return { status: 'done' };
    }
    await worker(repo, QUEUED, look, IDLE).done;
    expect(seen).toEqual([ONE_JOB[0], { ...ONE_JOB[0], _liverepo: expect.objectContaining({ attempt: 1 }) }]);
    expect(await stored()).toEqual({ _id: 'a', status: 'done' });
  });

  test.for(['save', 'findOneAndUpdate', 'deleteOne'])(
    'a claim that is replaced during a %s hook finishes nothing',
    async (hook) => {
      const steal = () => model.collection.updateOne({}, { $set: { '_liverepo.claim': 'of another worker' } });
      const { repo, model, stored } = await open(
        { status: String },
        { hooks: (schema) => schema.pre(hook, steal), documents: ONE_JOB },
      );
      const { stop } = worker(repo, QUEUED, () => (hook === 'deleteOne' ? null : { status: 'done' }));
      await expect.poll(stored).toMatchObject({ _liverepo: { claim: 'of another worker' } });
      await stop();
      expect(await stored()).toMatchObject({ status: 'queued', _liverepo: { claim: 'of another worker' } });
    },
  );

  test('a patch that the model refuses is a failed attempt', async () => {
    const { repo, stored } = await open({ status: { type: String, enum: ['queued', 'done'] } }, { documents: ONE_JOB });
    const { errors } = worker(repo, QUEUED, (_, { attempt }) => ({ status: attempt === 1 ? 'finished' : 'done' }));
    await expect.poll(stored).toEqual({ _id: 'a', status: 'done' });
    expect(errors).toMatchObject([{ error: { code: 'invalid', issues: [{ path: 'status' }] } }]);
  });

  test.for([1, 8])(
    'a job that a validator will not let it lease blocks no other, %i at a time',
    async (concurrency) => {
      const documents = range(12).map((n) => ({ _id: idOf(n), status: 'queued', ...(n % 5 !== 0 && { to: 'ada' }) }));
      const { repo, model } = await open({ status: String, to: String }, { documents });
      await mongo.otherClient.db.command({ collMod: model.collection.name, validator: { to: { $exists: true } } });
      const { done, runs, errors } = worker(repo, QUEUED, () => ({ status: 'done' }), { ...IDLE, concurrency });
      await done;
      expect(runs.map(({ attempt }) => attempt)).toEqual(range(9).map(() => 1));
      expect(new Set(errors.map(({ error }) => error.storedId))).toEqual(new Set([0, 5, 10].map(idOf)));
      expect(errors[0].error.message).toMatch(/validator.*"_liverepo"/);
    },
  );

  test('a job that a find hook hides is not run, until it comes back, and null deletes in the way of the model', async () => {
    const hooks = (schema) =>
      schema.pre('find', function () {
        this.where({ isGone: { $ne: true } });
      });
    const documents = [...ONE_JOB, { _id: 'b', status: 'queued', isGone: true }];
    const deletes = (document) => document.set({ isGone: true }).save();
    const { repo, model, stored } = await open({ status: String, isGone: Boolean }, { hooks, documents, deletes });
    const { ids } = worker(repo, QUEUED, () => null);
    await expect.poll(stored).toMatchObject({ isGone: true });
    await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(1);
    expect(ids()).toEqual(['a']);
    await model.collection.updateOne({ _id: 'b' }, { $unset: { isGone: 1 } });
    await expect.poll(ids).toEqual(['a', 'b']);
  });

  test('a job is one claim and one write, and an idle worker only waits on its stream', async () => {
    const model = mongo.model({ n: Number, owner: Schema.Types.ObjectId });
    const repo = closing(new MongooseRepository(model));
    const owner = new bson.ObjectId().toString();
    await repo.createMany(range(3).map((n) => ({ n, owner })));
    const commands = mongo.commandsOn(model);
    const count = (command) => commands.filter(({ name }) => name === command).length;
    const { errors } = worker(repo, { where: { owner, n: gt(0) } }, () => ({ owner: null }));
    await expect.poll(() => count('getMore')).toBeGreaterThan(2);
    // Two jobs, a miss, and the first read of the live query.
    expect([count('findAndModify') + count('update'), count('find'), errors]).toEqual([5, 1, []]);
  });

  test('many paused jobs that become due one after the other are all taken', async () => {
    const { repo, collection } = await backend.seeded(numbered(30, () => ({ group: 'queued' })));
    const pauseOf = (n) => ({ _liverepo: { format: 1, attempt: 1, until: new Date(Date.now() + 200 + 20 * n) } });
    await Promise.all(range(30).map((n) => rawOf(backend).patch(collection, idOf(n), pauseOf(n))));
    const { runs } = worker(repo, { where: { group: 'queued' } }, () => null);
    await expect.poll(() => repo.count()).toBe(0);
    expect(runs.map(({ attempt }) => attempt)).toEqual(range(30).map(() => 2));
  });
});
