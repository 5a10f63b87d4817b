import { batch, everything, increment } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { failure, range } from '../support/consumers.js';
import { gate, pass } from '../support/gate.js';
import { collectWarnings, emptySaveHook, modelsOn } from '../support/models.js';
import { closing, mongoClient, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const open = modelsOn(mongo);
const FIELDS = { name: String, n: Number };
const documents = [{ _id: 'a', name: 'start', n: 0 }];
const schemaOf = (hooks = () => {}) => {
  const schema = new mongoose.Schema({ _id: String, ...FIELDS });
  hooks(schema);
  return schema;
};
/** Writes of which the later ones are the quicker. */
const inRising = (repo) => [repo.set('a', { n: 1 }), repo.modify('a', () => ({ n: 2 })), repo.update('a', { n: 3 })];

describe.each(['transaction()', "Mongoose's own transaction"])('in %s', (kind) => {
  async function scene(hooks) {
    const own = new mongoose.Mongoose().set('transactionAsyncLocalStorage', kind !== 'transaction()');
    onTestFinished(() => own.disconnect());
    const connection = await own.createConnection(mongo.uri()).asPromise();
    const model = connection.model(uniqueName(), schemaOf(hooks));
    await model.init();
    await model.collection.insertMany(documents);
    const run = (fn) => (kind === 'transaction()' ? transaction(connection, fn) : connection.transaction(fn));
    return { repo: closing(new MongooseRepository(model)), model, run };
  }

  test('a delete after a set leaves no record, and the last of five updates wins', async () => {
    const { repo, run } = await scene();
    const patches = [{ name: 'x' }, { n: increment(1), name: 'y' }, {}, { n: 1 }, { name: 'last' }];
    await run(() => Promise.all([repo.set('a', { n: 7 }), ...patches.map((patch) => repo.update('a', patch))]));
    expect(await repo.get('a')).toEqual({ id: 'a', name: 'last', n: 1 });
    await run(() => Promise.all([repo.set('a', { n: 1 }), repo.delete('a')]));
    expect(await repo.get('a')).toBeNull();
  });

  test('twenty increments run a save hook twenty times', async () => {
    let saves = 0;
    const { repo, run } = await scene((schema) => schema.pre('save', () => void saves++));
    const results = await run(() => Promise.all(range(20).map(() => repo.update('a', { n: increment(1) }))));
    expect([saves, results.map(({ n }) => n - 1)]).toEqual([20, range(20)]);
  });

  test('two batches on one record both land, in order', async () => {
    const { repo, run } = await scene(emptySaveHook);
    const write = (name) => batch((b) => b.merge(repo, 'a', { name, n: increment(1) }));
    await run(() => Promise.all([write('first'), write('second')]));
    expect(await repo.get('a')).toEqual({ id: 'a', name: 'second', n: 2 });
  });

  test('bulk writes and new records keep their place among the others', async () => {
    const { repo, run } = await scene(emptySaveHook);
    const all = { where: everything() };
    const outcomes = await run(() =>
      Promise.all([
        repo.createMany(new Set([{ id: 'b', n: 0 }])),
        repo.updateMany(all, { n: increment(1) }),
        repo.update('a', { n: 10 }),
        repo.deleteMany({ where: { n: 1 } }),
      ]),
    );
    expect(outcomes).toEqual([['b'], 2, { id: 'a', name: 'start', n: 10 }, 1]);
  });

  test('the function of a modify holds up only its own record', async () => {
    const { repo, run } = await scene();
    const held = gate();
    const outcomes = await run(() =>
      Promise.all([
        repo.modify('a', (record) => held.wait().then(() => ({ ...record, n: 1 }))),
        repo.set('b', { n: 1 }).then(held.open),
        repo.deleteMany({ where: { n: 1 } }),
      ]),
    );
    expect(outcomes.at(-1)).toBe(2);
  });

  test('calls that begin it together do not each try to start it', async () => {
    const { repo, run } = await scene();
    for (const n of range(20)) {
      const [, count] = await run(() => Promise.all([repo.get('a'), repo.count(), repo.update('a', { n })]));
      expect(count).toBe(1);
    }
    expect(await repo.get('a')).toMatchObject({ n: 19 });
  });

  test('a modify that outlasts one run of it is not made in the next', async () => {
    const { repo, model, run } = await scene();
    const [begun, held] = [gate(), gate()];
    let later;
    await run(async () => {
      if (later) return (held.open(), later);
      later = repo.modify('a', () => (begun.open(), held.wait().then(() => ({ n: 1 })))).catch((error) => error);
      await begun.wait();
      await model.collection.insertOne({ _id: 'rival' });
      await repo.set('rival', { n: 1 });
    });
    expect(await later).toMatchObject({ code: 'closed' });
    expect(await repo.get('a')).toMatchObject({ n: 0 });
  });

  test('writes that still wait when it fails are not made afterwards', async () => {
    const { repo, run } = await scene();
    let later;
    const failing = run(async () => {
      const first = repo.update('missing', { n: 1 });
      later = Promise.allSettled(range(10).map((n) => repo.set(`new ${n}`, { n })));
      await first;
    });
    expect(await failure(failing)).toMatchObject({ code: 'not-found' });
    expect((await later).at(-1).reason).toMatchObject({ code: 'closed' });
    expect(await repo.count()).toBe(1);
  });
});

test('a transaction commits the writes that its function has not awaited', async () => {
  const { repo, stored } = await open(FIELDS, { documents, hooks: emptySaveHook });
  let writes;
  await transaction(mongo.client, () => void (writes = inRising(repo)));
  expect(await stored()).toMatchObject({ n: 3 });
  await Promise.all(writes);
});

test.each(['get', 'update'])(
  'after a caught duplicate key, a %s says that it has ended the transaction',
  async (next) => {
    const { repo, stored } = await open(FIELDS, { documents });
    let [runs, seen] = [0, undefined];
    const going = transaction(mongo.client, async () => {
      runs++;
      await repo.update('a', { n: 1 });
      await repo.create({ id: 'a' }).catch(() => {});
      await (next === 'get' ? repo.get('a') : repo.update('a', { n: 2 })).catch((error) =>
        Promise.reject((seen = error)),
      );
    });
    expect(await failure(going)).toBe(seen);
    expect(seen).toMatchObject({ code: 'conflict', cause: { code: 11000 } });
    expect(seen.message).toMatch(/a duplicate key has ended the transaction/);
    expect(seen.message).not.toMatch(/another writer|runs again/);
    expect([runs, (await stored()).n]).toEqual([1, 0]);
  },
);

describe('a hook', () => {
  /** A repository whose post-save hook calls `work` once. */
  async function hooked(work) {
    let isFirst = true;
    const hooks = (schema) => schema.post('save', () => (isFirst ? ((isFirst = false), work()) : undefined));
    return open(FIELDS, { documents, hooks });
  }

  test('has its writes made in order', async () => {
    const other = await open(FIELDS, { documents });
    const { repo } = await hooked(() => Promise.all(inRising(other.repo)));
    await repo.update('a', { n: 1 });
    expect(await other.stored()).toMatchObject({ n: 3 });
  });

  test("that starts work for later has that work's writes join the shared line", async () => {
    const other = await open(FIELDS, { documents });
    const later = gate();
    let work;
    const { repo } = await hooked(() => {
      work = later.wait().then(() => Promise.all([...inRising(other.repo), other.repo.update('a', { name: 'hook' })]));
    });
    await repo.update('a', { n: 1 });
    const earlier = range(5).map(() => other.repo.set('a', { name: 'earlier' }));
    later.open();
    await Promise.all([work, ...earlier]);
    expect(await other.stored()).toMatchObject({ name: 'hook', n: 3 });
  });

  test('that does not await its writes has them land before those that come after it', async () => {
    let writes;
    const { repo, stored } = await hooked(() => void (writes = inRising(repo)));
    await Promise.all([repo.update('a', { name: 'x' }), repo.update('a', { n: increment(10) })]);
    await Promise.all(writes);
    expect(await stored()).toMatchObject({ n: 13 });
  });

  test('can write to its own record through another repository', async () => {
    const warnings = collectWarnings();
    const { repo, model, stored } = await hooked(() => new MongooseRepository(model).update('a', { name: 'hook' }));
    await repo.update('a', { n: 1 });
    expect([await stored(), warnings]).toMatchObject([{ name: 'hook', n: 1 }, []]);
  });

  test('that waits for a worker does not hold up the write of that worker', async () => {
    const held = gate();
    const { repo, model, stored } = await hooked(held.wait);
    const writes = [repo.update('a', { n: 1 }), repo.update('a', { n: 2 })];
    await held.reached;
    expect(await new MongooseRepository(model).update('a', { name: 'worker' })).toMatchObject({ n: 1 });
    held.open();
    await Promise.all(writes);
    expect(await stored()).toMatchObject({ name: 'worker', n: 2 });
  });

  test('of find that waits for a worker does not hold it up either', async () => {
    const held = gate();
    let isFirst = true;
    const hooks = (schema) => schema.pre('find', () => (isFirst ? ((isFirst = false), held.wait()) : undefined));
    const { repo, model, stored } = await open(FIELDS, { documents, hooks });
    const writing = repo.update('a', { n: 1 });
    await held.reached;
    await new MongooseRepository(model).update('a', { name: 'worker' });
    held.open();
    await writing;
    expect(await stored()).toMatchObject({ name: 'worker', n: 1 });
  });

  test('can wait for the work that an earlier hook has left', async () => {
    const later = gate();
    let [saves, left] = [0, undefined];
    const hooks = (schema) =>
      schema.post('save', async () => {
        if (++saves === 1) left = later.wait().then(() => repo.update('a', { name: 'left' }));
        else if (saves === 2) await Promise.all([later.open(), left]);
      });
    const { repo, stored } = await open(FIELDS, { documents, hooks });
    await repo.update('a', { n: 1 });
    await repo.update('a', { n: 2 });
    expect(await stored()).toMatchObject({ name: 'left', n: 2 });
  });

  test('is not taken for slow while its command waits for the server', async () => {
    const { repo, model, stored } = await open(FIELDS, { documents, hooks: emptySaveHook });
    const warnings = collectWarnings();
    const locked = gate();
    const locking = mongo.otherClient.transaction(async (session) => {
      await mongo.otherClient
        .collection(model.collection.name)
        .updateOne({ _id: 'a' }, { $set: { n: 1 } }, { session });
      await Promise.all([void locked.wait(), pass(1400)]);
    });
    await locked.reached;
    await Promise.all([repo.update('a', { name: 'first' }), new MongooseRepository(model).delete('a'), locking]);
    expect([await stored(), warnings]).toEqual([null, []]);
  });
});

test('writes keep their order while the connection is being opened, and across useDb', async () => {
  const [connection, name] = [mongoClient(mongo.uri()), uniqueName()];
  const on = (each) => closing(new MongooseRepository(each.model(name, schemaOf())));
  const repo = on(connection);
  const early = [repo.set('a', { n: 0 }), ...inRising(repo)];
  await connection.asPromise();
  await Promise.all([...early, repo.update('a', { n: 4 })]);
  expect(await repo.get('a')).toEqual({ id: 'a', n: 4 });

  const [one, two] = range(2).map(() => on(connection.useDb(connection.name)));
  await Promise.all([...inRising(one), two.update('a', { n: 5 })]);
  expect(await repo.get('a')).toEqual({ id: 'a', n: 5 });
});

test.each([
  ['a large step', 0, 3e9, [3e9, 6e9, 9e9]],
  ['a long', 2n ** 53n + 1n, 1, [2n, 3n, 4n].map((n) => 2n ** 53n + n)],
  ['a decimal', mongoose.Types.Decimal128.fromString('-1.10'), 1, ['-0.10', '0.90', '1.90']],
])(
  'increments from several repositories go as one sum, and each caller gets its own number: %s',
  async (_, any, step, expected) => {
    const { model } = await open({ any: mongoose.Schema.Types.Mixed }, { documents: [{ _id: 'a', any }] });
    const commands = mongo.commandsOn(model);
    const records = await Promise.all(
      range(3).map(() => new MongooseRepository(model).update('a', { any: increment(step) })),
    );
    expect([records.map((record) => record.any), commands.length]).toEqual([expected, 1]);
  },
);

describe('updateMany on a model with only a find hook', () => {
  const many = range(220).map((n) => ({ _id: `r${n}`, n, name: n < 200 ? 'shown' : 'hidden', any: { secret: 1 } }));
  const hide = (schema) =>
    schema.pre(/^find/, function () {
      this.where({ name: 'shown' }).select('-any.secret');
    });
  const scene = () => open({ ...FIELDS, any: mongoose.Schema.Types.Mixed }, { documents: many, hooks: hide });

  test('takes a few commands, and writes only what the hook shows', async () => {
    const { repo, model } = await scene();
    await model.collection.updateOne({ _id: 'r0' }, { $set: { n: null } });
    const commands = mongo.commandsOn(model);
    expect(await repo.updateMany({ where: everything() }, { n: increment(1000) })).toBe(200);
    expect(commands.length).toBeLessThanOrEqual(10);
    // The hook's condition still holds at the moment of the write.
    expect(JSON.stringify(commands.find(({ name }) => name === 'update').command.updates)).toContain('shown');
    expect(await model.collection.countDocuments({ n: { $gte: 1000 } })).toBe(200);
    expect(await model.collection.countDocuments({ n: { $gte: 1000 }, name: 'hidden' })).toBe(0);
  });

  test('keeps the part of a Mixed value that the hook hides', async () => {
    const { repo, stored } = await scene();
    await repo.updateMany({ where: { n: 1 } }, { any: { seen: true } });
    expect((await stored('r1')).any).toEqual({ secret: 1, seen: true });
  });
});
