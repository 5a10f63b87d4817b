import fc from 'fast-check';
import * as liverepo from 'liverepo';
import { expect } from 'vitest';

// A plain model of what queries and writes mean. It shares no code with the library.

const TEXTS = ['', 'a', 'ab', 'B', 'é', '\uffee', '😀', 'a😀', '10'];
export const IDS = ['1', '2', '10', '-3', '007', 'a', 'ab', 'B', 'é', '😀', '\uffee', 'x y'];

const text = fc.constantFrom(...TEXTS);
const number = fc.constantFrom(-1.5, 0, 1, 2, 3, 1e10);
const date = fc.constantFrom(0, 1000, 2000).map((time) => new Date(time));
const scalar = fc.oneof(text, number, fc.boolean());
const id = fc.constantFrom(...IDS);
/** Half of these fields have an index on RTDB. */
const VALUES = {
  n: number,
  m: number,
  name: text,
  note: text,
  flag: fc.boolean(),
  at: date,
  any: scalar,
  other: scalar,
  'author.city': text,
};
const FIELDS = Object.keys(VALUES);
const orNull = (value) => fc.oneof({ weight: 5, arbitrary: value }, fc.constant(null));

export const record = fc
  .record(
    {
      ...Object.fromEntries(
        FIELDS.filter((field) => !field.includes('.')).map((field) => [field, orNull(VALUES[field])]),
      ),
      other: fc.oneof({ weight: 5, arbitrary: scalar }, fc.constant({ nested: 1 })),
      author: fc.record({ name: text, city: text }, { requiredKeys: ['name'], noNullPrototype: true }),
      tags: fc.array(text, { minLength: 1, maxLength: 3 }),
      lines: fc.array(fc.record({ sku: text, count: number }, { noNullPrototype: true }), {
        minLength: 1,
        maxLength: 2,
      }),
      ownerId: id,
      memberIds: fc.uniqueArray(id, { minLength: 1, maxLength: 3 }),
    },
    { requiredKeys: [], noNullPrototype: true },
  )
  .map((fields) => ({ ...fields, group: 'g' }));

function testOf(field, value) {
  const values = field === 'id' ? value : orNull(value);
  return fc
    .oneof(
      fc.tuple(fc.constantFrom('eq', 'eq', 'not'), values),
      fc.tuple(fc.constantFrom('gt', 'gte', 'lt', 'lte'), value),
      fc.tuple(fc.constant('between'), value, value).filter(([, low, high]) => typeof low === typeof high),
      fc.tuple(fc.constantFrom('oneOf', 'noneOf'), fc.array(values, { maxLength: 4 })),
      ...([text, scalar, id].includes(value) ? [fc.tuple(fc.constant('startsWith'), text)] : []),
    )
    .map(([operator, ...operands]) => ({ field, operator, operands }));
}

const searched = fc.constantFrom('a', 'A', 'b', 'AB', 'É', '😀', '.', '');
const textCondition = fc
  .oneof(
    fc.tuple(fc.constantFrom('eq', 'startsWith', 'containsText'), searched),
    fc.tuple(fc.constant('oneOf'), fc.array(searched, { maxLength: 3 })),
  )
  .map(([operator, operand]) => ({ operator, operands: [operand] }));

const leaf = fc.oneof(
  ...Object.entries({ ...VALUES, id }).map(([field, value]) => testOf(field, value)),
  text.map((element) => ({ field: 'tags', operator: 'contains', operands: [element] })),
  fc
    .tuple(fc.constantFrom('name', 'note', 'any'), textCondition, fc.boolean())
    .map(([field, inner, ignoresCase]) =>
      ignoresCase ? { field, operator: 'ignoringCase', inner } : { field, ...inner },
    ),
  fc
    .oneof(testOf('', text), testOf('', text), textCondition)
    .map((inner) => ({ field: 'tags', operator: 'some', inner })),
  testOf('', fc.nat(3))
    .filter(({ operands }) => !operands.flat().includes(null))
    .map((inner) => ({ field: 'tags', operator: 'hasLength', inner })),
  fc.oneof(testOf('sku', text), testOf('count', number)).map((inner) => ({ field: 'lines', operator: 'some', inner })),
  fc.option(number, { nil: undefined, freq: 2 }).map((value) => ({ field: 'n', operator: 'ifSet', operands: [value] })),
);
const joined = (part) =>
  fc.record({ join: fc.constantFrom('and', 'or'), parts: fc.array(part, { minLength: 2, maxLength: 3 }) });

