// The rest is in test/workers. These also run on a cluster, under the strict API, and as a user with only readWrite.
import { increment } from 'liverepo';
import { consumerStatus, forgetConsumer } from 'liverepo/workers';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { idOf, numbered } from '../support/consumers.js';
import { consumer, drain, worker } from '../workers/support.js';

onEachDatabase((backend) => {
  test('a consumer handles what there is, what changes, and what has changed while it was away', async () => {
    const { repo, other } = await backend.seeded(numbered(3));
    const search = consumer(repo, {}, { previous: true });
    await search.reaches('live');
    await other.update(idOf(2), { n: 20 });
    await search.sees(...[0, 1, 2].map((n) => `added ${idOf(n)}`), `changed ${idOf(2)}`);
    await search.stop();

    await other.delete(idOf(2));
    expect((await drain(repo, {}, { previous: true })).runs).toMatchObject([{ type: 'removed', previous: { n: 20 } }]);
    expect(await consumerStatus(other, 'test')).toEqual({ isHeld: false, pending: 0, failing: [] });
    await forgetConsumer(other, 'test');
    expect((await drain(repo, {}, { initial: false })).runs).toEqual([]);
  });

  test('workers finish each job once, also one that fails first, or comes when they are idle', async () => {
    const { repo, other } = await backend.seeded(numbered(6, () => ({ group: 'queued' })));
    function handler({ n }, { attempt }) {
      if (n === 3 && attempt === 1) throw new Error('Not yet');
      return n === 0 ? null : { group: 'done', m: increment(1) };
    }
    const query = { where: { group: 'queued' }, orderBy: { n: 'asc' } };
    const workers = [repo, other].map((each) => worker(each, query, handler, { concurrency: 2 }));
    await expect.poll(() => other.count(query)).toBe(0);
    await other.create({ id: 'later', n: 9, group: 'queued' });
    await expect.poll(async () => (await other.find()).map(({ m }) => m)).toEqual([1, 1, 1, 1, 1, 1]);
    expect(workers.flatMap(({ runs }) => runs)).toHaveLength(8);
  });
});
