import { batch, increment } from 'liverepo';
import { expect, onTestFinished, test, vi } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { collect, failure, idOf, next, numbered } from '../support/consumers.js';

function fakeTimers() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
}

onEachDatabase((backend) => {
  test('streams, live queries and closing work under fake timers', async () => {
    const { repo, other } = await backend.seeded(numbered(1100));
    fakeTimers();
    expect(await collect(repo.stream())).toHaveLength(1100);
    let n = 2000;
    for await (const [top] of repo.live({ orderBy: { n: 'desc' }, limit: 1 })) {
      if (top.n === 2002) break;
      await other.update(idOf(0), { n: n++ });
    }
    expect(await next(repo.liveCount())).toBe(1100);
    await next(repo.watch());
    await repo.close();
  });

  test('writes, also ones that compete, work under fake timers', async () => {
    const { repo, other } = await backend.seeded();
    fakeTimers();
    await repo.createMany(numbered(3));
    await repo.create({ id: 'a', n: 0 });
    const raise = (each) => [each.modify('a', ({ n }) => ({ n: n + 1 })), each.update('a', { n: increment(1) })];
    await Promise.all([repo, other, repo, other].flatMap(raise));
    await batch((writes) => writes.merge(repo, 'a', { n: increment(1) }));
    expect(await repo.updateMany({ where: { n: 9 } }, { n: increment(1) })).toBe(1);
    expect(await repo.get('a')).toEqual({ id: 'a', n: 10 });
    expect(await repo.deleteMany({ where: { n: 1 } })).toBe(1);
  });

  test('a deadline passes in real time, and moving the fake clock ends nothing', async () => {
    const { repo, other } = await backend.seeded(numbered(1));
    fakeTimers();
    const waiting = repo.waitFor({ where: { n: 1 } });
    expect(await failure(repo.waitFor({ where: { n: 2 } }, { timeout: 200 }))).toMatchObject({ code: 'timeout' });
    vi.setSystemTime(Date.now() + 3_600_000);
    await other.update(idOf(0), { n: 1 });
    expect(await waiting).toEqual({ id: idOf(0), n: 1 });
  });
});
