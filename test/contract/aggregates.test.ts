import { average, byDate, count, countOf, gt, max, min, oneOf, sum } from 'liverepo';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { failure, follow, next, numbered, range } from '../support/consumers.js';
import { closing } from '../support/servers.js';

const compute = { count: count(), sum: sum('n'), mean: average('n'), least: min('n'), most: max('n') };
const HOUR = 3_600_000;

/** Walks back, minute by minute, to where the clocks first showed this day, week, month or year. */
function plainStartOf(time, unit, timeZone) {
  const format = new Intl.DateTimeFormat('sv', { timeZone, dateStyle: 'short' });
  function label(moment) {
    const day = format.format(moment);
    const monday = Date.parse(day) - ((new Date(day).getUTCDay() + 6) % 7) * 24 * HOUR;
    return { day, week: monday, month: day.slice(0, 7), year: day.slice(0, 4) }[unit];
  }
  let start = time - (time % 60_000);
  for (const step of [240 * HOUR, 6 * HOUR, HOUR / 4, 60_000])
    while (label(start - step) === label(time)) start -= step;
  return start;
}

onEachDatabase((backend) => {
  test('with nothing to go on, counts and sums are 0 and the others null', async () => {
    const { repo } = await backend.seeded([{ id: 'a', name: 'no number' }]);
    const empty = { count: 0, sum: 0, mean: null, least: null, most: null };
    expect(await repo.aggregate({ compute })).toEqual({ ...empty, count: 1 });
    for (const where of [{ name: 'nobody' }, { name: oneOf([]) }]) {
      expect(await repo.aggregate({ where, compute })).toEqual(empty);
      expect(await next(closing(repo.liveAggregate({ where, compute })))).toEqual(empty);
      expect(await repo.aggregate({ where, groupBy: { name: 'name' } })).toEqual([]);
    }
  });

  test('groups are ordered, cut, and distinct without compute', async () => {
    const { repo } = await backend.seeded(numbered(7, (n) => ({ group: [null, 'b', 'a'][n % 3] })));
    const groupBy = { group: 'group' };
    expect(await repo.aggregate({ groupBy })).toEqual([{ group: null }, { group: 'a' }, { group: 'b' }]);
    expect(await repo.aggregate({ groupBy, compute, orderBy: { sum: 'desc' }, offset: 1, limit: 1 })).toEqual([
      { group: 'a', count: 2, sum: 7, mean: 3.5, least: 2, most: 5 },
    ]);
  });

  test('a live sum does not drift, and a live maximum falls back when its record goes', async () => {
    const { repo, other } = await backend.seeded([0.1, 0.2, 0.25].map((n, index) => ({ id: `r${index}`, n })));
    const totals = follow(repo.liveAggregate({ compute: { sum: sum('n'), most: max('n') } }));
    await totals.until({ sum: 0.55, most: 0.25 });
    for (const n of [1e20, 1.7e308]) {
      await other.set('huge', { n });
      await totals.until({ sum: n, most: n });
    }
    await other.delete('huge');
    await totals.until({ sum: 0.55, most: 0.25 });
  });

  test.for([
    ['America/Chicago', '2024-11-03T06:00Z'],
    ['America/Chicago', '2024-03-10T08:00Z'],
    ['America/Sao_Paulo', '2017-10-15T03:00Z'],
    ['America/Sao_Paulo', '2018-02-18T02:00Z'],
    ['America/Havana', '2020-11-01T05:00Z'],
    ['Australia/Lord_Howe', '2024-04-06T15:00Z'],
    ['asia/kathmandu', '1969-12-31T18:00Z'],
  ])('dates group alike, one-shot and live, in %s around %s', async ([timeZone, change]) => {
    const times = [...range(13).map((n) => (n - 6) * (HOUR / 3) + 1), -26 * HOUR, 23.5 * HOUR].map(
      (offset) => Date.parse(change) + offset,
    );
    const { repo } = await backend.seeded([{ name: 'undated' }, ...times.map((n) => ({ at: new Date(n), n }))]);
    for (const unit of ['minute', 'hour', 'day', 'week', 'month', 'year']) {
      const query = { groupBy: { start: byDate('at', unit, timeZone), same: byDate('n', unit, timeZone) }, compute };
      const [undated, ...rows] = await repo.aggregate(query);
      expect(await next(closing(repo.liveAggregate(query))), unit).toEqual([undated, ...rows]);
      expect(undated).toMatchObject({ start: null, same: null, count: 1 });
      for (const { start, same, least, most } of rows) {
        expect(same).toEqual(start);
        if (unit === 'minute' || unit === 'hour') expect(most - start).toBeLessThan(unit === 'hour' ? HOUR : 60_000);
        else
          for (const time of [least, most]) expect(start, unit).toEqual(new Date(plainStartOf(time, unit, timeZone)));
      }
    }
  });

  test('liveCount follows the count, within an offset and a limit, and says nothing when it stays', async () => {
    const { repo, other } = await backend.seeded(numbered(3));
    const counts = follow(repo.liveCount({ where: { n: gt(0) } }));
    const capped = follow(repo.liveCount({ offset: 1, limit: 2 }));
    await Promise.all([counts.until(2), capped.until(2)]);
    await other.update('r0001', { n: 5 });
    await other.create({ n: 7 });
    await counts.until(3);
    expect([counts.values, capped.values]).toEqual([[2, 3], [2]]);
  });

  test('an equal live query that joins late starts with the writes made before it, in a copy of its own', async () => {
    const { repo, other } = await backend.seeded(numbered(1));
    const [firstTotals, firstList] = [follow(repo.liveAggregate({ compute })), follow(repo.live())];
    await Promise.all([firstTotals.until(1, (row) => row.count), firstList.until(1, (list) => list.length)]);
    for (const n of range(5)) {
      [firstTotals.last().count, firstList.last()[0].n] = ['spoilt', 'spoilt'];
      await other.create({ id: `s${n}`, n });
      const [totals, list] = await Promise.all(
        [repo.liveAggregate({ compute }), repo.live()].map((each) => next(closing(each))),
      );
      expect([totals.count, list.length, list[0].n]).toEqual([n + 2, n + 2, 0]);
    }
  });

  test('countOf counts the children of each parent', async () => {
    const { repo: owners } = await backend.seeded([
      { id: 'a', n: 1 },
      { id: 'b', n: 2 },
      { id: '7', n: 3 },
    ]);
    const { repo: things } = await backend.seeded([
      { any: 'a', n: 1 },
      { any: 'a', n: 0 },
      { any: 7, n: 1 },
      { any: '7', n: 1 },
    ]);
    const include = { all: countOf(things, 'any'), some: countOf(things, 'any', { where: { n: 1 } }) };
    const query = { orderBy: { n: 'asc' }, select: [], include };
    const expected = [
      { id: 'a', all: 2, some: 1 },
      { id: 'b', all: 0, some: 0 },
      { id: '7', all: 2, some: 2 },
    ];
    expect(await owners.find(query)).toEqual(expected);
    expect(await next(closing(owners.live(query)))).toEqual(expected);
  });

  test('past its limits an aggregate fails, and names the option to raise', async () => {
    const { repo } = await backend.seeded(numbered(5));
    const query = { groupBy: { n: 'n' } };
    const errors = await Promise.all([
      failure(repo.aggregate(query, { maxGroups: 4 })),
      failure(repo.liveAggregate(query, { maxGroups: 4 }).next()),
      failure(repo.liveCount({}, { maxRecords: 4 }).next()),
    ]);
    expect(errors.map(({ code, message }) => [code, /raise "(\w+)"/.exec(message)[1]])).toEqual([
      ['overflow', 'maxGroups'],
      ['overflow', 'maxGroups'],
      ['overflow', 'maxRecords'],
    ]);
    expect(await repo.aggregate(query, { maxGroups: 5 })).toHaveLength(5);
    expect(await next(closing(repo.liveCount({}, { maxRecords: 5 })))).toBe(5);
  });

  test('a malformed aggregate is refused by name', async () => {
    const { repo } = await backend.seeded();
    const cases = [
      [{}, 'compute'],
      [{ groupBy: {}, compute }, 'groupBy'],
      [{ compute: { total: JSON.parse(JSON.stringify(sum('n'))) } }, 'compute.total'],
      [{ compute: { total: sum('$n') } }, '$n'],
      [{ groupBy: { sum: 'n' }, compute }, 'compute.sum'],
      [{ groupBy: { day: byDate('at', 'fortnight') } }, 'groupBy.day'],
      [{ groupBy: { day: byDate('at', 'day', 'Mars/Olympus') } }, 'groupBy.day'],
      [{ groupBy: { key: 'n' }, orderBy: { n: 'asc' } }, 'n'],
      [{ compute, limit: 1 }, 'limit'],
      [{ compute, select: ['n'] }, 'select'],
    ];
    for (const [query, path] of cases) {
      for (const error of [await failure(repo.aggregate(query)), await failure(repo.liveAggregate(query).next())]) {
        expect([error.code, error.issues[0].path]).toEqual(['invalid', path]);
      }
    }
  });

  test('explain says which side groups', async () => {
    const { repo } = await backend.seeded(numbered(2));
    const plan = await repo.explain({ where: { n: gt(0) }, groupBy: { key: 'name' }, compute: { total: sum('n') } });
    expect(plan[backend.name === 'mongodb' ? 'server' : 'local']).toEqual(
      expect.arrayContaining(['group by name', 'compute sum(n)']),
    );
  });

  test('a live aggregate reports an outage, and catches up after it', async () => {
    const { repo, other, proxy } = await backend.viaProxy(numbered(3));
    const statuses = [];
    const totals = follow(
      repo.liveAggregate({ compute: { sum: sum('n') } }, { onStatus: (each) => statuses.push(each) }),
    );
    await totals.until({ sum: 3 });
    proxy.down();
    await expect.poll(() => statuses).toEqual(['live', 'reconnecting']);
    await Promise.all([other.delete('r0002'), other.create({ n: 10 })]);
    proxy.restore();
    await totals.until({ sum: 11 });
    await expect.poll(() => statuses.at(-1)).toBe('live');
  });
});
