import { batch, count, everything, increment, max, one, unset } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { collect, failure, follow, ids, next, readyWatch } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';

const hidden = ['note', 'author.city', 'lines.cost'];
const lines = [
  { sku: 'x', cost: 1 },
  { sku: 'y', cost: 2 },
];
const WHOLE = { id: 'a', name: 'Ada', note: 'secret', author: { name: 'Bo', city: 'Oslo' }, lines };
const SHOWN = { id: 'a', name: 'Ada', author: { name: 'Bo' }, lines: [{ sku: 'x' }, { sku: 'y' }] };

onEachDatabase((backend) => {
  const open = (options) => backend.seeded([WHOLE], { hidden, ...options });

  test('no read, live result or write gives a hidden field', async () => {
    const { repo, other } = await open();
    const results = [
      await repo.get('a'),
      ...(await repo.getMany(['a'])),
      ...(await repo.find({ where: { note: 'secret' } })),
      ...(await repo.page({ limit: 1 })).items,
      ...(await collect(repo.stream())),
      await repo.waitFor({}),
      (await other.get('a', { include: { self: one(repo, 'id') } })).self,
      await repo.update('a', { note: 'new' }),
      await repo.modify('a', (record) => (expect(record).toEqual(SHOWN), record)),
      await repo.set('a', WHOLE),
      await repo.take('a'),
      await repo.create(WHOLE),
    ];
    expect(results).toEqual(results.map(() => SHOWN));
    expect(await repo.get('a', { select: ['author'] })).toEqual({ id: 'a', author: { name: 'Bo' } });
    await follow(repo.live()).until([SHOWN]);
  });

  test('a change to a hidden field is no event', async () => {
    const { repo, other } = await open();
    const watch = await readyWatch(repo);
    await other.update('a', { note: 'new' });
    await other.create({ id: 'b', name: 'Bo', note: 'secret' });
    expect(await next(watch)).toEqual({ type: 'added', id: 'b', record: { id: 'b', name: 'Bo' } });
  });

  test('reveal gives the hidden fields that it names, to a one-shot read alone', async () => {
    const { repo } = await open();
    expect(await repo.get('a', { reveal: ['note'] })).toEqual({ ...SHOWN, note: 'secret' });
    expect(await repo.find({ reveal: hidden })).toEqual([WHOLE]);
    expect(await repo.findOne({ reveal: ['note'], select: ['note'] })).toEqual({ id: 'a', note: 'secret' });
    expect(await failure(repo.live({ reveal: ['note'] }).next())).toMatchObject({ code: 'invalid' });
  });

  test('nothing that would give a hidden value away is allowed', async () => {
    const { repo } = await open();
    const calls = [
      () => repo.find({ select: ['note'] }),
      () => repo.page({ orderBy: { note: 'asc' }, limit: 1, reveal: ['note'] }),
      () => repo.find({ orderBy: { 'lines.0.cost': 'asc' } }),
      () => repo.find({ include: { other: one(repo, 'note') } }),
      () => repo.aggregate({ groupBy: { city: 'author.city' }, compute: { n: count() } }),
      () => repo.liveAggregate({ compute: { last: max('note') } }).next(),
    ];
    for (const call of calls)
      expect(await failure(call())).toMatchObject({ code: 'invalid', message: expect.stringContaining('hidden') });
  });

  const edited = { name: 'Eve', author: { name: 'Cy' }, lines: [{ sku: 'y' }, { sku: 'z' }, { sku: 'x' }] };
  test.for(
    Object.entries({
      set: (repo) => repo.set('a', edited),
      modify: (repo) => repo.modify('a', () => edited),
      update: (repo) => repo.update('a', edited),
      merge: (repo) => repo.merge('a', edited),
      updateMany: (repo) => repo.updateMany({ where: everything() }, edited),
      'a set in a batch': (repo) => batch((b) => b.set(repo, 'a', edited)),
      'a merge in a batch': (repo) => batch((b) => b.merge(repo, 'a', edited)),
    }),
  )('%s keeps the hidden values that it leaves out, with or without a schema', async ([, write]) => {
    const schema = z.object({
      name: z.string(),
      note: z.string().default('none'),
      author: z.object({ name: z.string(), city: z.string() }),
      lines: z.array(z.object({ sku: z.string(), cost: z.number().optional() })),
    });
    for (const options of [{}, { schema }]) {
      const { repo, other } = await open(options);
      await write(repo);
      expect(await other.get('a')).toEqual({
        ...WHOLE,
        name: 'Eve',
        author: { name: 'Cy', city: 'Oslo' },
        lines: [lines[1], { sku: 'z' }, lines[0]],
      });
    }
  });

  const PADDED = { author: { name: ' Cy ' } };
  test.for([
    ['set', (repo, id) => repo.set(id, PADDED)],
    ['merge', (repo, id) => repo.merge(id, PADDED)],
    ['update', (repo, id) => repo.update(id, PADDED)],
    ['a set in a batch', (repo, id) => batch((b) => b.set(repo, id, PADDED))],
    ['a merge in a batch', (repo, id) => batch((b) => b.merge(repo, id, PADDED))],
  ])('%s stores what the schema makes of a value that has a hidden part', async ([, write]) => {
    const schema = z.object({ author: z.object({ name: z.string().trim(), city: z.string().default('nowhere') }) });
    const records = [
      { id: 'a', author: { name: 'Bo', city: 'Oslo' } },
      { id: 'b', author: { name: 'Bo' } },
    ];
    const { repo, other } = await backend.seeded(records, { schema, hidden: ['author.city'] });
    for (const { id } of records) await write(repo, id);
    expect(await other.find()).toEqual([
      { id: 'a', author: { name: 'Cy', city: 'Oslo' } },
      { id: 'b', author: { name: 'Cy', city: 'nowhere' } },
    ]);
  });

  test('a set removes the visible fields that it leaves out, and makes a record that is missing', async () => {
    const { repo, other } = await open();
    await repo.set('a', { n: 1, author: { name: 'Cy' } });
    await repo.set('b', { n: 2 });
    await batch((b) => [b.set(repo, 'a', { m: 3 }), b.set(repo, 'c', { n: 4 })]);
    expect(await other.find()).toEqual([
      { id: 'a', m: 3, note: 'secret' },
      { id: 'b', n: 2 },
      { id: 'c', n: 4 },
    ]);
  });

  test('a set never puts an old hidden value back over a rival write', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 0 }], { hidden: ['n'] });
    const turns = async (write) => {
      for (let turn = 0; turn < 20; turn++) await write(turn);
    };
    await Promise.all([turns((m) => repo.set('a', { m })), turns(() => other.update('a', { n: increment() }))]);
    expect(await other.get('a')).toEqual({ id: 'a', m: 19, n: 20 });
  });

  test('a hidden field can be written and removed by name', async () => {
    const { repo, other } = await open();
    await repo.update('a', { note: unset(), 'author.city': 'Rome', 'lines.0.cost': increment(4) });
    expect(await other.get('a')).toEqual({
      ...SHOWN,
      author: { name: 'Bo', city: 'Rome' },
      lines: [{ sku: 'x', cost: 5 }, lines[1]],
    });
    expect(ids(await repo.find({ where: { note: null } }))).toEqual(['a']);
  });

  test('a field is hidden in each value of a map, and in each element of a list that reads as an object', async () => {
    const [warnings, pushKey] = [collectWarnings(), '-NxAbCdEfGhIjKlMnOpQ'];
    const key = { name: 'k', code: 1 };
    const record = { id: 'a', any: { left: key }, other: { [pushKey]: key } };
    const { repo, other } = await backend.seeded([record], { hidden: ['any.*.code', 'other.code'] });
    const shown = { id: 'a', any: { left: { name: 'k' } }, other: { [pushKey]: { name: 'k' } } };
    expect([await repo.get('a'), await repo.set('a', shown)]).toEqual([shown, shown]);
    await repo.update('a', { 'any.left': { name: 'k' } });
    expect([await other.get('a'), warnings]).toEqual([record, []]);
    for (const path of ['any.left.code', `other.${pushKey}.code`])
      expect(await failure(repo.find({ orderBy: { [path]: 'asc' } }))).toMatchObject({ code: 'invalid' });

    await (await backend.seeded([record], { hidden: ['any.code'] })).repo.get('a');
    await expect.poll(() => warnings).toMatchObject([{ message: expect.stringContaining("'any.*.code'") }]);
  });

  test('a batch refuses to both keep and change a hidden value', async () => {
    const { repo, other } = await open();
    const set = (b) => b.set(repo, 'a', { ...SHOWN, name: 'Eve' });
    const merge = (patch) => (b) => b.merge(repo, 'a', patch);
    const pairs = [
      [set, merge({ note: unset() })],
      [merge({ note: 'new' }), set],
      [(b) => b.delete(repo, 'a'), set],
      [merge({ author: { name: 'Cy' } }), merge({ 'author.city': unset() })],
    ];
    for (const pair of pairs)
      expect(await failure(batch((b) => pair.map((write) => write(b))))).toMatchObject({ code: 'invalid' });
    await batch((b) => [merge({ n: 1 }), set, merge({ note: 'new' })].map((write) => write(b)));
    expect(await other.get('a')).toEqual({ ...WHOLE, name: 'Eve', note: 'new' });
  });

  test.for([['id'], ['lines.0.cost'], ['lines.*'], [7], 'note'])('hidden: %j is refused', async (names) => {
    expect(await failure(backend.seeded([], { hidden: names }))).toMatchObject({ code: 'invalid' });
  });
});
