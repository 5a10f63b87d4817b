// A scoped repository on a shared collection, against an unscoped one on a collection that holds only the scope's records.

import fc from 'fast-check';
import * as liverepo from 'liverepo';
import { transaction } from 'liverepo/mongoose';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { collect } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { closing } from '../support/servers.js';

const { and, batch, count, countOf, everything, gte, increment, listed, many, max, not, one, oneOf, or, unset } =
  liverepo;
const links = { ownerId: 'x', memberIds: ['a', 'x', 'b', 'y'] };
const mine = (group) => [
  { id: 'a', name: 'Ada', n: 1, ...links, ...(group && { group }) },
  { id: 'b', name: 'Bo', n: 3, ownerId: 'a', ...(group && { group }) },
];
// The schema refuses these, so a call that looked at one would name it.
const theirs = (group) => [
  { id: 'x', name: 'SECRET', n: 2, note: 'SECRET', ownerId: 'a', group: 'theirs' },
  { id: 'y', name: 'SECRET', n: 900, ownerId: 'b', ...(group === null ? { group: 'mine' } : {}) },
];
const schema = z
  .object({
    name: z.string().max(5),
    n: z.number(),
    group: z.string(),
    ownerId: z.string(),
    memberIds: z.array(z.string()),
  })
  .partial();

const id = fc.constantFrom('a', 'b', 'new', 'x', 'x', 'y');
const n = fc.integer({ min: 0, max: 4 });
const where = fc.oneof(
  fc.constantFrom(
    everything(),
    { name: 'SECRET' },
    { id: oneOf(['a', 'x', 'y']) },
    { group: 'theirs' },
    { group: not('mine') },
  ),
  n.map((least) => or({ n: gte(least) }, { group: 'theirs' })),
  n.map((least) => and({ n: gte(least) }, or({ group: null }, { group: not(null) }))),
);
const query = fc.record({ where, orderBy: fc.constant({ n: 'desc' }), limit: fc.constant(2) }, { requiredKeys: [] });
const options = fc.record({ where }, { requiredKeys: [] });
const data = fc.record({ name: fc.constantFrom('p', 'q'), n });
const patch = fc.oneof(data, fc.constantFrom({ n: increment(1) }, { name: 'cut', ownerId: unset() }));
const totals = where.map((filter) => ({
  where: filter,
  groupBy: { name: 'name' },
  compute: { all: count(), most: max('n') },
}));
const includeOf = (repo) => ({
  owner: one(repo, 'ownerId'),
  members: listed(repo, 'memberIds'),
  owned: many(repo, 'ownerId', { limit: 1 }),
  total: countOf(repo, 'ownerId'),
});
const first = async (iterator) => (await iterator.next().finally(() => iterator.return())).value;
async function untilReady(watch) {
  const events = [];
  for await (const event of watch) if (event.type === 'ready' || !events.push(event)) break;
  return events;
}

/** `makes` marks the calls that would make the record of their first input, and so meet a foreign id as a conflict. */
const CALLS = {
  get: [[id, options], (repo, id, options) => repo.get(id, options)],
  getOrThrow: [[id], (repo, id) => repo.getOrThrow(id, { include: includeOf(repo) })],
  getMany: [[options], (repo, options) => repo.getMany(['x', 'a', 'y', 'b'], options)],
  find: [[query], (repo, query) => repo.find({ ...query, include: includeOf(repo) })],
  findOne: [[query], (repo, query) => repo.findOne(query)],
  count: [[query], (repo, query) => repo.count(query)],
  page: [[query], async (repo, query) => ({ ...(await repo.page({ ...query, limit: 1, total: true })), next: 0 })],
  stream: [[query], (repo, query) => collect(repo.stream(query))],
  forEach: [[query], async (repo, query, seen = []) => [await repo.forEach(query, (each) => seen.push(each)), seen]],
  aggregate: [[totals], (repo, query) => repo.aggregate(query)],
  explain: [[], async (repo) => Object.keys(await repo.explain({ where: { n: 1 } }))],
  watch: [[query], (repo, query) => untilReady(repo.watch(query))],
  live: [[query], (repo, query) => first(repo.live({ ...query, include: includeOf(repo) }))],
  liveOne: [[id, options], (repo, id, options) => first(repo.liveOne(id, options))],
  liveAggregate: [[totals], (repo, query) => first(repo.liveAggregate(query))],
  liveCount: [[query], (repo, query) => first(repo.liveCount(query))],
  waitFor: [[], async (repo) => (await repo.count()) && repo.waitFor({ orderBy: { n: 'desc' } })],
  scope: [[n], (repo, n) => repo.scope({ n }).find()],
  create: [[id, data], (repo, id, data) => repo.create({ id, ...data }, { include: includeOf(repo) }), 'makes'],
  createMany: [[id, data], (repo, id, data) => repo.createMany([{ id, ...data }]), 'makes'],
  set: [[id, data], (repo, id, data) => repo.set(id, data), 'makes'],
  merge: [[id, patch], (repo, id, patch) => repo.merge(id, patch), 'makes'],
  upsert: [
    [id, fc.oneof(patch, fc.constant({}))],
    (repo, id, patch) => repo.upsert({ id }, patch, { onCreate: { n: 7 } }),
    'makes',
  ],
  upsertMany: [[id, data], (repo, id, data) => repo.upsertMany([{ id, ...data }]), 'makes'],
  update: [
    [id, patch, options],
    (repo, id, patch, options) => repo.update(id, patch, { ...options, include: includeOf(repo) }),
  ],
  modify: [[id, options], (repo, id, options) => repo.modify(id, ({ name, n = 0 }) => ({ name, n: n + 1 }), options)],
  delete: [[id, options], (repo, id, options) => repo.delete(id, options)],
  take: [[id, options], (repo, id, options) => repo.take(id, options)],
  updateMany: [[where, patch], (repo, where, patch) => repo.updateMany({ where }, patch)],
  deleteMany: [[where], (repo, where) => repo.deleteMany({ where })],
  'batch.create': [[id, data], (repo, id, data) => batch((b) => b.create(repo, { id, ...data })), 'makes'],
  'batch.set': [[id, data], (repo, id, data) => batch((b) => [b.delete(repo, 'b'), b.set(repo, id, data)]), 'makes'],
  'batch.merge': [[id, patch], (repo, id, patch) => batch((b) => b.merge(repo, id, patch)), 'makes'],
  'batch.delete': [[id], (repo, id) => batch((b) => [b.delete(repo, id), b.delete(repo, 'y')])],
};
const READ_NOTHING = ['constructor', 'close'];
const LIVE = /^(watch|live|waitFor)/;

