import { append, batch, everything, increment, oneOf, unset } from 'liverepo';
import { startMongoEmulator } from 'liverepo/emulator';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { collect, failure, next, range } from '../support/consumers.js';
import { collectWarnings, emptySaveHook } from '../support/models.js';
import { closing, mongoClient, uniqueName } from '../support/servers.js';

const { MinKey, MongoClient, ObjectId } = mongoose.mongo;
const FIELDS = { _id: String, tenant: String, name: String, n: Number, tags: { type: [String], default: undefined } };
// Tenants from `middle` on are on the second shard, and all others, as well as records with no tenant, on the first.
const LAYOUTS = {
  unsharded: {},
  hashed: { key: { _id: 'hashed' } },
  'tenant-id': { key: { tenant: 1, _id: 1 }, middle: { tenant: 'm', _id: new MinKey() } },
  tenant: { key: { tenant: 1 }, middle: { tenant: 'm' } },
};
const BY_TENANT = ['tenant-id', 'tenant'];
const MODELS = {
  plain: {},
  'with a save hook': { hooks: emptySaveHook },
  'with update hooks': { hooks: (schema) => schema.pre(['findOneAndUpdate', 'updateMany'], () => {}) },
  'with read and delete hooks': {
    hooks(schema) {
      schema.post('find', () => {}).post('findOne', () => {});
      schema.pre('deleteOne', { document: true, query: false }, () => {});
    },
  },
};
const ADA = { id: 'a', tenant: 'zeta', name: 'Ada', n: 0 };

let cluster, client, otherClient, shards;
/** Whether the server takes a command for one document without its shard key, as it does from 7.1 on. */
let findsShardItself;

beforeAll(async () => {
  cluster = await startMongoEmulator({ shards: 2 });
  const connect = () => mongoose.createConnection(cluster.uri, { monitorCommands: true }).asPromise();
  [client, otherClient] = await Promise.all([connect(), connect()]);
  const admin = client.getClient().db('admin');
  findsShardItself = (await admin.command({ hello: 1 })).maxWireVersion >= 22;
  const members = (await admin.command({ listShards: 1 })).shards;
  shards = members.map(({ host }) => new MongoClient(`mongodb://${host.split('/')[1]}`, { directConnection: true }));
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: 'test', primaryShard: members[0]._id });
  await client.createCollection('unsharded');
  for (const [name, { key, middle }] of Object.entries(LAYOUTS)) {
    if (key) await admin.command({ shardCollection: `test.${name}`, key });
    if (!middle) continue;
    await admin.command({ split: `test.${name}`, middle });
    await admin.command({ moveChunk: `test.${name}`, find: middle, to: members[1]._id, _waitForDelete: true });
  }
});
afterAll(async () => {
  await Promise.all([client, otherClient, ...(shards ?? [])].map((each) => each?.close()));
  await cluster?.stop();
});
beforeEach(() => Promise.all(Object.keys(LAYOUTS).map((name) => client.db.collection(name).deleteMany({}))));

function open(layout, { hooks = () => {}, fields, on = client, ...options } = {}) {
  const settings = { versionKey: false, autoCreate: false, autoIndex: false, ...options };
  const schema = new mongoose.Schema({ ...FIELDS, ...fields }, settings);
  hooks(schema);
  return closing(new MongooseRepository(on.model(uniqueName(), schema, layout)));
}

/** What is stored, by a read that would show two documents with one id. */
async function stored(layout) {
  const documents = await otherClient.db.collection(layout).find().sort({ _id: 1 }).toArray();
  return documents.map(({ _id, ...fields }) => ({ id: String(_id), ...fields }));
}

/** How many shards `work` reaches, by their own counts of the operations on the collection. */
async function shardsReached(layout, work) {
  const countOn = async (shard) => (await shard.db('admin').command({ top: 1 })).totals[`test.${layout}`]?.total.count;
  const before = await Promise.all(shards.map(countOn));
  await work();
  return (await Promise.all(shards.map(countOn))).filter((count, index) => count !== before[index]).length;
}

/** The commands about a collection that some connections send from now on. */
function commandsOn(layout, connections = [client]) {
  const commands = [];
  const listener = ({ commandName: name, command, address }) => {
    if ([command[name], command.collection].includes(layout)) commands.push({ name, command, address });
  };
  for (const each of connections) each.getClient().on('commandStarted', listener);
  onTestFinished(() => connections.forEach((each) => each.getClient().off('commandStarted', listener)));
  return commands;
}