export const query = fc.record(
  {
    filter: fc.oneof(leaf, leaf, joined(leaf), joined(fc.oneof(leaf, joined(leaf)))),
    sort: fc.uniqueArray(fc.tuple(fc.constantFrom(...FIELDS, 'id'), fc.constantFrom('asc', 'desc')), {
      maxLength: 3,
      selector: ([field]) => field,
    }),
    limit: fc.integer({ min: 1, max: 5 }),
    offset: fc.integer({ min: 0, max: 3 }),
  },
  { requiredKeys: [] },
);

const change = fc.oneof(
  ...FIELDS.map((field) => fc.tuple(fc.constant(field), fc.option(VALUES[field], { nil: 'unset' }))),
  fc.tuple(fc.constantFrom('n', 'm'), fc.constant('increment')),
  fc.tuple(fc.constant('ownerId'), id),
);
const listChange = fc.tuple(
  fc.constantFrom('append', 'appendUnique', 'without'),
  fc.array(text, { minLength: 1, maxLength: 2 }),
);
export const write = fc.oneof(
  fc.record({ kind: fc.constant('set'), id, record }),
  fc.record({ kind: fc.constantFrom('update', 'modify'), id, change }),
  fc.record({ kind: fc.constantFrom('update', 'merge'), id, change }),
  fc.record({ kind: fc.constant('delete'), id }),
  fc.record({ kind: fc.constant('list'), id, change: listChange }),
  fc.record({ kind: fc.constantFrom('updateIf', 'deleteIf', 'takeIf', 'mergeAlone'), id, change, flag: fc.boolean() }),
);
export const records = fc.uniqueArray(fc.tuple(id, record), { selector: ([key]) => key, minLength: 4, size: 'large' });

function toWhere(filter) {
  return filter.join ? liverepo[filter.join](...filter.parts.map(toWhere)) : { [filter.field]: toCondition(filter) };
}

function toCondition({ operator, operands, inner }) {
  if (inner) return liverepo[operator](inner.field ? toWhere(inner) : toCondition(inner));
  return operator === 'eq' ? operands[0] : liverepo[operator](...operands);
}

export function toQuery({ filter, sort = [], ...bounds }) {
  return { where: filter && toWhere(filter), orderBy: Object.fromEntries(sort), ...bounds };
}

function changed(old, [field, value]) {
  const next = structuredClone(old);
  const [parent, key] = field === 'author.city' ? [(next.author ??= {}), 'city'] : [next, field];
  if (value === 'unset') delete parent[key];
  else parent[key] = value === 'increment' ? (parent[key] ?? 0) + 1 : value;
  return next;
}

/** Makes a write through a repository, and in the model's map of records. */
export async function perform(repo, stored, { kind, id, record, change, flag }) {
  if (kind === 'set') {
    stored.set(id, { id, ...record });
    return repo.set(id, record);
  }
  if (kind === 'delete') {
    stored.delete(id);
    return repo.delete(id);
  }
  if (!stored.has(id)) return;
  if (kind === 'list') return changeTags(repo, stored.get(id), change);
  if (kind.endsWith('If')) {
    const [options, matches] = [{ where: { flag } }, stored.get(id).flag === flag];
    if (kind === 'updateIf') {
      const outcome = await repo.update(id, { m: liverepo.increment(1) }, options).then(
        () => 'done',
        ({ code }) => code,
      );
      expect(outcome).toBe(matches ? 'done' : 'not-found');
      if (matches) stored.set(id, changed(stored.get(id), ['m', 'increment']));
      return;
    }
    if (kind === 'deleteIf') await repo.delete(id, options);
    else expect(withoutNulls(await repo.take(id, options))).toEqual(matches ? withoutNulls(stored.get(id)) : null);
    if (matches) stored.delete(id);
    return;
  }
  const [field, value] = change;
  const patch = {
    [field]: value === 'unset' ? liverepo.unset() : value === 'increment' ? liverepo.increment(1) : value,
  };
  // The function would return an object with no values, which RTDB refuses by design.
  const mayMakeEmpty = field === 'author.city' && (value === 'unset' || value === null);
  if (kind === 'modify' && !mayMakeEmpty) await repo.modify(id, (old) => changed(old, change));
  else if (kind === 'merge') await liverepo.batch((b) => b.merge(repo, id, patch));
  else if (kind === 'mergeAlone') await repo.merge(id, patch);
  else await repo.update(id, patch);
  stored.set(id, changed(stored.get(id), change));
}

