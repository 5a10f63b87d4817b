import { and, contains, lt } from 'liverepo';
import { queryParser } from 'liverepo/http';
import { expect, test } from 'vitest';

const parse = queryParser({ filters: { name: 'string', tags: 'string[]', sizes: 'number[]' } });
const refusalOf = (path) => expect.objectContaining({ code: 'invalid', issues: [expect.objectContaining({ path })] });

test('reads contains, with a condition for each value', () => {
  expect(parse('tags[contains]=a,b&tags[contains]=7&sizes[contains]=7').where).toStrictEqual(
    and({ tags: contains('a,b') }, { tags: contains('7') }, { sizes: contains(7) }),
  );
  expect(() => parse('tags[contains]=a&'.repeat(21))).toThrow('20 conditions');
  expect(() => parse('tags=a')).toThrow('tags[contains]');
});

test('reads before, which may be as long as after', () => {
  expect(parse('before=abc')).toStrictEqual({ where: and(), limit: 20, before: 'abc' });
  expect(parse(`before=${'a'.repeat(65_536)}`).before).toHaveLength(65_536);
  expect(() => parse(`before=${'a'.repeat(65_537)}`)).toThrow('longer');
});

test.each([
  ...['tags=a', 'tags=a&tags=b', 'tags[oneOf]=a', 'tags[contains]=%00', 'sizes[contains]=a', 'name[contains]=a'],
  ...['before=', 'before=a&before=b', 'before=a&after=b', 'previous=true'],
])('refuses %s', (query) => {
  expect(() => parse(query)).toThrow(refusalOf(query.split('=')[0]));
});

test('a filter that is called before keeps its parameter', () => {
  const own = queryParser({ filters: { before: 'number' } });
  expect(own('before=1&before[lt]=2&after=a')).toStrictEqual({
    where: and({ before: 1 }, { before: lt(2) }),
    limit: 20,
    after: 'a',
  });
  expect(() => own(`before=${'1'.repeat(9000)}`)).toThrow('longer');
});

test.each([[[]], [['oneOf']]])('refuses the operators %j for an array at once', (operators) => {
  expect(() => queryParser({ filters: { tags: { type: 'string[]', operators } } })).toThrow(
    refusalOf('filters.tags.operators'),
  );
});
