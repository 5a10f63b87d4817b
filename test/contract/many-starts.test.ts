// More live queries than start in one turn of the event loop.
import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { failure, next, range } from '../support/consumers.js';

onEachDatabase((backend) => {
  test('a live query that waits for its turn keeps its query and its context, and can fail or end', async () => {
    const { repo } = await backend.seeded([{ id: 'a', n: 1 }]);
    const crowd = range(1000).map(() => next(repo.live()));
    const [storage, contexts] = [new AsyncLocalStorage(), []];
    const query = { where: { n: 1 } };
    const late = storage.run('mine', () =>
      next(repo.live(query, { onStatus: () => contexts.push(storage.getStore()) })),
    );
    query.where.n = 2;
    const refused = failure(repo.watch({}, { maxPending: -1 }).next());
    const ended = repo.liveCount();
    const pending = ended.next();
    await ended.return();

    expect(await late).toEqual([{ id: 'a', n: 1 }]);
    expect(contexts).toEqual(['mine']);
    expect(await refused).toMatchObject({ code: 'invalid', message: expect.stringContaining('maxPending') });
    expect(await pending).toEqual({ done: true, value: undefined });
    expect(new Set((await Promise.all(crowd)).map((records) => records.length))).toEqual(new Set([1]));
    await repo.close();
  });
});
