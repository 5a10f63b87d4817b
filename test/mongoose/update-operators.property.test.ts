// The stream brings an update as a list of edits, and no document. Whatever made them, the results must end as `find` has them.
import fc from 'fast-check';
import { contains, count, gt, max, not, or, sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { byId, fold, follow, range } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { closing, mongoClient, STRICT_API, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();
const { Mixed } = mongoose.Schema.Types;
const FIELDS = {
  ...{ _id: String, n: Number, m: Number, group: String, note: String, at: Date, any: Mixed },
  ...{ tags: [String], items: [{ _id: false, k: Number, v: Number }], author: { city: String, bio: String } },
  secret: { type: Number, select: false },
};
const LONG = 'x'.repeat(3000);
const IDS = range(5).map((n) => `r${n}`);

const documentOf = (n, text) => ({
  ...{ n, m: n, group: 'ab'[n % 2], note: text, secret: n % 2, author: { city: 'ab'[n % 2], bio: text } },
  ...{ tags: ['a', 'b', 'c', 'd'].slice(n % 3), items: range(3).map((k) => ({ k, v: n })) },
  // The server logs an update of a small document as a replacement, if that is shorter.
  any: { a: { b: n }, list: range(40), padding: 'p'.repeat(200) },
});

const UPDATES = {
  set: (n) => ({ $set: { n } }),
  setTwo: (n) => ({ $set: { n, group: 'ab'[n % 2] } }),
  setGroup: (n) => ({ $set: { group: 'ab'[n % 2] } }),
  setNull: () => ({ $set: { n: null } }),
  setText: (n, text) => ({ $set: { note: text } }),
  setHidden: (n) => ({ $set: { secret: n % 2 } }),
  setNested: (n) => ({ $set: { 'author.city': 'ab'[n % 2] } }),
  setNestedText: (n, text) => ({ $set: { 'author.bio': text } }),
  setObject: (n, bio) => ({ $set: { author: { city: 'ab'[n % 2], bio } } }),
  setElement: (n) => ({ $set: { [`tags.${n}`]: 'a' } }),
  setNumericKey: (n) => ({ $set: { [`any.a.${n}`]: n } }),
  setOtherType: (n) => ({ $set: { 'any.a': [n, [n], { b: n }][n % 3] } }),
  setDeep: (n) => ({ $set: { 'any.a.b': n } }),
  unset: (n) => ({ $unset: { [['n', 'group', 'author', 'author.city', 'tags.0', 'any.a'][n]]: 1 } }),
  inc: (n) => ({ $inc: { n: n - 2, m: 1 } }),
  mul: (n) => ({ $mul: { m: n } }),
  min: (n) => ({ $min: { n } }),
  max: (n) => ({ $max: { n } }),
  bit: (n) => ({ $bit: { n: { xor: n } } }),
  rename: (n) => ({ $rename: [{ n: 'm' }, { m: 'n' }, { group: 'author.city' }][n % 3] }),
  currentDate: () => ({ $currentDate: { at: true } }),
  push: (n, text) => ({ $push: { tags: n % 2 ? 'a' : text } }),
  pushSorted: (n) => ({ $push: { items: { $each: [{ k: n, v: n }], $sort: { v: -1 }, $slice: 3 } } }),
  pushAt: () => ({ $push: { tags: { $each: ['b'], $position: 0 } } }),
  addToSet: () => ({ $addToSet: { tags: 'a' } }),
  pop: (n) => ({ $pop: { tags: n % 2 ? 1 : -1 } }),
  pull: () => ({ $pull: { tags: 'a' } }),
  pullAll: () => ({ $pullAll: { tags: ['b', 'c'] } }),
  everyElement: (n) => ({ $inc: { 'items.$[].v': n } }),
  pipeline: (n) => [{ $set: { n: { $add: ['$m', n] } } }, { $unset: 'at' }],
  truncate: (n) => [{ $set: { 'any.list': { $slice: ['$any.list', 30 + n] } } }],
  dottedKey: (n) => [{ $set: { any: { $setField: { input: '$any', field: 'a.b', value: n } } } }],
};
const WRITES = {
  ...Object.fromEntries(
    Object.entries(UPDATES).map(([name, of]) => [name, (raw, _id, ...rest) => raw.updateOne({ _id }, of(...rest))]),
  ),
  firstElement: (raw, _id, n) => raw.updateOne({ _id, 'items.k': 1 }, { $set: { 'items.$.v': n } }),
  someElements: (raw, _id, n) =>
    raw.updateOne({ _id }, { $set: { 'items.$[it].v': n } }, { arrayFilters: [{ 'it.k': { $gt: 0 } }] }),
  upsert: (raw, _id, n) => raw.updateOne({ _id }, { $set: { n }, $setOnInsert: { group: 'a' } }, { upsert: true }),
  many: (raw, _id, n) => raw.updateMany({ _id: { $gte: _id } }, { $set: { n } }),
  replace: (raw, _id, n, text) => raw.replaceOne({ _id }, documentOf(n, text), { upsert: true }),
  delete: (raw, _id) => raw.deleteOne({ _id }),
};

const QUERIES = [
  {},
  { where: { group: 'a', n: gt(1) } },
  { where: or({ group: 'b' }, { n: 2 }), select: ['tags'] },
  { where: { tags: contains('a') }, omit: ['note', 'author.bio'] },
  { where: { 'author.city': 'a' }, select: ['author', 'items'] },
  { where: { 'any.a.b': gt(1) }, select: ['any'] },
  { where: { secret: 1 }, select: ['n'] },
  { where: { note: not('short') }, select: ['m'] },
  { where: { group: 'a' }, orderBy: { n: 'desc' }, limit: 1 },
  { orderBy: { group: 'asc', m: 'desc' }, offset: 1, limit: 2, select: ['note'] },
];
const AGGREGATES = [
  { compute: { total: sum('n'), most: max('m') } },
  { where: { n: gt(1) }, groupBy: { group: 'group', city: 'author.city' }, compute: { size: count(), m: sum('m') } },
];

const write = (name) =>
  fc.record({ name, id: fc.constantFrom(...IDS), n: fc.nat(5), text: fc.constantFrom('short', LONG) });

async function perform(raw, { name, id, n, text }) {
  // An operator may not fit what an earlier one has left.
  await WRITES[name](raw, id, n, text).catch((error) => expect(error.name).toBe('MongoServerError'));
}

/** Other records sort between those that change, so that a window has a boundary. */
async function seeded(hook, client = mongo.client) {
  const schema = new mongoose.Schema(FIELDS, { minimize: false });
  const model = client.model(uniqueName(), hook ? schema.pre('find', hook) : schema);
  const raw = mongo.otherClient.db.collection(model.collection.name);
  await raw.insertMany([
    ...IDS.map((_id, n) => ({ _id, ...documentOf(n, n % 2 ? LONG : 'short') })),
    ...range(15).map((n) => ({ _id: `still${n}`, group: 'a', n: 3, m: 3 })),
  ]);
  return { raw, repo: closing(new MongooseRepository(model)) };
}

/** Follows every query, and gives the check that all are right. */
function followAll(repo) {
  const lives = QUERIES.map((query) => follow(repo.live(query)));
  const aggregates = AGGREGATES.map((query) => follow(repo.liveAggregate(query)));
  const watch = follow(repo.watch({ where: { n: gt(2) } }));
  return async () => {
    const found = await Promise.all(QUERIES.map((query) => repo.find(query)));
    for (const [index, live] of lives.entries()) await live.until(found[index]);
    for (const [index, live] of aggregates.entries()) await live.until(await repo.aggregate(AGGREGATES[index]));
    await expect.poll(() => watch.error ?? fold(watch.values)).toEqual(byId(await repo.find({ where: { n: gt(2) } })));
  };
}

// Under the strict API, as before MongoDB 6.1, the stream does not tell a path from a key with a dot.
test.for([
  ['by default', {}],
  ['under the strict API', STRICT_API],
])('each update operator, on its own, leaves live results equal to find, %s', async ([, options]) => {
  const { raw, repo } = await seeded(undefined, mongoClient(mongo.uri(), options));
  const converged = followAll(repo);
  await converged();
  for (const [index, name] of Object.keys(WRITES).entries()) {
    await raw.replaceOne({ _id: 'r0' }, documentOf(index % 4, 'short'), { upsert: true });
    await converged();
    const { modifiedCount, deletedCount } = await WRITES[name](raw, 'r0', 5 - (index % 2), LONG);
    expect(modifiedCount ?? deletedCount, name).toBeGreaterThanOrEqual(
      /^(set(Group|Hidden|Nested)|min|addToSet|pull)$/.test(name) ? 0 : 1,
    );
    await converged();
  }
});

test.for([
  ['no hooks', undefined],
  [
    'a find hook',
    function () {
      this.where({ m: { $ne: 4 } });
    },
  ],
])(
  'with %s, live results that start among bursts of updates end equal to find',
  { timeout: 600_000 },
  async ([, hook]) => {
    const burst = fc.array(write(fc.constantFrom(...Object.keys(WRITES))), {
      minLength: 1,
      maxLength: 12,
      size: 'max',
    });
    const property = fc.asyncProperty(fc.array(burst, { minLength: 8, maxLength: 8 }), async (bursts) => {
      const { raw, repo } = await seeded(hook);
      const converged = followAll(repo);
      for (const [index, writes] of bursts.entries()) {
        await Promise.all(writes.map((each) => perform(raw, each)));
        if (index % 2) await converged();
      }
      await repo.close();
    });
    await fc.assert(property, runs(5));
  },
);