/** A client of one router, which fails the next of these commands. */
async function failingClient(failCommands, times, errorCode) {
  const appName = uniqueName();
  const connection = await mongoClient(cluster.uri.replace(/,[^/]+/, ''), {
    appName,
    monitorCommands: true,
  }).asPromise();
  const data = { failCommands, errorCode, appName };
  await connection.getClient().db('admin').command({ configureFailPoint: 'failCommand', mode: { times }, data });
  return connection;
}

/** A client that is refused the config database and the catalog, as a `readWrite` user is before MongoDB 8.0.10. */
const uninformedClient = () => failingClient(['find', 'aggregate'], findsShardItself ? 2 : 1, 13);

describe.each(Object.keys(LAYOUTS))('a collection that is %s', (layout) => {
  test.each(Object.keys(MODELS))('keeps a scope of a model %s to its tenant, and takes its upserts', async (kind) => {
    const repo = open(layout, MODELS[kind]);
    const [acme, zeta] = ['acme', 'zeta'].map((tenant) => repo.scope({ tenant }));
    const add = (view) => view.upsert({ id: 'a' }, { n: increment(1) }, { onCreate: { name: 'Ada' } });
    expect(await add(zeta)).toEqual({ created: true, record: { ...ADA, n: 1 } });
    for (const write of [() => add(acme), () => acme.merge('a', { n: 5 }), () => acme.upsertMany([{ id: 'a', n: 5 }])])
      expect(await failure(write())).toMatchObject({ code: 'conflict' });
    expect(
      await acme.upsertMany([
        { id: 'b', n: 1 },
        { id: 'b', n: 2 },
      ]),
    ).toEqual({ created: 1, updated: 1 });
    expect([(await add(zeta)).created, await acme.get('a')]).toEqual([false, null]);
    expect(await stored(layout)).toEqual([
      { ...ADA, n: 2 },
      { id: 'b', tenant: 'acme', n: 2 },
    ]);
  });

  test.each(Object.keys(MODELS))('takes every write of a model %s, whatever it does to the tenant', async (kind) => {
    const repo = open(layout, MODELS[kind]);
    const gives = async (writing, record) => expect([await writing, await stored(layout)]).toEqual([record, [record]]);
    const leaves = async (writing, ...records) => expect(await writing.then(() => stored(layout))).toEqual(records);
    const { tenant, ...homeless } = ADA;

    await gives(repo.create(ADA), ADA);
    await gives(repo.update('a', { n: increment(1) }), { ...ADA, n: 1 });
    await gives(repo.update('a', { n: 0, tenant: 'yota' }), { ...ADA, tenant: 'yota' });
    await gives(repo.update('a', { tenant: 'acme' }, { where: { tenant: 'yota' } }), { ...ADA, tenant: 'acme' });
    await gives(
      repo.modify('a', (record) => ({ ...record, tenant })),
      ADA,
    );
    await gives(repo.update('a', { tenant: unset() }), homeless);
    await gives(repo.set('a', ADA), ADA);
    await gives(repo.set('a', homeless), homeless);
    await leaves(repo.merge('a', { tenant, n: increment(2) }), { ...ADA, n: 2 });
    await leaves(
      batch((b) => b.merge(repo, 'a', { tenant: 'acme' })),
      { ...ADA, tenant: 'acme', n: 2 },
    );
    await gives(
      transaction(client, () => repo.update('a', { tenant, n: increment(-2) })),
      ADA,
    );
    expect(await failure(repo.update('a', { n: 5 }, { where: { tenant: 'acme' } }))).toMatchObject({
      code: 'not-found',
    });
    await leaves(repo.delete('a', { where: { tenant: 'acme' } }), ADA);
    expect(await repo.take('a', { where: { n: 0 } })).toEqual(ADA);

    await leaves(repo.merge('a', { tenant, name: 'Ada', n: increment(0) }), ADA);
    await gives(
      repo.delete('a').then(() => repo.set('a', homeless)),
      homeless,
    );
    await leaves(
      batch((b) => [b.delete(repo, 'a'), b.set(repo, 'b', { tenant })]),
      { id: 'b', tenant },
    );
    await leaves(repo.delete('b', { where: { id: 'b', tenant } }));
  });

  test.each(Object.keys(MODELS))('takes an updateMany of the tenant, on a model %s', async (kind) => {
    const repo = open(layout, MODELS[kind]);
    const records = ['acme', 'yota', 'zeta', 'zeta'].map((tenant, index) => ({ id: `r${index}`, tenant, n: 0 }));
    await repo.createMany(records);
    expect(await repo.updateMany({ where: { tenant: 'zeta' } }, { tenant: 'yota' })).toBe(2);
    expect(await repo.updateMany({ where: everything() }, { tenant: 'acme', n: increment(1) })).toBe(4);
    expect(await stored(layout)).toEqual(records.map(({ id }) => ({ id, tenant: 'acme', n: 1 })));
    expect(await transaction(client, () => repo.updateMany({ where: { n: 1 } }, { tenant: 'zeta' }))).toBe(4);
    expect(await repo.updateMany({ where: { tenant: 'zeta' } }, { tenant: unset() })).toBe(4);
    expect(await stored(layout)).toEqual(records.map(({ id }) => ({ id, n: 1 })));
    expect(await repo.deleteMany({ where: { n: 1 } })).toBe(4);
  });

  test('gives each of 400 racing increments a number of its own', async () => {
    const connections = await Promise.all(
      range(4).map(() => mongoClient(cluster.uri, { monitorCommands: true }).asPromise()),
    );
    const repos = connections.map((on) => open(layout, { on }));
    await repos[0].create(ADA);
    const commands = commandsOn(layout, connections);
    const numbers = [];
    // Without the key, the router runs a transaction for each, which is slow. So only every tenth goes without.
    const optionsOf = (round) => (round % 10 > 0 && BY_TENANT.includes(layout) ? { where: { tenant: 'zeta' } } : {});
    const count = async (repo) => {
      for (const round of range(100)) numbers.push((await repo.update('a', { n: increment(1) }, optionsOf(round))).n);
    };
    await Promise.all(repos.map(count));
    expect(numbers.toSorted((a, b) => a - b)).toEqual(range(400).map((n) => n + 1));
    if (findsShardItself || !BY_TENANT.includes(layout)) expect(commands).toHaveLength(400);
  });

  test('gets no second record with an id that is in use', async () => {
    const repo = open(layout);
    await repo.create({ ...ADA, n: null });
    const twin = { id: 'a', tenant: 'acme' };
    const conflict = { code: 'conflict', issues: [{ path: 'id' }] };
    expect(await failure(repo.create(twin))).toMatchObject(conflict);
    expect(await failure(transaction(client, () => repo.create(twin)))).toMatchObject(conflict);
    expect(await failure(repo.createMany([{ id: 'b' }, twin, { id: 'c' }]))).toMatchObject({ ...conflict, written: 1 });
    const pair = ['acme', 'zeta'].map((tenant) => ({ id: 'd', tenant }));
    expect(await failure(repo.createMany(pair))).toMatchObject({ ...conflict, written: 1 });
    // The stored `null` fails the guard of the one command, which an upsert would take for a missing record.
    await repo.merge('a', { n: increment(1), tags: append('x') });
    expect(await stored(layout)).toEqual([{ ...ADA, n: 1, tags: ['x'] }, { id: 'b' }, pair[0]]);
  });

  test('finds an ObjectId that is stored as text', async () => {
    const repo = open(layout, { fields: { _id: mongoose.Schema.Types.ObjectId } });
    const ids = range(4).map(() => String(new ObjectId()));
    await client.db.collection(layout).insertMany(ids.map((_id) => ({ _id, tenant: 'zeta', n: 0 })));
    for (const id of ids) {
      await repo.merge(id, { n: increment(1) });
      expect([await repo.update(id, { n: increment(1) }), await repo.get(id)]).toMatchObject([{ n: 2 }, { n: 2 }]);
    }
    for (const id of ids.slice(2)) await repo.delete(id);
    ids.push((await repo.create({ id: String(new ObjectId()), tenant: 'zeta', n: 0 })).id);
    const where = { id: oneOf(ids) };
    expect([await repo.updateMany({ where }, { n: 5 }), await repo.deleteMany({ where })]).toEqual([3, 3]);
    expect(await stored(layout)).toEqual([]);
  });
});

