import { gte, oneOf } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { describe, expect, test } from 'vitest';
import { Call } from '../../src/async/call.js';
import { Collection } from '../../src/core/collection.js';
import { parseCriteria, parseFields } from '../../src/query/parse-query.js';
import { itemSchema, onEachDatabase } from '../support/backends.js';
import { range } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';

const RECORDS = [
  { id: 'a', name: 'Ann', n: 1, at: new Date(1000), author: { name: 'X', city: 'Oslo' } },
  { id: 'b', name: 'Bob', n: 2, at: new Date(2000), author: { name: 'Y', city: 'Rome' } },
  { id: 'c', name: 'Cy' },
];
const IDS = ['a', 'b', 'c', 'missing'];

/** The records that the driver gives for `ids`, in their order. */
async function get(repo, ids, where, select?) {
  const { model, reads } = Collection.of(repo).driver;
  const needs = parseFields('select', select);
  const view = needs && { needs };
  const condition = where && model.prepare(parseCriteria({ where }), []).where;
  const identities = ids.map((id) => model.identify(id));
  const found = await reads.get(identities, new Call(), view, condition);
  return ids.filter((id) => found.has(id)).map((id) => model.present(found.get(id), view));
}

const idsOf = async (...args) => (await get(...args)).map(({ id }) => id);

onEachDatabase((backend) => {
  test('a read by id leaves out the records that do not match', async () => {
    const { repo } = await backend.seeded(RECORDS);
    expect(await get(repo, IDS, { n: 2 })).toEqual([RECORDS[1]]);
    expect(await idsOf(repo, IDS, { at: gte(new Date(1500)) })).toEqual(['b']);
    expect(await idsOf(repo, IDS, { n: null })).toEqual(['c']);
    expect(await idsOf(repo, IDS, {})).toEqual(['a', 'b', 'c']);
    expect(await idsOf(repo, IDS, { n: oneOf([]) })).toEqual([]);
    expect(await idsOf(repo, ['a', 'b'], { id: oneOf(['b', 'c']) })).toEqual(['b']);
  });

  test('the condition may test fields that the view does not name', async () => {
    const { repo } = await backend.seeded(RECORDS);
    expect(await get(repo, IDS, { n: 1 }, ['name'])).toMatchObject([{ id: 'a', name: 'Ann' }]);
    expect(await idsOf(repo, IDS, { n: null }, ['name'])).toEqual(['c']);
    expect(await idsOf(repo, IDS, { n: 1 }, ['id'])).toEqual(['a']);
    expect(await get(repo, IDS, { 'author.city': 'Rome' }, ['author.name'])).toMatchObject([{ author: { name: 'Y' } }]);
  });

  test('reads of one tick keep their own conditions', async () => {
    const { repo } = await backend.seeded(RECORDS);
    const found = await Promise.all([{ n: 1 }, {}, { n: 2 }].map((where) => idsOf(repo, ['a', 'b'], where)));
    expect(found).toEqual([['a'], ['a', 'b'], ['b']]);
  });

  test('the condition holds for many ids', async () => {
    const records = range(60).map((n) => ({ id: `r${n}`, n }));
    const { repo } = await backend.seeded(records);
    const ids = records.map(({ id }) => id);
    expect(await idsOf(repo, ids, { n: gte(58) })).toEqual(['r58', 'r59']);
  });
});

describe('a Mongoose model', () => {
  const mongo = useMongo();

  test.each(['save', 'find', 'findOne'])('with a hook on %s has the server test the condition', async (hook) => {
    const model = mongo.model(itemSchema().pre(hook, () => {}));
    const repo = closing(new MongooseRepository(model));
    await repo.createMany(RECORDS);
    const commands = mongo.commandsOn(model);
    expect(await idsOf(repo, ['a'], { name: 'Bob' })).toEqual([]);
    expect(JSON.stringify(commands)).toContain('Bob');
    expect(await idsOf(repo, ['b'], { name: 'Bob' })).toEqual(['b']);
  });
});
