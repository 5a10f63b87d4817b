import fc from 'fast-check';
import { countOf } from 'liverepo';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { follow } from '../support/consumers.js';
import * as model from '../support/model.js';

onEachDatabase((backend) => {
  test('aggregates, one-shot and live, give what a plain model gives', { timeout: 600_000 }, async () => {
    const scenario = [
      model.records,
      fc.array(model.aggregate, { minLength: 8, maxLength: 8 }),
      fc.array(model.write, { minLength: 24, maxLength: 24 }),
    ];
    const property = fc.asyncProperty(...scenario, async (records, aggregates, writes) => {
      const stored = new Map(records.map(([id, record]) => [id, { id, ...record }]));
      const { repo, other } = await backend.seeded([...stored.values()]);
      const counted = follow(repo.live({ select: [], include: { owned: countOf(repo, 'ownerId') } }));
      const consumers = [];
      // Each one starts among the writes.
      for (const [index, write] of writes.entries()) {
        if (index % 3 === 0) consumers.push(follow(repo.liveAggregate(model.toAggregate(aggregates[index / 3]))));
        await model.perform(index % 2 === 0 ? repo : other, stored, write);
      }

      for (const [index, described] of aggregates.entries()) {
        const [expected, message] = [model.aggregated(stored, described, backend), JSON.stringify(described)];
        expect(await repo.aggregate(model.toAggregate(described)), message).toEqual(expected);
        await expect.poll(() => consumers[index].error ?? consumers[index].last(), { message }).toEqual(expected);
      }
      const all = model.answer(stored, {}, backend);
      await counted.until(all.map(({ id }) => ({ id, owned: all.filter(({ ownerId }) => ownerId === id).length })));
      await repo.close();
    });
    await fc.assert(property, model.runs(10));
  });
});
