import fc from 'fast-check';
import { and, between, contains, containsText, gt, gte, hasLength, ignoringCase } from 'liverepo';
import { lt, lte, not, oneOf, or, some, startsWith } from 'liverepo';

// What other programs may store, and a plain model of how it reads. It shares no code with the library.

export const OPTIONS = {
  idAlias: 'serial',
  fields: { on: 'isoDate', at: 'date', tags: 'list', items: 'list', 'items.*.parts': 'list' },
};
export const INDEXES = ['n', 'name', 'on', 'at', 'serial'];

const DAY = Date.UTC(2016, 11, 9);
const key = fc.constantFrom('0', '1', '2', '10', 'a', 'b', 'B', 'count', '-Kx1', '-Kx2');
const number = fc.integer({ min: 0, max: 3 });
const tag = fc.constantFrom('x', 'y', 'z');
const name = fc.constantFrom('ada', 'ADA', 'Adam', 'éva', 'Éva', 'bo', '');
const dayText = fc.constantFrom(
  ...['2016-12-09', '2016-12-09T00:00:00Z', '2016-12-09T00:00:00.000Z', '2016-12-08T19:00-05:00', '2016-12'],
  ...['2016-12-09T01:00:00+02:00', '2016-12-10T09:00:00+09:00', '2016-12-10', 'Fri, 09 Dec 2016 00:00:00 GMT'],
);
const day = fc.constantFrom(DAY - 3600_000, DAY, DAY + 86_400_000).map((time) => new Date(time));
const moment = fc.integer({ min: -2, max: 2 }).map((time) => new Date(time));
const priority = fc.constantFrom(null, 1, 7, 'p');

const someOf = (fields, requiredKeys = []) => fc.record(fields, { requiredKeys, noNullPrototype: true });
const withHoles = (element) => fc.array(fc.option(element, { freq: 3 }), { maxLength: 4 });
const pushed = (elements) => Object.fromEntries(elements.map((element, n) => [`-K${n}`, element]));
const listOf = (element) => fc.oneof(withHoles(element), withHoles(element).map(pushed));

const record = someOf(
  {
    kind: tag,
    id: number,
    n: fc.oneof(number, number, tag, fc.boolean(), fc.record({ '.value': number, '.priority': fc.constant(5) })),
    name,
    on: dayText,
    at: fc.constantFrom(-1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2),
    tags: listOf(tag),
    loose: withHoles(tag),
    items: listOf(someOf({ qty: number, parts: listOf(tag) }, ['qty'])),
    '.priority': priority,
  },
  ['kind'],
).map((value) => JSON.parse(JSON.stringify(value)));
const child = fc.oneof({ weight: 5, arbitrary: record }, fc.constantFrom(2, 0, 'title', true, false));

export const children = fc.uniqueArray(fc.tuple(key, child), { selector: ([id]) => id, minLength: 5, size: 'large' });

const element = fc.tuple(key, fc.constantFrom('tags', 'loose', 'items'), fc.constantFrom('0', '1', '-K0'));
/** A path below the collection, and what the SDK's `update` is to put there. */
export const write = fc.oneof(
  fc.tuple(key, child),
  fc.tuple(key, fc.constant(null)),
  element.map((path) => [path.join('/'), null]),
  fc.tuple(key, dayText).map(([id, text]) => [`${id}/on`, text]),
  fc.tuple(key, number).map(([id, n]) => [`${id}/n`, n]),
);

const present = (list) => Object.values(list ?? {}).filter((value) => value !== null);

function show(id, { id: serial, on, at, tags, loose, items, ...rest }) {
  const isWhole = Array.isArray(loose) && present(loose).length === loose.length;
  return {
    ...{ id, serial, ...rest, tags: present(tags), loose: isWhole || !loose ? loose : { ...loose } },
    on: on && new Date(on),
    at: at === undefined ? undefined : new Date(at),
    items: present(items).map((item) => ({ ...item, parts: present(item.parts) })),
  };
}

/** A condition, as liverepo takes it and as a function of a shown record. */
const condition = (field, operand, makers) =>
  fc.tuple(operand, fc.constantFrom(...Object.keys(makers))).map(([value, label]) => {
    const [test, passes] = makers[label](value);
    return {
      label: `${field} ${label} ${JSON.stringify(value)}`,
      where: { [field]: test },
      passes: (shown) => passes(field.split('.').reduce((parent, part) => parent?.[part], shown)),
    };
  });
