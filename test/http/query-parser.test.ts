import fc from 'fast-check';
import { and, containsText, gt, gte, ifSet, lt, lte, noneOf, not, oneOf, RepositoryError, startsWith } from 'liverepo';
import { queryParser } from 'liverepo/http';
import { describe, expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { failure, ids, numbered, range } from '../support/consumers.js';

const FILTERS = {
  id: 'string',
  name: 'string',
  n: 'number',
  flag: 'boolean',
  at: 'date',
  'author.city': 'string',
  group: { type: 'string', operators: ['not'] },
};
const parse = queryParser({ filters: FILTERS, sorts: ['n', 'at'], maxLimit: 50 });

function refused(query, parser = parse) {
  try {
    parser(query);
  } catch (error) {
    expect(error).toBeInstanceOf(RepositoryError);
    expect(error.code).toBe('invalid');
    return error;
  }
  expect.unreachable('It was accepted');
}
const repeat = (count, name) =>
  range(count)
    .map((n) => `${name}=${n}`)
    .join('&');

test.each([
  ['name=007', { name: '007' }],
  ['name=true', { name: 'true' }],
  ['name=', { name: '' }],
  ['name[oneOf]=Portland,+OR', { name: oneOf(['Portland, OR']) }],
  ['name[startsWith]=.*', { name: startsWith('.*') }],
  ['name%5BcontainsText%5D=%24', { name: containsText('$') }],
  ['author.city=Oslo', { 'author.city': 'Oslo' }],
  ['n=-1.5e2', { n: -150 }],
  ['n=-0', { n: 0 }],
  ['n[gt]=1&n[lte]=5', { n: gt(1) }, { n: lte(5) }],
  ['n[noneOf]=1&n[noneOf]=2', { n: noneOf([1, 2]) }],
  [repeat(200, 'n'), { n: oneOf(range(200)) }],
  ['flag[not]=false', { flag: not(false) }],
  ['at[gte]=2024-02-29', { at: gte(new Date('2024-02-29T00:00Z')) }],
  ['at[lt]=2001-01-01T01:30%2B02:00', { at: lt(new Date('2000-12-31T23:30Z')) }],
  ['group=a&group[not]=b', { group: 'a' }, { group: not('b') }],
])('reads filter %#', (query, ...conditions) => {
  expect(parse(query)).toStrictEqual({ where: and(...conditions), limit: 20 });
});

test('reads the sort in its order, the limit and the cursor', () => {
  const { orderBy, limit, after } = parse('sort=-at,n&limit=50&after=abc');
  expect([JSON.stringify(orderBy), limit, after]).toEqual(['{"at":"desc","n":"asc"}', 50, 'abc']);
  expect(queryParser({ maxLimit: 5 })('').limit).toBe(5);
});

test('takes parameters, a URL, or the text of either', () => {
  const url = 'http://localhost/a?name=b?#n=1';
  for (const input of [new URL(url), new URL(url).searchParams, url, '/a?name=b?', '?name=b?', 'name=b?']) {
    expect(parse(input).where).toEqual(and({ name: 'b?' }));
  }
  expect(parse('/name=b').where).toEqual(and());
  expect(refused({ name: 'b' }).message).toContain('request.url');
});

test.each([
  ...['note=a', 'note[startsWith]=a', 'author=a', 'name.0=a', 'Name=a', '=a', '__proto__=a', 'constructor=a'],
  ...['select=note', 'include=a', 'offset=1', 'where[note]=a', '$where=1', 'total=true', 'limit[gt]=1'],
  ...['name[$ne]=a', 'name[]=a', 'name[0]=a', 'name[not][gt]=a', 'name[gt=a', 'name[constructor]=a', 'name=%00'],
  ...['n[startsWith]=1', 'flag[gt]=true', 'group[gt]=a', 'group=a&group=b', 'n[gt]=1&n[gt]=2'],
  ...['n=', 'n=+1', 'n=0x10', 'n=NaN', 'n=Infinity', 'n=1e999', 'n=9007199254740993', 'n[oneOf]=1,2', 'n=1&n=a'],
  ...['flag=1', 'flag=TRUE', 'flag=', 'at=1', 'at=2001-02-30', 'at=2001-13-01', 'at=2001-01-01T08:00', 'at=May+1'],
  ...['sort=note', 'sort=name', 'sort=', 'sort=n,', 'sort=--n', 'sort=n,-n', 'sort=n&sort=at'],
  ...['limit=0', 'limit=51', 'limit=-1', 'limit=1.5', 'limit=', 'limit=1&limit=1', 'after=', 'after=a&after=b'],
])('refuses %s', (query) => {
  expect(refused(query).issues).toMatchObject([{ path: query.split('=')[0] }]);
});

test('tells every mistake at once, and repeats no value', () => {
  const error = refused('n=hunter2&sort=hunter2&a%0Ab=hunter2');
  expect(error.issues.map(({ path }) => path)).toEqual(['n', 'sort', 'a\nb']);
  expect(error.message).not.toMatch(/hunter2|\n/);
});

test('has limits on length, lists, conditions and the size of its own error', () => {
  expect(refused(`name=${'a'.repeat(8192)}`).message).toContain('8192');
  expect(refused('a&'.repeat(100_000)).message).toContain('8192');
  expect(parse(`after=${'a'.repeat(65_536)}`).after).toHaveLength(65_536);
  expect(refused(`after=${'a'.repeat(65_537)}`).message).toContain('longer');
  expect(refused(repeat(201, 'n')).message).toContain('200');

  const wide = queryParser({ filters: Object.fromEntries(range(21).map((n) => [`f${n}`, 'number'])) });
  const conditions = (count) =>
    range(count)
      .map((n) => `f${n}=1`)
      .join('&');
  wide(conditions(20));
  expect(refused(conditions(21), wide).message).toContain('20 conditions');
  expect(
    JSON.stringify(
      refused(
        range(25)
          .map((n) => `${n}`.repeat(150))
          .join('&'),
      ).issues,
    ).length,
  ).toBeLessThan(6000);
});

test.each([
  [undefined, 'options'],
  [{ filter: {} }, 'options.filter'],
  [{ filters: ['name'] }, 'filters'],
  [{ filters: { name: String } }, 'filters.name'],
  [{ filters: { limit: 'number' } }, 'filters.limit'],
  [{ filters: { n: { type: 'number', operator: ['gt'] } } }, 'filters.n.operator'],
  [{ filters: { n: { type: 'number', operators: ['startsWith'] } } }, 'filters.n.operators'],
  [{ sorts: 'name' }, 'sorts'],
  [{ sorts: ['-name'] }, 'sorts'],
  [{ maxLimit: 0 }, 'maxLimit'],
])('refuses the declaration %j at once', (options, path) => {
  expect(refused(options, queryParser).issues).toMatchObject([{ path }]);
});

describe('any query string', () => {
  const pick = (...values) => fc.constantFrom(...values);
  const fields = pick(...Object.keys(FILTERS), 'note', '__proto__', 'sort', 'limit', 'select', 'author');
  const suffixes = pick('gt', 'lte', 'not', 'oneOf', 'noneOf', 'startsWith', 'containsText', '$ne', '', 'a][b');
  const names = fc.oneof(
    fields,
    fields,
    fc.tuple(fields, suffixes).map(([a, b]) => `${a}[${b}]`),
  );
  const texts = fc.oneof(
    pick('1', '7', 'true', '2001-01-01', '-n,at', 'note', '(', '\\', ''),
    fc.string({ unit: 'binary' }),
  );
  const queries = fc.oneof(
    { weight: 9, arbitrary: fc.array(fc.tuple(names, texts), { maxLength: 3 }).map((all) => new URLSearchParams(all)) },
    { weight: 1, arbitrary: fc.string({ unit: pick(...'n[]=&%5Bgt1.,-', 'name', '\ud800') }) },
  );
  const attempt = (query) => {
    try {
      return parse(query);
    } catch {
      return void refused(query);
    }
  };

  test('is refused, or gives only what is declared', () => {
    fc.assert(
      fc.property(queries, (query) => {
        const { where, orderBy = {}, limit, ...rest } = attempt(query) ?? parse('');
        expect([rest, limit >= 1 && limit <= 50]).toEqual([{}, true]);
        expect(['n', 'at']).toEqual(expect.arrayContaining(Object.keys(orderBy)));
        for (const [field, condition] of where.operands.flatMap(Object.entries)) {
          const { type = FILTERS[field], operators } = FILTERS[field];
          if (operators && condition.name) expect(operators).toContain(condition.name);
          for (const value of condition.operands?.flat() ?? [condition]) {
            expect(value instanceof Date && value.getTime() > -Infinity ? 'date' : typeof value).toBe(type);
          }
        }
      }),
      { seed: 1, numRuns: 4000 },
    );
  });

  onEachDatabase((backend) => {
    test('that is accepted can be run', async () => {
      const { repo } = await backend.seeded(numbered(3));
      const accepted = fc.sample(queries, { seed: 2, numRuns: 1500 }).map(attempt);
      const filtered = accepted.filter((query) => query?.where.operands.length > 0);
      expect(filtered.length).toBeGreaterThan(40);
      await Promise.all(filtered.map((query) => repo.page(query)));
    });

    test('can be joined to conditions that may not be set', async () => {
      const { repo } = await backend.seeded(numbered(4, (n) => ({ group: n < 2 ? 'mine' : 'theirs' })));
      const where = (query, group) => and(parse(query).where, { group: ifSet(group) });
      const count = (query, group) => repo.count({ where: where(query, group) });
      expect([await count(''), await count('n[gte]=1'), await count('n[gte]=1', 'mine')]).toEqual([4, 3, 1]);
      expect((await failure(repo.deleteMany({ where: where('') }))).code).toBe('invalid');
    });

    test("is refused, and not dropped, when it is spread into the server's filter", async () => {
      const { repo } = await backend.seeded(numbered(2));
      expect((await failure(repo.find({ where: { ...parse('n=1').where, group: 'mine' } }))).code).toBe('invalid');
    });

    test("cannot widen the server's own filter, or empty a collection", async () => {
      const { repo } = await backend.seeded(numbered(4, (n) => ({ group: n < 2 ? 'mine' : 'theirs' })));
      const mine = (query) => repo.find({ ...parse(query), where: and(parse(query).where, { group: 'mine' }) });
      expect([ids(await mine('')), ids(await mine('group=theirs'))]).toEqual([['r0000', 'r0001'], []]);
      expect((await failure(repo.deleteMany({ where: parse('').where }))).code).toBe('invalid');
    });
  });
});