async function changeTags(repo, record, [operator, values]) {
  const old = record.tags ?? [];
  const tags = {
    append: [...old, ...values],
    appendUnique: [...old, ...new Set(values.filter((value) => !old.includes(value)))],
    without: old.filter((tag) => !values.includes(tag)),
  }[operator];
  // RTDB cannot store an empty array.
  if (tags.length === 0) return;
  await repo.update(record.id, { tags: liverepo[operator](...values) });
  record.tags = tags;
}

/** Leaves out what RTDB does not store: nulls, and objects with nothing in them. */
export function withoutNulls(value) {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (value?.constructor !== Object) return value;
  const entries = Object.entries(value).map(([key, child]) => [key, withoutNulls(child)]);
  return Object.fromEntries(entries.filter(([, child]) => child !== null && JSON.stringify(child) !== '{}'));
}

export function answer(
  stored,
  { filter, sort = [], offset = 0, limit = Infinity },
  { compareIds, compareText, typeOrder },
) {
  const valueOf = (item, field) => field.split('.').reduce((value, key) => value?.[key], item) ?? null;
  const typeOf = (value) => (value === null ? 'null' : value instanceof Date ? 'date' : typeof value);
  const rank = (value) => ['null', ...typeOrder, 'date'].indexOf(typeOf(value));
  function compare(field, a, b) {
    if (field === 'id') return compareIds(a, b);
    if (rank(a) !== rank(b) || typeOf(a) === 'object') return rank(a) - rank(b);
    return typeof a === 'string' ? compareText(a, b) : a - b;
  }
  function matches(item, { join, parts, field, operator, operands = [], inner }) {
    if (join) return parts[join === 'and' ? 'every' : 'some']((part) => matches(item, part));
    const [value, [first, second]] = [valueOf(item, field), operands];
    const order = (operand) => (typeOf(value) === typeOf(operand) ? compare(field, value, operand) : NaN);
    return {
      eq: () => order(first) === 0,
      not: () => order(first) !== 0,
      gt: () => order(first) > 0,
      gte: () => order(first) >= 0,
      lt: () => order(first) < 0,
      lte: () => order(first) <= 0,
      between: () => order(first) >= 0 && order(second) <= 0,
      oneOf: () => first.some((operand) => order(operand) === 0),
      noneOf: () => first.every((operand) => order(operand) !== 0),
      startsWith: () => typeof value === 'string' && value.startsWith(first),
      contains: () => value?.includes(first) ?? false,
      containsText: () => typeof value === 'string' && value.includes(first),
      ignoringCase: () => holds(lower(value), { ...inner, operands: lower(inner.operands) }),
      some: () => (value ?? []).some((element) => (inner.field ? matches(element, inner) : holds(element, inner))),
      hasLength: () => holds(value?.length ?? 0, inner),
      ifSet: () => first === undefined || order(first) === 0,
    }[operator]();
  }
  const holds = (value, condition) => matches({ value }, { ...condition, field: 'value' });
  const lower = (value) => (Array.isArray(value) ? value.map(lower) : (value?.toLowerCase?.() ?? value));
  const keys = [...sort, ['id', sort.at(-1)?.[1] ?? 'asc']];
  const inOrder = (a, b) =>
    keys
      .map(([field, way]) => compare(field, valueOf(a, field), valueOf(b, field)) * (way === 'asc' ? 1 : -1))
      .find(Boolean) ?? 0;
  return [...stored.values()]
    .filter((item) => !filter || matches(item, filter))
    .sort(inOrder)
    .slice(offset, offset + limit);
}