const order = (value, operand) => (typeof value === typeof operand ? value - operand : NaN);
const ranges = {
  gt: (x) => [gt(x), (value) => order(value, x) > 0],
  gte: (x) => [gte(x), (value) => order(value, x) >= 0],
  lt: (x) => [lt(x), (value) => order(value, x) < 0],
  lte: (x) => [lte(x), (value) => order(value, x) <= 0],
  between: (x) => [between(x, x), (value) => order(value, x) === 0],
  absent: () => [null, (value) => value === undefined],
};
const comparisons = {
  ...ranges,
  is: (x) => [x, (value) => order(value, x) === 0],
  not: (x) => [not(x), (value) => order(value, x) !== 0],
  orAbsent: (x) => [oneOf([x, null]), (value) => value === undefined || order(value, x) === 0],
};
const lower = (text) => text?.toLowerCase();
const texts = {
  anyCase: (x) => [ignoringCase(x), (value) => lower(value) === lower(x)],
  anyCaseStart: (x) => [ignoringCase(startsWith(x)), (value) => lower(value)?.startsWith(lower(x))],
  holds: (x) => [containsText(x.slice(1)), (value) => value?.includes(x.slice(1))],
};
const arrays = {
  contains: (x) => [contains(x), (value) => present(value).includes(x)],
  lacks: (x) => [not(contains(x)), (value) => !present(value).includes(x)],
  some: (x) => [some(gt(x)), (value) => present(value).some((each) => each > x)],
  two: () => [hasLength(2), (value) => present(value).length === 2],
  empty: () => [hasLength(0), (value) => present(value).length === 0],
};
const leaf = fc.oneof(
  ...['n', 'serial', 'items.0.qty'].map((field) => condition(field, number, comparisons)),
  ...['tags', 'loose', 'items.0.parts'].map((field) => condition(field, tag, arrays)),
  condition('on', day, comparisons),
  condition('at', moment, ranges),
  condition('name', name, texts),
  condition('items', tag, {
    firstPart: (x) => [some({ 'parts.0': x }), (items) => items.some(({ parts }) => parts[0] === x)],
    anyPart: (x) => [some({ parts: contains(x) }), (items) => items.some(({ parts }) => parts.includes(x))],
  }),
);
const joined = fc.tuple(leaf, leaf, fc.boolean()).map(([a, b, both]) => ({
  label: `${a.label} ${both ? 'and' : 'or'} ${b.label}`,
  where: (both ? and : or)(a.where, b.where),
  passes: (shown) => (both ? a.passes(shown) && b.passes(shown) : a.passes(shown) || b.passes(shown)),
}));

export const query = fc.record({
  filter: fc.oneof(leaf, leaf, joined, fc.constant({ label: 'all', passes: () => true })),
  sortBy: fc.constantFrom('id', ...INDEXES),
  direction: fc.constantFrom('asc', 'desc'),
  limit: fc.constantFrom(1, 2, 3, undefined),
});

const compareText = (a, b) => (a < b ? -1 : Number(a > b));
const TYPES = ['undefined', 'boolean', 'number', 'string'];
const compareValues = (a, b) => TYPES.indexOf(typeof a) - TYPES.indexOf(typeof b) || compareText(a, b);
const asKey = (id) => (/^\d+$/.test(id) ? Number(id) : id);

/** Every match in order, given the value of the collection as the SDK reads it. Sorts go by what is stored. */
export function matchesIn(stored, { filter, sortBy, direction }) {
  const sortValue = ([, value]) => (sortBy === 'id' ? 0 : value[sortBy === 'serial' ? 'id' : sortBy]);
  const ascending = Object.entries(stored ?? {})
    .filter(([, value]) => typeof value === 'object' && value !== null)
    .sort((a, b) => compareValues(sortValue(a), sortValue(b)) || compareValues(asKey(a[0]), asKey(b[0])))
    .map(([id, value]) => show(id, value))
    .filter(filter.passes);
  return direction === 'asc' ? ascending : ascending.reverse();
}
