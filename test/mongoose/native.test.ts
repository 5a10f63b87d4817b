import fc from 'fast-check';
import { and, count, countOf, everything, gt, listed, many, oneOf, or, some } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository, native, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collect, failure, ids, idOf, range } from '../support/consumers.js';
import { emptySaveHook, modelsOn } from '../support/models.js';
import { closing, mongoClient, STRICT_API, uniqueName, useFirebase, useMongo } from '../support/servers.js';
import { checkEveryCall, expectFailure, FIELDS, idsByPages, NEAR, shops, TEA, withIndexes } from './shops.js';

const mongo = useMongo();
const firebase = useFirebase();
const openModel = modelsOn(mongo);

function open({ hooks = () => {}, isIndexed = true, documents = shops(6), ...options } = {}) {
  return openModel(FIELDS, {
    documents,
    hooks: (schema) => hooks(isIndexed ? withIndexes(schema) : schema),
    ...options,
  });
}

function confine() {
  this.where({ tenant: 'x' });
}
const MODELS = {
  plain: () => {},
  'with a save hook': emptySaveHook,
  'with find and count hooks': (schema) => schema.pre('find', confine).pre('countDocuments', () => {}),
  'with post and bulk hooks': (schema) => schema.post('find', () => {}).pre(['updateMany', 'deleteMany'], () => {}),
  'with a hook that replaces $and': (schema) =>
    schema.pre('find', function () {
      this.setQuery({ ...this.getFilter(), $and: [{ tenant: 'x' }] });
    }),
};

describe.each(Object.entries(MODELS))('a model %s', (_, hooks) => {
  test('takes a search in every call', async () => {
    const { repo, model } = await open({ hooks });
    for (const filter of [TEA, NEAR]) {
      await checkEveryCall(repo, filter);
      expect(await model.collection.distinct('n')).toEqual([2, 5]);
      await model.collection.insertMany(shops(6).filter(({ tenant }) => tenant === 'x'));
    }
  });

  test('matches what plain Mongoose does, and never more than the conditions beside it', async () => {
    const owners = range(2).map(() => new mongoose.Types.ObjectId());
    const documents = shops(12).map((shop, n) => ({
      ...shop,
      name: ['green tea', 'tea', 'coffee', 'milk'][n % 4],
      owner: owners[n % 2],
      items: range(n % 4).map((qty) => ({ qty })),
    }));
    const { repo, model } = await open({ hooks, documents });
    const number = fc.oneof(fc.nat(12), fc.nat(12).map(String));
    const { condition } = fc.letrec((tie) => ({
      condition: fc.oneof(
        { maxDepth: 2 },
        fc.oneof(
          number.map((n) => ({ n: { $gt: n } })),
          number.map((n) => ({ $expr: { $lt: ['$n', n] } })),
          number.map((qty) => ({ items: { $elemMatch: { qty } } })),
          fc.constantFrom(
            { tenant: 'y' },
            { tenant: { $ne: 'x' } },
            { _id: idOf(2) },
            { name: 'TEA' },
            { other: null },
          ),
          fc.constantFrom({ name: /^g/ }, { name: { $regex: 'E', $options: 'i' } }, { owner: String(owners[0]) }),
          fc.constant({ at: { $geoWithin: { $centerSphere: [[0, 0], 0.001] } } }),
        ),
        fc
          .tuple(fc.constantFrom('$and', '$or', '$nor'), fc.array(tie('condition'), { minLength: 1, maxLength: 3 }))
          .map(([key, parts]) => ({ [key]: parts })),
      ),
    }));
    const filters = fc
      .tuple(condition, condition, fc.constantFrom({}, TEA, NEAR, { $comment: 'why' }))
      .map((parts) => Object.assign({}, ...parts));

    const property = fc.asyncProperty(filters, async (filter) => {
      const where = and({ tenant: 'x' }, native(filter));
      const expected = await matchesOf(model, filter);
      const inOrder = filter.at?.$near ? expected : expected.toSorted();
      expect(ids(await repo.find({ where })).sort()).toEqual(expected.toSorted());
      expect(ids(await collect(repo.stream({ where })))).toEqual(inOrder);
      expect(await idsByPages(repo, { where, limit: 3 })).toEqual(inOrder);
      expect(await repo.deleteMany({ where })).toBe(expected.length);
      const gone = documents.filter(({ _id }) => expected.includes(_id));
      if (gone.length > 0) await model.collection.insertMany(gone);
    });
    const { LIVEREPO_SEED: seed = 28, LIVEREPO_RUNS: runs = 1 } = process.env;
    await fc.assert(property, { seed: Number(seed), numRuns: 20 * Number(runs) });
  });
});