function methodsOf(object) {
  const parent = Object.getPrototypeOf(object);
  return parent ? [...Object.getOwnPropertyNames(object), ...methodsOf(parent)] : [];
}

onEachDatabase((backend) => {
  const { server } = backend;
  // Only a repository has this one, and not its view.
  const indexedBy = [[], (repo) => repo.indexedBy?.(server.client.ref('scopes-index')).find() ?? repo.find()];
  const calls = { ...CALLS, ...(backend.name === 'firebase' && { indexedBy }) };

  test('every public method is among the calls of the property', async () => {
    const { repo } = await backend.seeded();
    let inBatch;
    await batch((b) => (inBatch = Object.keys(b).map((name) => `batch.${name}`)));
    const methods = new Set([...methodsOf(repo), ...methodsOf(repo.scope({ group: 'mine' })), ...inBatch]);
    expect([...methods].sort()).toEqual([...Object.keys(calls), ...READ_NOTHING].sort());
  });

  const FORMS = {
    'a view': { group: 'mine', open: (open) => open({}).scope({ group: 'mine' }) },
    'an option, with a schema': {
      group: 'mine',
      options: { schema },
      open: (open) => open({ scope: () => ({ group: 'mine' }) }),
    },
    'null, with hidden fields': {
      group: null,
      options: { hidden: ['note'] },
      open: (open) => open({ scope: { group: null } }),
    },
  };

  test.for(Object.keys(FORMS))('no call reaches or names a record outside its scope: %s', async (form) => {
    const { group, options = {}, open } = FORMS[form];
    const [shared, alone] = [await backend.seeded(theirs(group)), await backend.seeded([], options)];
    const scoped = open((own) => closing(backend.open(server.client, shared.collection, { ...options, ...own })));
    if (backend.name === 'firebase') await server.client.ref('scopes-index').set({ a: 1, b: 1, new: 1, x: 1, y: 1 });
    const withoutGroup = (value) =>
      JSON.parse(JSON.stringify([value], (key, each) => (key === 'group' ? undefined : each)));
    const outcomeOf = (work) =>
      work().catch((error) => ({ code: error.code ?? error, text: `${error.message} ${JSON.stringify(error)}` }));
    const reset = ({ other }) =>
      batch((b) => [b.delete(other, 'new'), ...mine(group).map((each) => b.set(other, each.id, each))]);
    let isChanged = true;

    async function check(name, inputs, wantsTransaction) {
      const [, call, makes] = calls[name];
      if (isChanged) await Promise.all([reset(shared), reset(alone)]);
      const isInTransaction = wantsTransaction && backend.name === 'mongodb' && !LIVE.test(name);
      const run = (repo) =>
        outcomeOf(() =>
          isInTransaction ? transaction(server.client, () => call(repo, ...inputs)) : call(repo, ...inputs),
        );
      const isForeign = makes && ['x', 'y'].includes(inputs[0]);
      const [actual, expected] = await Promise.all([run(scoped), isForeign ? { code: 'conflict' } : run(alone.repo)]);
      expect(JSON.stringify(actual) ?? '').not.toMatch(/SECRET|theirs|stored record/);
      if (expected?.code) expect(actual?.code).toBe(expected.code);
      else expect(withoutGroup(actual)).toEqual(withoutGroup(expected));

      const [stored, own] = await Promise.all([shared.other.find(), alone.other.find()]);
      const withGroup = (record) => ({ ...record, group: record.group ?? null });
      expect(stored.map(withGroup)).toEqual([
        ...own.map((record) => ({ ...record, group })),
        ...theirs(group).map(withGroup),
      ]);
      isChanged = JSON.stringify(own) !== JSON.stringify(initial);
    }
    await reset(alone);
    const initial = await alone.other.find();
    // Each method gets its own runs, so that none is left to chance.
    for (const [name, [inputs]] of Object.entries(calls)) {
      const property = fc.asyncProperty(fc.tuple(...inputs), fc.boolean(), (given, flag) => check(name, given, flag));
      const { seed, ...rest } = runs(LIVE.test(name) || inputs.length === 0 ? 1 : 3);
      const examples =
        inputs[0] === id ? [[['x', ...fc.sample(fc.tuple(...inputs.slice(1)), { seed, numRuns: 1 })[0]], false]] : [];
      await fc.assert(property, {
        ...rest,
        numRuns: rest.numRuns + examples.length,
        examples,
        seed: seed + form.length + name.length,
      });
    }
  });
});