describe('one shard is reached', () => {
  const callsOn = (repo, id, where) => ({
    get: () => repo.get(id, { where }),
    update: () => repo.update(id, { n: increment(1) }, { where }),
    'an update that changes nothing': () => repo.update(id, { name: 'Ada' }, { where }),
    modify: () => repo.modify(id, (record) => ({ ...record, n: 1 }), { where }),
    take: () => repo.take(id, { where }),
    delete: () => repo.delete(id, { where }),
  });
  async function expectOneEach(layout, document, calls) {
    const reached = {};
    for (const [name, call] of Object.entries(calls)) {
      const { _id } = document;
      await client.db.collection(layout).deleteOne({ _id });
      await client.db.collection(layout).insertOne({ name: 'Ada', n: 0, ...document });
      reached[name] = await shardsReached(layout, call);
    }
    expect(reached).toEqual(Object.fromEntries(Object.keys(calls).map((name) => [name, 1])));
  }

  describe.each(Object.keys(MODELS))('on a model %s', (kind) => {
    test.each(BY_TENANT)('by a call whose where has the key of %s', async (layout) => {
      const [repo, where] = [open(layout, MODELS[kind]), { tenant: 'zeta' }];
      await expectOneEach(
        layout,
        { _id: 'a', ...where },
        {
          ...callsOn(repo, 'a', where),
          find: () => repo.find({ where }),
          count: () => repo.count({ where }),
          stream: () => collect(repo.stream({ where })),
          updateMany: () => repo.updateMany({ where }, { n: 5 }),
          deleteMany: () => repo.deleteMany({ where }),
        },
      );
    });

    test('by a call for one record whose tenant is an ObjectId, though its text belongs to another', async () => {
      const [_id, tenant] = [new ObjectId(), new ObjectId()];
      const repo = open('tenant-id', {
        ...MODELS[kind],
        fields: { _id: mongoose.ObjectId, tenant: mongoose.ObjectId },
      });
      await expectOneEach('tenant-id', { _id, tenant }, callsOn(repo, String(_id), { tenant: String(tenant) }));
    });

    test('by a call by a hashed id, though its text belongs to another', async () => {
      const repo = open('hashed', { ...MODELS[kind], fields: { _id: mongoose.ObjectId } });
      const both = (key) => () => client.db.collection('hashed').findOne({ _id: { $in: [key, String(key)] } });
      let _id = new ObjectId();
      while ((await shardsReached('hashed', both(_id))) < 2) _id = new ObjectId();
      const id = String(_id);
      const others = { merge: () => repo.merge(id, { n: 3 }), set: () => repo.set(id, { n: 3 }) };
      await expectOneEach('hashed', { _id }, { ...callsOn(repo, id), ...others });
    });

    test('by all that follows the look-up of a record', async () => {
      const repo = open('tenant-id', MODELS[kind]);
      await repo.create(ADA);
      let [writing, proceed] = [];
      await new Promise(
        (loaded) => (writing = repo.modify('a', () => new Promise((resolve) => loaded((proceed = resolve))))),
      );
      expect(await shardsReached('tenant-id', () => (proceed({ ...ADA, n: 1 }), writing))).toBe(1);
    });
  });
});