/** What a model with the same fields and no hooks finds for the first tenant. */
async function matchesOf({ collection, db }, filter) {
  const name = `${collection.name}-plain`;
  const plain = db.models[name] ?? db.model(name, new mongoose.Schema({ _id: String, ...FIELDS }), collection.name);
  return (await plain.find(filter).lean()).filter(({ tenant }) => tenant === 'x').map(({ _id }) => _id);
}

describe('order', () => {
  const where = native(NEAR);
  const nearest = (length) => range(length).map(idOf).reverse();

  test("is the server's, with no orderBy", async () => {
    const { repo, model } = await open();
    const sent = mongo.commandsOn(model);
    expect(ids(await repo.find({ where: native(TEA), limit: 4 }))).toEqual(ids(await model.find(TEA).limit(4)));
    expect(sent[0].command.sort).toBeUndefined();
    expect(await repo.findOne({ where, select: ['n'] })).toStrictEqual({ id: idOf(5), n: 5 });
    expect(Reflect.ownKeys(await repo.findOne({ where })).sort()).toEqual(['at', 'id', 'items', 'n', 'name', 'tenant']);
    expect(ids(await repo.find({ where, offset: 1, limit: 2 }))).toEqual([idOf(4), idOf(3)]);
    expect(await idsByPages(repo, { where, offset: 1, limit: 2 })).toEqual(nearest(5));
    expect(await idsByPages(repo, { where, orderBy: { n: 'asc' }, limit: 4 })).toEqual(range(6).map(idOf));
  });

  test('holds on the way back, also when the last records have gone', async () => {
    const { repo, model } = await open();
    const page = (more, filter = where) => repo.page({ where: filter, limit: 2, previous: true, ...more });
    for (const filter of [native(TEA), where]) {
      const first = await page({}, filter);
      const second = await page({ after: first.next }, filter);
      expect(first.previous).toBe(null);
      expect(await page({ before: second.previous }, filter)).toEqual(first);
    }
    const second = await page({ offset: 2 });
    const third = await page({ after: second.next });
    await model.collection.deleteMany({ n: { $lt: 3 } });
    const empty = await page({ after: second.next });
    expect(empty.items).toEqual([]);
    for (const before of [empty.previous, third.previous])
      expect(ids((await page({ before })).items)).toEqual([idOf(4), idOf(3)]);
  });

  test('holds where a hook drops records, or one cannot be read', async () => {
    const dropOdd = (found) => void found.splice(0, Infinity, ...found.filter(({ n }) => n % 2 === 0));
    const dropping = await open({ hooks: (schema) => schema.post('find', dropOdd) });
    const documents = shops(6).map((shop) => (shop.n % 2 === 0 ? shop : { ...shop, n: 'odd' }));
    const leavingOut = await open({ documents, onUnreadable: () => {} });
    for (const { repo } of [dropping, leavingOut]) {
      expect(ids(await repo.find({ where, limit: 2 }))).toEqual([idOf(4), idOf(2)]);
      expect(await idsByPages(repo, { where, limit: 2 })).toEqual([4, 2, 0].map(idOf));
      expect(ids(await repo.find({ where: native(TEA), limit: 3 })).sort()).toEqual([0, 2, 4].map(idOf));
    }
  });

  test('holds in a stream that reads page by page while its records go', async () => {
    const { repo, model } = await open({ documents: shops(1100), hooks: MODELS['with post and bulk hooks'] });
    const seen = [];
    for await (const { id } of repo.stream({ where })) {
      if (seen.push(id) === 500) await model.collection.deleteMany({ _id: { $in: seen } });
    }
    expect(seen).toEqual(nearest(1100));
  });

  test('holds in a stream that loses its cursor', async () => {
    const { repo, model } = await open({ documents: shops(2100) });
    const seen = [];
    const sent = mongo.commandsOn(model);
    for await (const { id } of repo.stream({ where })) {
      if (seen.push(id) !== 1) continue;
      await expect.poll(() => mongo.cursorsOn(model)).toHaveLength(1);
      await mongo.otherClient.db.command({ killCursors: model.collection.name, cursors: await mongo.cursorsOn(model) });
    }
    expect(seen).toEqual(nearest(2100));
    expect(sent.filter(({ name }) => name === 'find')).toHaveLength(2);
  });

  test('holds in relations', async () => {
    const { repo } = await open();
    const documents = [{ _id: 'x', liked: [1, 4, 0].map(idOf) }, { _id: 'y' }];
    const { repo: tenants } = await openModel({ liked: [String] }, { documents });
    const include = {
      nearest: many(repo, 'tenant', { where, limit: 2, select: ['n'] }),
      first: many(repo, 'tenant', { where: native(TEA), limit: 1 }),
      liked: listed(repo, 'liked', { where: native({ n: { $gt: '0' } }) }),
      size: countOf(repo, 'tenant', { where: native(TEA) }),
    };
    const numbers = (records) => records.map(({ n }) => n);
    const found = await tenants.find({ include });
    expect(found.map((each) => [numbers(each.nearest), numbers(each.first), numbers(each.liked), each.size])).toEqual([
      [[4, 3], [0], [1, 4], 4],
      [[5, 2], [2], [], 2],
    ]);
    await expectFailure(tenants.live({ where: { id: 'none' }, include }).next(), 'unsupported', 'native()');
  });

  test('ties a cursor to its filter', async () => {
    const { repo } = await open();
    const page = (filter, more) => repo.page({ where: native(filter), limit: 1, ...more });
    const { next: after } = await page({ name: /t/, at: { $ne: 0n } });
    expect(ids((await page({ at: { $ne: 0n }, name: /t/ }, { after })).items)).toEqual([idOf(1)]);
    await expectFailure(page({ name: /e/, at: { $ne: 0n } }, { after }), 'invalid', 'another query');
    const byDistance = { after: (await page(NEAR)).next, orderBy: { id: 'asc' } };
    await expectFailure(page(NEAR, byDistance), 'invalid', 'another query');
  });
});