const measure = fc.oneof(
  fc.constant(['count']),
  fc.tuple(fc.constantFrom('sum', 'average'), fc.constantFrom('n', 'm', 'any', 'other')),
  fc.tuple(fc.constantFrom('min', 'max'), fc.constantFrom('n', 'name', 'at', 'any', 'other', 'id')),
);
export const aggregate = fc.record(
  {
    keys: fc.uniqueArray(fc.constantFrom(...FIELDS), { maxLength: 2 }),
    measures: fc.array(measure, { minLength: 1, maxLength: 3 }),
    filter: fc.oneof(leaf, joined(leaf)),
    direction: fc.constantFrom('asc', 'desc'),
    limit: fc.integer({ min: 1, max: 4 }),
  },
  { requiredKeys: ['keys', 'measures'] },
);

export function toAggregate({ keys, measures, filter, direction, limit }) {
  const compute = Object.fromEntries(measures.map(([kind, field], index) => [`m${index}`, liverepo[kind](field)]));
  const groupBy = Object.fromEntries(keys.map((field, index) => [`k${index}`, field]));
  const grouping = keys.length > 0 && { groupBy, orderBy: direction && { m0: direction }, limit };
  return { where: filter && toWhere(filter), compute, ...grouping };
}

/** The same on both databases, but for which records match. */
export function aggregated(stored, { keys, measures, filter, direction, limit }, backend) {
  function cell(item, field) {
    const value = field.split('.').reduce((parent, key) => parent?.[key], item) ?? null;
    return typeof value === 'object' && !(value instanceof Date) ? null : value;
  }
  const rank = (value) => (value === null ? -1 : ['number', 'string', 'boolean', 'object'].indexOf(typeof value));
  const compare = (a, b) =>
    rank(a) - rank(b) || (typeof a === 'string' ? Buffer.compare(Buffer.from(a), Buffer.from(b)) : a - b);
  function compute(items, [kind, field]) {
    if (kind === 'count') return items.length;
    const values = items.map((item) => cell(item, field));
    const numbers = values.filter((value) => typeof value === 'number');
    const total = numbers.reduce((sum, value) => sum + value, 0);
    const ordered = values.filter((value) => value !== null && typeof value !== 'boolean').sort(compare);
    const average = numbers.length > 0 ? total / numbers.length : null;
    return { sum: total, average, min: ordered[0] ?? null, max: ordered.at(-1) ?? null }[kind];
  }
  const groups = new Map(keys.length > 0 ? [] : [['[]', []]]);
  for (const item of answer(stored, { filter }, backend)) {
    const name = JSON.stringify(keys.map((field) => cell(item, field)));
    groups.set(name, [...(groups.get(name) ?? []), item]);
  }
  const rows = [...groups.values()].map((items) => ({
    ...Object.fromEntries(keys.map((field, index) => [`k${index}`, cell(items[0], field)])),
    ...Object.fromEntries(measures.map((each, index) => [`m${index}`, compute(items, each)])),
  }));
  if (keys.length === 0) return rows[0];
  const byMeasure = (a, b) => (direction ? compare(a.m0, b.m0) * (direction === 'asc' ? 1 : -1) : 0);
  const byKeys = (a, b) => keys.map((_, index) => compare(a[`k${index}`], b[`k${index}`])).find(Boolean) ?? 0;
  return rows.sort((a, b) => byMeasure(a, b) || byKeys(a, b)).slice(0, limit);
}

/** `LIVEREPO_SEED`, and `LIVEREPO_RUNS` as a multiplier, search further than the quick default. */
export function runs(numRuns: number) {
  return {
    seed: Number(process.env.LIVEREPO_SEED ?? 1),
    numRuns: Math.ceil(numRuns * Number(process.env.LIVEREPO_RUNS ?? 1)),
    endOnFailure: true,
  };
}