// One that spans shards could miss a record whose chunk moves meanwhile.
test.for([
  ['hashed', 'id', '_id'],
  ['tenant', 'tenant', 'tenant'],
])(
  'a bulk write by a key of %s does not name the text of an ObjectId that nobody has stored',
  async ([layout, name, field]) => {
    const repo = open(layout, { fields: { _id: mongoose.ObjectId, tenant: mongoose.ObjectId } });
    const record = await repo.create({ id: String(new ObjectId()), tenant: String(new ObjectId()), n: 0 });
    const [where, commands] = [{ [name]: record[name] }, commandsOn(layout)];
    expect([await repo.updateMany({ where }, { n: 5 }), await repo.deleteMany({ where })]).toEqual([1, 1]);
    const filters = commands
      .flatMap(({ command }) => command.updates ?? command.deletes ?? [])
      .map(({ q }) => q[field]);
    expect(filters).toStrictEqual(Array(2).fill(new ObjectId(record[name])));
  },
);

test('a bulk write that may span shards warns, unless it is in a transaction', async () => {
  const [repo, warnings] = [open('tenant'), collectWarnings()];
  await repo.create(ADA);
  await repo.updateMany({ where: { tenant: 'zeta' } }, { n: 1 });
  await transaction(client, () => repo.updateMany({ where: { name: 'Ada' } }, { n: 2 }));
  expect([await repo.get('a'), warnings]).toEqual([{ ...ADA, n: 2 }, []]);
  expect(await repo.deleteMany({ where: { name: 'Ada' } })).toBe(1);
  await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_WRITE_ACROSS_SHARDS' }]);
});

