import fc from 'fast-check';
import { gte, one } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, idOf, ids, numbered } from '../support/consumers.js';
import * as model from '../support/model.js';

const numbers = ({ items }) => items.map(({ n }) => n);

onEachDatabase((backend) => {
  test('a walk there and back among writes gives what a plain model gives', { timeout: 600_000 }, async () => {
    const step = fc.tuple(fc.constantFrom('next', 'previous'), fc.option(model.write, { freq: 2 }));
    const walk = fc.tuple(model.query, fc.boolean(), fc.array(step, { minLength: 6, maxLength: 6 }));
    const property = fc.asyncProperty(
      model.records,
      fc.array(walk, { minLength: 6, maxLength: 6 }),
      async (records, walks) => {
        const stored = new Map(records.map(([id, record]) => [id, { id, ...record }]));
        const { repo, other } = await backend.seeded([...stored.values()]);
        for (const [{ filter: drawn, sort, limit: size = 1, offset = 0 }, isFiltered, steps] of walks) {
          const [filter, limit] = [isFiltered ? drawn : undefined, Math.min(size, 3)];
          const query = { ...model.toQuery({ filter, sort, limit, offset }), previous: true, total: true };
          const matches = () => model.answer(stored, { filter, sort }, backend);
          /** How many matches come before a record as it once was, and how many up to and with it. */
          function placeOf(mark) {
            const sorted = (first, second) => model.answer(new Map([...first, ...second].entries()), { sort }, backend);
            return [sorted([mark], matches()).indexOf(mark), sorted(matches(), [mark]).indexOf(mark)];
          }
          async function expectPage(cursor, start, end) {
            const [page, all] = [await repo.page({ ...query, ...cursor }), matches()];
            const shown = structuredClone(all.slice(start, end));
            expect([ids(page.items), page.previous !== null, page.next !== null, page.total]).toEqual([
              ids(shown),
              Math.min(start, all.length) > 0,
              end < all.length,
              all.length,
            ]);
            return { ...page, shown };
          }

          let page = await expectPage({}, offset, offset + limit);
          for (const [wish, write] of steps) {
            if (write) await model.perform(other, stored, write);
            const way = [wish, 'next', 'previous'].find((each) => page[each]);
            if (way === 'next') {
              const start = page.shown.length > 0 ? placeOf(page.shown.at(-1))[1] : 0;
              page = await expectPage({ after: page.next }, start, start + limit);
            } else if (way) {
              const end = page.shown.length > 0 ? placeOf(page.shown[0])[0] : matches().length;
              page = await expectPage({ before: page.previous }, Math.max(end - limit, 0), end);
            }
          }
        }
        await repo.close();
      },
    );
    await fc.assert(property, model.runs(3));
  });

  test('going back gives the same pages and cursors, with their relations', async () => {
    const { repo } = await backend.seeded(numbered(7, (n) => ({ flag: n % 2 === 0, ownerId: idOf(6 - n) })));
    const include = { owner: one(repo, 'ownerId', { select: ['n'] }) };
    const query = { orderBy: { flag: 'desc', n: 'asc' }, limit: 3, select: ['n'], include, previous: true };
    const pages = [await repo.page(query)];
    while (pages.at(-1).next) pages.push(await repo.page({ ...query, after: pages.at(-1).next }));
    expect(pages.map(numbers)).toEqual([[0, 2, 4], [6, 1, 3], [5]]);
    const back = [pages.at(-1)];
    while (back[0].previous) back.unshift(await repo.page({ ...query, before: back[0].previous }));
    expect(back).toStrictEqual(pages);
    expect(back[0].items[1]).toEqual({ id: idOf(2), n: 2, owner: { id: idOf(4), n: 4 } });
  });

  test('previous comes only on request, and leaves next as it is', async () => {
    const { repo } = await backend.seeded(numbered(3));
    const plain = await repo.page({ limit: 1, previous: false, before: null });
    expect(Object.keys(plain)).toEqual(['items', 'next']);
    expect(await repo.page({ limit: 1, previous: true })).toStrictEqual({ ...plain, previous: null });
    const { previous } = await repo.page({ limit: 1, previous: true, after: plain.next, before: null });
    expect(await repo.page({ limit: 5, before: previous, after: null })).toStrictEqual(plain);
  });

  test('a page whose records have gone is empty, and leads back to the others', async () => {
    const { repo } = await backend.seeded(numbered(6));
    const query = { limit: 2, previous: true };
    const middle = await repo.page({ ...query, offset: 2 });
    await Promise.all([0, 1, 4, 5].map((n) => repo.delete(idOf(n))));
    const [start, end] = [
      await repo.page({ ...query, before: middle.previous }),
      await repo.page({ ...query, after: middle.next }),
    ];
    expect([start, end]).toMatchObject([
      { items: [], previous: null },
      { items: [], next: null },
    ]);
    for (const cursor of [{ after: start.next }, { before: end.previous }])
      expect(await repo.page({ ...query, offset: 2, ...cursor })).toEqual({
        items: middle.items,
        previous: null,
        next: null,
      });
  });

  test('records that cannot be read shorten the same pages both ways', async () => {
    const schema = z.object({ n: z.number().refine((n) => ![2, 3, 4].includes(n)) });
    const { repo } = await backend.seeded(numbered(7), { schema, onUnreadable() {} });
    const query = { limit: 2, previous: true };
    const pages = [await repo.page(query)];
    while (pages.at(-1).next) pages.push(await repo.page({ ...query, after: pages.at(-1).next }));
    expect(pages.map(numbers)).toEqual([[0, 1], [], [5], [6]]);
    for (const [index, { previous }] of pages.slice(1).entries())
      expect(await repo.page({ ...query, before: previous })).toEqual(pages[index]);
  });

  test('bad input names its key', async () => {
    const { repo } = await backend.seeded(numbered(3));
    const { next, previous } = await repo.page({ limit: 1, offset: 1, previous: true });
    for (const [query, path] of [
      [{ after: next, before: previous }, 'before'],
      [{ before: previous.slice(0, -1) }, 'before'],
      [{ before: '' }, 'before'],
      [{ before: 1 }, 'before'],
      [{ before: previous, where: { n: gte(0) } }, 'before'],
      [{ before: previous, orderBy: { id: 'desc' } }, 'before'],
      [{ previous }, 'previous'],
    ])
      expect(await failure(repo.page({ limit: 1, ...query }))).toMatchObject({ code: 'invalid', issues: [{ path }] });
  });

  test('arrays as sort values give the pages of find, both ways', { timeout: 600_000 }, async () => {
    const scalar = fc.oneof(fc.nat(6), fc.nat(6), fc.constantFrom('a', 'b'));
    // RTDB cannot store an empty array in a field that is not declared.
    const blank = fc.constantFrom(null, backend.name === 'mongodb' ? [] : null);
    const value = fc.oneof(scalar, fc.array(scalar, { minLength: 1, maxLength: 3 }), blank);
    // MongoDB refuses to sort a record by two arrays.
    const pair = fc.tuple(value, value).filter((values) => !values.every(Array.isArray));
    const direction = fc.constantFrom('asc', 'desc');
    const scenario = [
      fc.array(pair, { minLength: 10, maxLength: 16 }),
      direction,
      direction,
      fc.integer({ min: 1, max: 3 }),
    ];
    const property = fc.asyncProperty(...scenario, async (values, any, other, limit) => {
      const { repo } = await backend.seeded(
        numbered(values.length, (n) => ({ any: values[n][0], other: values[n][1] })),
      );
      const query = { orderBy: { any, other }, limit, previous: true };
      const pages = [await repo.page(query)];
      while (pages.at(-1).next && pages.length <= values.length)
        pages.push(await repo.page({ ...query, after: pages.at(-1).next }));
      expect(pages.flatMap(({ items }) => items)).toEqual(await repo.find({ orderBy: query.orderBy }));
      for (const [index, { previous }] of pages.slice(1).entries())
        expect(await repo.page({ ...query, before: previous })).toEqual(pages[index]);
      await repo.close();
    });
    await fc.assert(property, model.runs(3));
  });
});
