import fc from 'fast-check';
import { append, byDate, contains, count, eachOf, max, sum, unset } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, follow, next, range } from '../support/consumers.js';
import * as model from '../support/model.js';
import { closing } from '../support/servers.js';

const BY_TAG = { groupBy: { tag: eachOf('tags') }, compute: { size: count() } };
const LISTS = ['tags', 'memberIds'];

/** A copy of each match for every combination of its distinct elements, which the plain model then groups as usual. */
function aggregated(stored, { lists, keys, filter, ...rest }, backend) {
  let copies = model.answer(stored, { filter }, backend);
  for (const list of lists)
    copies = copies.flatMap((copy) => [...new Set(copy[list])].map((element) => ({ ...copy, [list]: element })));
  return model.aggregated(new Map(copies.entries()), { ...rest, keys: [...keys, ...lists] }, backend);
}

function toAggregate({ lists, keys, ...rest }) {
  return model.toAggregate({ ...rest, keys: [...keys, ...lists.map((list) => eachOf(list))] });
}

async function expectRows(repo, query, rows) {
  expect(await repo.aggregate(query)).toEqual(rows);
  expect(await next(closing(repo.liveAggregate(query)))).toEqual(rows);
}

onEachDatabase((backend) => {
  test('eachOf, one-shot and live, gives what a plain model gives', { timeout: 600_000 }, async () => {
    const aggregate = fc
      .tuple(model.aggregate, fc.shuffledSubarray(LISTS, { minLength: 1 }), fc.boolean())
      .map(([drawn, lists, isFiltered]) => ({ ...drawn, lists, filter: isFiltered ? drawn.filter : undefined }));
    const scenario = [
      model.records,
      fc.array(aggregate, { minLength: 6, maxLength: 6 }),
      fc.array(model.write, { minLength: 24, maxLength: 24 }),
    ];
    const property = fc.asyncProperty(...scenario, async (records, aggregates, writes) => {
      const stored = new Map(records.map(([id, record]) => [id, { id, ...record }]));
      const { repo, other } = await backend.seeded([...stored.values()]);
      const consumers = [];
      for (const [index, write] of writes.entries()) {
        if (index < aggregates.length) consumers.push(follow(repo.liveAggregate(toAggregate(aggregates[index]))));
        await model.perform(index % 2 === 0 ? repo : other, stored, write);
      }
      for (const [index, described] of aggregates.entries()) {
        const [expected, message] = [aggregated(stored, described, backend), JSON.stringify(described)];
        expect(await repo.aggregate(toAggregate(described)), message).toEqual(expected);
        await expect.poll(() => consumers[index].error ?? consumers[index].last(), { message }).toEqual(expected);
      }
      await repo.close();
    });
    await fc.assert(property, model.runs(3));
  });

  test('a record counts once for each distinct element, and where chooses records', async () => {
    // RTDB stores an empty array as nothing.
    const empty = backend.name === 'mongodb' ? { tags: [] } : {};
    const records = [{ tags: ['a', 'b', 'a'] }, { tags: ['b', '$b'] }, empty, { tags: null }, {}];
    const { repo } = await backend.seeded(
      records.map((each, n) => ({ n, ...each })),
      { schema: z.looseObject({ n: z.number() }) },
    );
    await expectRows(repo, BY_TAG, [
      { tag: '$b', size: 1 },
      { tag: 'a', size: 1 },
      { tag: 'b', size: 2 },
    ]);
    await expectRows(repo, { where: { tags: contains('a') }, groupBy: BY_TAG.groupBy }, [{ tag: 'a' }, { tag: 'b' }]);
    await expectRows(repo, { ...BY_TAG, orderBy: { size: 'desc' }, offset: 1, limit: 1 }, [{ tag: '$b', size: 1 }]);
  });

  test('objects and arrays are no elements, and a single value has none', async () => {
    const { repo } = await backend.seeded([{ any: [1, '1', true, { a: 1 }, [2], 1] }, { any: 1 }, { any: 'text' }]);
    const rows = [1, '1', true].map((value) => ({ value, size: 1 }));
    await expectRows(repo, { groupBy: { value: eachOf('any') }, compute: { size: count() } }, rows);
  });

  test('a live record keeps its other keys and values, also while it is in no group', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 5, at: new Date(1000), memberIds: ['x', 'y'] }]);
    const groupBy = { day: byDate('at', 'day'), tag: eachOf('tags'), member: eachOf('memberIds') };
    const query = { groupBy, compute: { total: sum('n'), top: max('n') } };
    const live = follow(repo.liveAggregate(query));
    const rows = (tags, members, n) =>
      tags.flatMap((tag) => members.map((member) => ({ day: new Date(0), tag, member, total: n, top: n })));
    await live.until([]);
    for (const [patch, expected] of [
      [{ tags: ['p', 'q'] }, rows(['p', 'q'], ['x', 'y'], 5)],
      [{ n: 3 }, rows(['p', 'q'], ['x', 'y'], 3)],
      [{ memberIds: unset() }, []],
      [{ memberIds: ['z'] }, rows(['p', 'q'], ['z'], 3)],
      [{ tags: append('r', 'p') }, rows(['p', 'q', 'r'], ['z'], 3)],
    ]) {
      await other.update('a', patch);
      await live.until(expected);
      expect(await repo.aggregate(query)).toEqual(expected);
    }
    await other.delete('a');
    await live.until([]);
  });

  test('maxGroups counts groups, and maxRecords records', async () => {
    const many = range(30).map(String);
    const { repo } = await backend.seeded([{ tags: many, memberIds: many }]);
    const pairs = { groupBy: { tag: eachOf('tags'), member: eachOf('memberIds') } };
    for (const call of [
      () => repo.aggregate(pairs, { maxGroups: 899 }),
      () => repo.liveAggregate(pairs, { maxGroups: 899 }).next(),
    ])
      expect(await failure(call())).toMatchObject({ code: 'overflow' });
    expect(await next(closing(repo.liveAggregate(pairs, { maxGroups: 900, maxRecords: 1 })))).toHaveLength(900);
  });

  test('explain names the step on the side that takes it', async () => {
    const { repo } = await backend.seeded([{ tags: ['a'] }]);
    const explanation = await repo.explain(BY_TAG);
    expect(explanation[backend.name === 'mongodb' ? 'server' : 'local']).toContain('group by each element of tags');
  });

  test('a hidden array, a date and the id are refused', async () => {
    const { repo } = await backend.seeded([], { hidden: ['tags'] });
    for (const [field, words] of [
      ['tags', 'hidden'],
      ['at', 'not an array'],
      ['id', 'not an array'],
      [7, 'strings'],
    ]) {
      const query = { groupBy: { key: eachOf(field) } };
      for (const call of [
        () => repo.aggregate(query),
        () => repo.explain(query),
        () => repo.liveAggregate(query).next(),
      ])
        expect(await failure(call())).toMatchObject({ code: 'invalid', message: expect.stringContaining(words) });
    }
  });
});