describe.each(BY_TENANT)('a shard key of %s', (layout) => {
  test.each(['plain', 'with a save hook'])(
    'that two clients keep changing loses no write, on a model %s',
    async (kind) => {
      const repos = [client, otherClient].map((on) => open(layout, { ...MODELS[kind], on }));
      const reader = open(layout);
      await reader.create(ADA);
      let isOver = false;
      const move = async (repo, index) => {
        for (const round of range(8)) {
          const patch = { tenant: (round + index) % 2 ? 'acme' : 'zeta', n: increment(1) };
          await (round % 4 < 2 ? repo.update('a', patch) : repo.merge('a', patch));
        }
      };
      const read = async () => {
        while (!isOver) expect(await reader.get('a')).not.toBeNull();
      };
      await Promise.all([Promise.all(repos.map(move)).finally(() => (isOver = true)), read()]);
      expect(await stored(layout)).toMatchObject([{ id: 'a', n: 16 }]);
    },
  );

  test('is refused by name if it is an array, or is changed with no retryable writes', async () => {
    const repo = open(layout, { fields: { tenant: mongoose.Schema.Types.Mixed } });
    await repo.create(ADA);
    const noArray = { code: 'invalid', message: expect.stringContaining('shard key cannot be an array') };
    expect(await failure(repo.create({ id: 'b', tenant: ['x'] }))).toMatchObject(noArray);
    expect(await failure(repo.update('a', { tenant: ['x'] }))).toMatchObject(noArray);

    const on = await mongoClient(cluster.uri, { retryWrites: false }).asPromise();
    const move = () => open(layout, { on }).update('a', { tenant: 'acme' });
    const wayOut = expect.stringContaining('Take retryWrites=false out of the URI');
    expect(await failure(move())).toMatchObject({ code: 'unsupported', message: wayOut });
    expect(await transaction(on, move)).toEqual({ ...ADA, tenant: 'acme' });
  });
});

test('a merge that makes a record by an update query, with no shard key, works or is refused by name', async () => {
  const merging = open('tenant-id', MODELS['with update hooks']).merge('a', { n: 1 });
  if (findsShardItself) await merging;
  else expect(await failure(merging)).toMatchObject({ code: 'unsupported', message: /each field of it/ });
  expect(await stored('tenant-id')).toEqual(findsShardItself ? [{ id: 'a', n: 1 }] : []);
});

test('a batch that spans shards says that it cannot create a collection', async () => {
  const [old, fresh] = [open('tenant-id'), open(uniqueName())];
  const error = await failure(batch((b) => [b.set(old, 'a', ADA), b.set(fresh, 'a', ADA)]));
  expect(error).toMatchObject({ code: 'unsupported', message: expect.stringContaining('Model.createCollection()') });
  expect(await stored('tenant-id')).toEqual([]);
});

test.each(['unsharded', 'tenant-id'])(
  "the schema's shardKey may have a default that %s records lack",
  async (layout) => {
    const fields = { tenant: { type: String, default: 'zeta' } };
    const repo = open(layout, { ...MODELS['with read and delete hooks'], fields, shardKey: { tenant: 1, _id: 1 } });
    await client.db.collection(layout).insertMany([{ _id: 'a', n: 0 }, { _id: 'b' }]);
    expect(await repo.modify('a', (record) => ({ ...record, n: 1 }))).toEqual({ id: 'a', tenant: 'zeta', n: 1 });
    await repo.delete('b');
    expect(await stored(layout)).toMatchObject([{ id: 'a', n: 1 }]);
  },
);

test('a write that the router refuses for lack of the key is made with the key, as are later ones', async () => {
  // A cluster that is being upgraded to 8.0 has new routers and the old rules. An old router is never sent such a write.
  const on = findsShardItself ? await failingClient(['findAndModify'], 1, 61) : client;
  const repo = open('tenant-id', { on });
  await repo.create(ADA);
  expect(await repo.update('a', { n: increment(1) })).toEqual({ ...ADA, n: 1 });
  const commands = commandsOn('tenant-id', [on]);
  expect(await repo.update('a', { n: increment(1) })).toEqual({ ...ADA, n: 2 });
  expect(commands.map(({ name }) => name)).toEqual(['find', 'findAndModify']);
});