test('works inside or, and in a transaction', async () => {
  const { repo, model } = await open({ hooks: MODELS['with post and bulk hooks'] });
  expect(await repo.count({ where: or({ n: 0 }, native({ n: { $mod: [5, 4] } })) })).toBe(2);
  await transaction(model.db, async () => expect(await repo.get(idOf(0), { where: native(TEA) })).not.toBe(null));
  expect(await repo.deleteMany({ where: or({ id: oneOf(['none']) }, native(TEA)) })).toBe(6);
});

test('a deleteMany whose expression fails midway says that it may have deleted some', async () => {
  const { repo } = await open({ isIndexed: false, documents: shops(300) });
  const where = native({ $expr: { $divide: [1, { $subtract: ['$n', 299] }] } });
  expect(await failure(repo.deleteMany({ where }))).toMatchObject({ code: 'invalid', outcomeUnknown: true });
  expect(await repo.count()).toBeLessThan(300);
});

test('shows its equalities to hooks, and runs setters once', async () => {
  const seen = [];
  const hooks = (schema) =>
    schema.pre('find', function () {
      seen.push(this.getFilter().n);
    });
  const fields = { n: Number, code: { type: String, set: (code) => `${code}!` } };
  const { repo } = await openModel(fields, { hooks, documents: [{ _id: 'a', n: 1, code: 'c!' }] });
  expect(ids(await repo.find({ where: native({ n: '1', code: 'c' }) }))).toEqual(['a']);
  expect(seen).toEqual([1]);
});

test('neither changes the object that it is given, nor follows it', async () => {
  const { repo } = await open({ isIndexed: false });
  const filter = { n: { $in: ['1'] } };
  const where = native(filter);
  expect(await repo.count({ where })).toBe(1);
  expect(filter).toEqual({ n: { $in: ['1'] } });
  filter.n.$in.push('2');
  expect(await repo.count({ where })).toBe(1);
});

test('obeys sanitizeFilter and translateAliases', async () => {
  const { repo } = await open();
  mongo.client.set('sanitizeFilter', true);
  onTestFinished(() => void mongo.client.set('sanitizeFilter', undefined));
  await expectFailure(repo.find({ where: native({ name: { $ne: null } }) }), 'invalid', 'mongoose.trusted()');
  expect(await repo.count({ where: native({ n: mongoose.trusted({ $gt: 3 }) }) })).toBe(2);

  const options = { schemaOptions: { translateAliases: true }, documents: [{ _id: 'a', n: 1 }] };
  const aliased = await openModel({ n: { type: Number, alias: 'number' } }, options);
  expect(await aliased.repo.count({ where: native({ number: '1' }) })).toBe(1);
});

