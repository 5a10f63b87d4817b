import { batch, everything, increment } from 'liverepo';
import { transaction } from 'liverepo/mongoose';
import { expect, onTestFinished, test } from 'vitest';
import { collect, failure, ids, range } from '../support/consumers.js';
import { collectWarnings, emptySaveHook, modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const mongo = useMongo();
const open = (options) => modelsOn(mongo)({ n: Number }, { documents: [{ _id: 'a', n: 0 }], ...options });

async function started(connection = mongo.client) {
  const session = await connection.startSession();
  onTestFinished(() => session.endSession());
  session.startTransaction();
  return session;
}

test.for([
  ['no hooks', undefined],
  ['a save hook', emptySaveHook],
])('every call on a model with %s joins the transaction of its session', async ([, hooks]) => {
  const { repo } = await open({ hooks });
  for (const end of ['abortTransaction', 'commitTransaction']) {
    const session = await started();
    await Promise.all([
      repo.create({ id: 'b', n: 1 }, { session }),
      repo.createMany([{ id: 'c' }, { id: 'd' }], { session }),
      repo.update('a', { n: increment() }, { session }),
      repo.modify('a', ({ n }) => ({ n: n * 10 }), { session }),
      repo.delete('c', { session }),
      batch((b) => b.set(repo, 'e', { n: 5 }), { session }),
      repo.updateMany({ where: everything() }, { n: increment() }, { session }),
    ]);
    const inside = Object.entries({ a: 11, b: 2, d: 1, e: 6 }).map(([id, n]) => ({ id, n }));
    expect(await repo.find({}, { session })).toEqual(inside);
    expect(await collect(repo.stream({}, { session }))).toEqual(inside);
    expect(ids(await Promise.all([repo.get('b', { session }), repo.get('b')]))).toEqual(['b', null]);
    expect([await repo.count({}, { session }), await repo.count()]).toEqual([4, 1]);
    await session[end]();
    expect(await repo.find()).toEqual(end === 'abortTransaction' ? [{ id: 'a', n: 0 }] : inside);
  }
});

test("a conflict makes the driver's own withTransaction run again", async () => {
  const { repo } = await open();
  const add = () =>
    mongo.client.getClient().withSession((session) =>
      session.withTransaction(async () => {
        const { n } = await repo.get('a', { session });
        await repo.update('a', { n: n + 1 }, { session });
      }),
    );
  await Promise.all(range(5).map(add));
  expect(await repo.get('a')).toEqual({ id: 'a', n: 5 });
});

test("a hook's calls join too, and a session wins over the transaction around it", async () => {
  const log = await open();
  const hooks = (schema) => schema.post('save', ({ _id }) => log.repo.create({ id: `saw ${_id}` }));
  const [{ repo }, session] = [await open({ hooks }), await started()];
  await transaction(mongo.client, async (own) => {
    await repo.create({ id: 'undone' }, { session });
    await repo.create({ id: 'kept' }, { session: own });
  });
  await session.abortTransaction();
  expect([ids(await repo.find()), ids(await log.repo.find())]).toEqual([
    ['a', 'kept'],
    ['a', 'saw kept'],
  ]);
});

test('the rest of a bulk write does not land once its transaction has ended', async () => {
  const [{ repo }, session] = [await open(), await started()];
  async function* records() {
    yield* range(1000).map((n) => ({ id: `r${n}` }));
    await session.abortTransaction();
    yield { id: 'late' };
  }
  expect(await failure(repo.createMany(records(), { session }))).toMatchObject({ code: 'closed' });
  expect(ids(await repo.find())).toEqual(['a']);
});

test('a session that cannot be joined is refused, and one with no transaction gets a warning', async () => {
  const [{ repo }, warnings, idle] = [await open(), collectWarnings(), await mongo.client.startSession()];
  for (const session of [await started(mongo.otherClient), {}, 'session'])
    expect(await failure(repo.delete('a', { session }))).toMatchObject({ issues: [{ path: 'session' }] });
  await repo.update('a', { n: 1 }, { session: null });
  await repo.update('a', { n: increment() }, { session: idle });
  await expect.poll(() => warnings.map(({ code }) => code)).toEqual(['LIVEREPO_OPTION_IGNORED']);
  await idle.endSession();
  expect(await failure(repo.delete('a', { session: idle }))).toMatchObject({ code: 'closed' });
  expect(await repo.get('a')).toEqual({ id: 'a', n: 2 });
});