describe('for a user who may not read the config database', () => {
  const moveAll = (repo) => repo.updateMany({ where: everything() }, { tenant: 'acme' });
  const unknownKeys = (warnings) => warnings.filter(({ code }) => code === 'LIVEREPO_UNKNOWN_SHARD_KEY');

  test("the key comes from the server's catalog, or else from the schema", async () => {
    const declared = { shardKey: { tenant: 1, _id: 1 } };
    const cases = [
      async () => ({ on: await failingClient(['find'], 1, 13), ...(!findsShardItself && declared) }),
      async () => ({ on: await uninformedClient(), ...declared }),
    ];
    for (const options of cases) {
      const repo = open('tenant-id', await options());
      await repo.set('a', ADA);
      expect(await moveAll(repo)).toBe(1);
    }
  });

  test('an unsharded collection keeps its shortcuts, and gives no warning', async () => {
    const [warnings, on] = [collectWarnings(), await uninformedClient()];
    const commands = commandsOn('unsharded', [on]);
    await open('unsharded', { on }).merge('a', { n: increment(1) });
    expect([commands.map(({ name }) => name), unknownKeys(warnings)]).toEqual([['update'], []]);
  });

  test('with no key to be had, results are right, and what needs it names the option', async () => {
    const [warnings, repos] = [collectWarnings(), []];
    for (const options of [MODELS.plain, MODELS['with a save hook']]) {
      repos.push(open('tenant-id', { ...options, on: await uninformedClient() }));
      await repos.at(-1).set('a', ADA);
    }
    const count = async (repo) => {
      const numbers = [];
      while (numbers.length < 15) numbers.push((await repo.update('a', { n: increment(1) })).n);
      return numbers;
    };
    expect(new Set((await Promise.all(repos.map(count))).flat()).size).toBe(30);
    const namesOption = { message: expect.stringContaining('"shardKey" option') };
    expect(await failure(moveAll(repos[0]))).toMatchObject({ code: 'unsupported', ...namesOption });
    expect(unknownKeys(warnings)).toMatchObject([namesOption, namesOption]);
    expect(await repos[0].take('a')).toEqual({ ...ADA, n: 30 });
    await repos[0].create(ADA);
    await repos[0].delete('a');
    expect(await stored('tenant-id')).toEqual([]);
  });
});

test('a large read keeps to one router, and leaves no cursor there', async () => {
  const repo = open('tenant-id');
  const documents = range(3500).map((n) => ({ _id: `r${1000 + n}`, tenant: n < 2000 ? 'acme' : 'zeta', n }));
  await client.db.collection('tenant-id').insertMany(documents);
  const commands = commandsOn('tenant-id');
  for (let round = 0; round < 4; round++) {
    expect((await collect(repo.stream())).map(({ n }) => n)).toEqual(range(3500));
    const sent = commands.splice(0);
    // The driver's own cursor would keep its first batch size.
    expect(sent.map(({ name, command }) => [name, command.batchSize])).toEqual([
      ['find', 1000],
      ['getMore', 1000],
      ['getMore', 2000],
    ]);
    expect(new Set(sent.map(({ address }) => address)).size).toBe(1);
    expect(sent.filter(({ command }) => command.$readPreference)).toEqual([]);
  }
  const stream = repo.stream();
  await next(stream);
  await stream.return();
  const idle = [{ $currentOp: { idleCursors: true } }, { $match: { ns: 'test.tenant-id', type: 'idleCursor' } }];
  await expect.poll(() => client.getClient().db('admin').aggregate(idle).toArray()).toEqual([]);
  expect(commands.at(-1)).toMatchObject({ name: 'killCursors', address: commands[0].address });
});

test('an upsert by a unique key with the shard key in it is one command, and racing callers make one record', async () => {
  await client.db.collection('tenant').createIndex({ tenant: 1, name: 1 }, { unique: true, name: 'key' });
  onTestFinished(() => client.db.collection('tenant').dropIndex('key'));
  const fields = { _id: { type: String, default: uniqueName } };
  const views = [client, otherClient].map((on) => open('tenant', { on, fields }).scope({ tenant: 'zeta' }));
  const add = (n) => views[n % 2].upsert({ name: 'Ada' }, { n: increment(1) });
  expect((await Promise.all(range(6).map(add))).filter(({ created }) => created)).toHaveLength(1);
  const commands = commandsOn('tenant');
  expect(await views[0].upsertMany([{ name: 'Ada' }, { name: 'Bo' }], { by: ['name'] })).toEqual({
    created: 1,
    updated: 1,
  });
  expect([(await add(0)).record.n, commands.map(({ name }) => name)]).toEqual([7, ['update', 'findAndModify']]);
});