describe('refuses', () => {
  test('what would make a bulk write match more than it says', async () => {
    const { repo } = await open({ isIndexed: false, schemaOptions: { strictQuery: true } });
    const circular = {};
    circular.$and = [circular, circular];
    const cases = [
      ...[{}, { $comment: 'all' }, { $and: [{}] }, { $or: [{ n: 1 }, {}] }].map((filter) => [filter, 'everything()']),
      [{ nmae: 'tea' }, '"nmae" is not a field'],
      [{ $or: [{ n: 1 }, { nmae: 'tea' }] }, '"nmae" is not a field'],
      [{ $or: [] }, '"$or" is empty'],
      [{ n: undefined }, '"n" is undefined'],
      [{ at: () => 1 }, 'cannot send'],
      [{ n: gt(1) }, "liverepo's operators"],
      [{ id: { $ne: 'a' } }, '"_id"'],
      [{ n: 'secret' }, 'refuses at "n"'],
      [JSON.parse('{"__proto__":{"n":1}}'), 'cannot be a key'],
      [circular, 'circular'],
      ...[undefined, null, 'n', [], new Map()].map((filter) => [filter, 'needs an object']),
    ];
    for (const [filter, words] of cases)
      await expectFailure(repo.deleteMany({ where: native(filter) }), 'invalid', words);
    await expectFailure(repo.updateMany({ where: or({ n: 1 }, native({})) }, { n: 0 }), 'invalid', 'everything()');
    expect(await repo.deleteMany({ where: and(everything(), native({})) })).toBe(6);
  });

  test('a field that strictQuery would drop from a subdocument', async () => {
    const items = [new mongoose.Schema({ qty: Number }, { strictQuery: true })];
    const { repo } = await openModel({ items }, { documents: [{ _id: 'a', items: [{ qty: 1 }] }] });
    const inElement = { $elemMatch: { qyt: 2 } };
    for (const filter of [{ 'items.qyt': 2 }, { items: inElement }, { items: { $all: [inElement] } }])
      await expectFailure(repo.deleteMany({ where: native(filter) }), 'invalid', 'strictQuery');
  });

  test('a copy of itself', async () => {
    const { repo } = await open({ isIndexed: false });
    const where = native({ n: { $gt: 0 } });
    for (const copy of [JSON.parse(JSON.stringify(where)), structuredClone(where), { ...where }, { n: { $gt: 0 } }])
      expect(await failure(repo.find({ where: copy }))).toMatchObject({ code: 'invalid' });
  });

  test('to be matched in this process', async () => {
    const { repo } = await open({ isIndexed: false });
    const query = { where: and({ n: 1 }, native({ n: 1 })) };
    const iterators = [
      repo.live(query),
      repo.watch(query),
      repo.liveOne('a', query),
      repo.liveCount(query),
      repo.liveAggregate({ ...query, compute: { all: count() } }),
    ];
    for (const iterator of iterators) await expectFailure(iterator.next(), 'unsupported', 'native()');
    await expectFailure(repo.waitFor(query), 'unsupported', 'native()');
    await expectFailure(repo.find({ where: { items: some(native({ qty: 1 })) } }), 'invalid', '$elemMatch');

    const rtdb = closing(new FirebaseRepository(firebase.client.ref(uniqueName())));
    for (const call of [() => rtdb.find(query), () => rtdb.delete('a', query), () => rtdb.deleteMany(query)])
      await expectFailure(call(), 'unsupported', 'native()');
  });

  test('what the server does, and names the way out', async () => {
    const { repo } = await open({ isIndexed: false });
    const cases = [
      [TEA, 'missing-index', "{ field: 'text' }"],
      [NEAR, 'missing-index', "{ field: '2dsphere' }"],
      ...[
        { at: { $nope: 1 } },
        { name: { $regex: '(' } },
        { $text: {} },
        { $jsonSchema: { nope: 1 } },
        { $expr: { $nope: 1 } },
        { $expr: { $size: '$name' } },
        { $expr: { $toInt: '$name' } },
        { $expr: { $add: ['$name', '$n'] } },
      ].map((filter) => [filter, 'invalid', 'native()']),
    ];
    for (const [filter, code, words] of cases) {
      const where = native(filter);
      await expectFailure(repo.find({ where }), code, words);
      await expectFailure(repo.update(idOf(0), { n: 7 }, { where }), code, words);
      await expectFailure(repo.deleteMany({ where }), code, words);
    }
    const { repo: indexed, model } = await open();
    const strict = mongoClient(mongo.uri(), STRICT_API).model('Strict', new mongoose.Schema({}), model.collection.name);
    await expectFailure(
      closing(new MongooseRepository(strict)).find({ where: native(TEA) }),
      'missing-index',
      'Stable API',
    );
    await expectFailure(indexed.find({ where: or({ n: 1 }, native(TEA)) }), 'missing-index', 'each branch');
    for (const where of [native(NEAR), native({ $where: 'true' })]) {
      await expectFailure(indexed.count({ where }), 'unsupported', '$geoWithin');
      await expectFailure(indexed.aggregate({ where, compute: { all: count() } }), 'unsupported', '$geoWithin');
    }
  });
});
