import { AsyncLocalStorage } from 'node:async_hooks';
import { deepStrictEqual } from 'node:assert';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { between, countOf, listed, many, one } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, follow, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { closing } from '../support/servers.js';

const frozen = (repo, query, options) => closing(repo.live(query, { ...options, frozen: true }));
const caller = new AsyncLocalStorage();

/** The ids of the records in `result` that are not the very objects that `before` has. */
const renewed = (before, result) => ids(result.filter((record) => !before.includes(record)));

function isDeeplyFrozen(value) {
  return (
    typeof value !== 'object' ||
    value === null ||
    (Object.isFrozen(value) && Object.values(value).every(isDeeplyFrozen))
  );
}

/** Reads on until a result equals what is expected. */
async function reach(live, expected) {
  for (;;) {
    const result = await next(live);
    if (JSON.stringify(result) === JSON.stringify(expected)) return result;
  }
}

onEachDatabase((backend) => {
  const full = (n) => ({ at: new Date(n), tags: ['x'], author: { name: 'Ada' }, lines: [{ sku: 'a' }] });

  test('a result equals that of find, and nothing in it can be changed', async () => {
    const { repo } = await backend.seeded(numbered(2, full));
    const result = await next(frozen(repo));
    expect(isDeeplyFrozen(result)).toBe(true);
    expect(() => result.pop()).toThrow(TypeError);
    expect(() => (result[0].lines[0].sku = 'b')).toThrow(TypeError);
    for (const setter of ['setTime', 'setHours', 'setUTCFullYear'])
      expect(() => result[0].at[setter](5)).toThrow('Copy it with new Date(date)');
    deepStrictEqual(result, await repo.find());
    const copy = structuredClone(result);
    expect(copy[0].at.setTime(5)).toBe(5);
  });

  test('a frozen record can be written back, and its values serve in a filter', async () => {
    const { repo } = await backend.seeded(numbered(1, full));
    const [{ id, ...fields }] = await next(frozen(repo));
    const [record] = await next(frozen(repo));
    await repo.set(id, record);
    await repo.create({ id: 'copy', ...fields });
    await repo.update('copy', { lines: record.lines, at: record.at });
    expect(await repo.find({ where: { at: record.at } })).toEqual([{ ...record, id: 'copy' }, record]);
  });

  test('consumers share each result, and only a record that changes is new', async () => {
    const { repo, other } = await backend.seeded(numbered(40, full));
    const query = { orderBy: { n: 'asc' }, limit: 30 };
    const [first, second] = [frozen(repo, query), frozen(repo, query)];
    let [result] = await Promise.all([next(first), next(second)]);
    const steps = [
      [() => other.update(idOf(3), { note: 'edited' }), [idOf(3)]],
      [() => other.update(idOf(0), { n: 25.5 }), [idOf(0)]],
      [() => other.update(idOf(29), { n: -1 }), [idOf(29)]],
      [() => other.delete(idOf(7)), [idOf(30)]],
      [() => other.create({ id: 'new', n: 2.5 }), ['new']],
    ];
    for (const [write, expected] of steps) {
      await write();
      const before = result;
      result = await next(first);
      expect(renewed(before, result)).toEqual(expected);
      expect(await next(second)).toBe(result);
      expect(result).toEqual(await repo.find(query));
    }
    expect(await next(frozen(repo, query))).toBe(result);
  });

  test('a consumer that falls behind keeps its records, and shares again', async () => {
    const { repo, other } = await backend.seeded(numbered(50));
    const [quick, slow] = [frozen(repo), frozen(repo)];
    const [, start] = await Promise.all([next(quick), next(slow)]);
    const writes = [
      () => other.update(idOf(0), { n: -1 }),
      () => other.update(idOf(0), { n: 0 }),
      () => other.deleteMany({ where: { n: between(5, 30) } }),
    ];
    let latest;
    for (const write of writes) {
      await write();
      latest = await reach(quick, await repo.find());
    }
    const late = await next(slow);
    expect([late, renewed(start, late)]).toEqual([latest, []]);
    await other.update(idOf(49), { n: -1 });
    expect((await next(slow)).at(-1)).toBe((await next(quick)).at(-1));
  });

  test('consumers of copies on the same query can change theirs, and harm nobody', async () => {
    const { repo, other } = await backend.seeded(numbered(2, full));
    const [shared, copied] = [frozen(repo), closing(repo.live({}, { frozen: false }))];
    const [before, copies] = await Promise.all([next(shared), next(copied)]);
    copies[0].at.setTime(9);
    copies[0].tags.push('y');
    await other.update(idOf(1), { n: 5 });
    const [after, later] = await Promise.all([next(shared), next(copied)]);
    expect(after[0]).toBe(before[0]);
    expect([after, later]).toEqual([await repo.find(), await repo.find()]);
    expect(Object.isFrozen(later[0])).toBe(false);
  });

  const whole = z.object({ n: z.number(), m: z.number().optional(), note: z.string().optional() });
  test.for([
    ['select', { select: ['n'] }, {}],
    ['omit', { omit: ['note'] }, {}],
    ['hidden', {}, { hidden: ['note'] }],
    ['select under a schema', { select: ['n'] }, { schema: whole }],
    ['omit under an asynchronous schema', { omit: ['note'] }, { schema: whole.refine(async () => true) }],
  ])('a change to a field that %s leaves out renews nothing', async ([, query, options]) => {
    const { repo, other } = await backend.seeded(
      numbered(3, () => ({ note: 'old' })),
      options,
    );
    const [first, between, second] = [frozen(repo, query), frozen(repo, { select: ['m'] }), frozen(repo, query)];
    const [before, others] = [await next(first), await next(between)];
    expect(others).toEqual(await repo.find({ select: ['m'] }));
    expect(await next(second)).toBe(before);
    await other.update(idOf(0), { note: 'new' });
    await other.update(idOf(1), { n: 7 });
    const after = await next(first);
    expect([after, renewed(before, after)]).toEqual([await repo.find(query), [idOf(1)]]);
    expect(renewed(after, await next(second))).toEqual([]);
  });

  test('included records are frozen and shared, and a change renews only it and its parent', async () => {
    const { repo: items, other } = await backend.seeded(
      numbered(4, (n) => ({ ...full(n), ownerId: n < 2 ? 'a' : 'b' })),
    );
    const { repo } = await backend.seeded([
      { id: 'a', at: new Date(1), ownerId: idOf(3), memberIds: [idOf(3), idOf(2)] },
      { id: 'b', at: new Date(2), ownerId: 'nobody' },
    ]);
    const query = () => ({
      select: ['at'],
      include: {
        owned: many(items, 'ownerId', { include: { owner: one(repo, 'ownerId', { select: ['at'] }) } }),
        total: countOf(items, 'ownerId'),
        boss: one(items, 'ownerId'),
        members: listed(items, 'memberIds', { omit: ['tags'] }),
      },
    });
    const [first, second] = [frozen(repo, query()), frozen(repo, query())];
    const [before, same] = await Promise.all([next(first), next(second)]);
    expect([isDeeplyFrozen(before), renewed(before, same)]).toEqual([true, []]);
    deepStrictEqual(before, await repo.find(query()));

    await other.update(idOf(0), { note: 'edited' });
    const after = await next(first);
    expect([after, isDeeplyFrozen(after)]).toEqual([await repo.find(query()), true]);
    expect([renewed(before, after), renewed(before[0].owned, after[0].owned)]).toEqual([['a'], [idOf(0)]]);
    expect(after[0].boss).toBe(before[0].boss);
    expect(renewed(after, await next(second))).toEqual([]);
  });

  test('after an outage, only what changed meanwhile is new', async () => {
    const { repo, other, proxy } = await backend.viaProxy(numbered(30, full));
    const statuses = [];
    const query = { orderBy: { n: 'asc' }, limit: 3 };
    const live = follow(frozen(repo, query, { onStatus: (status) => statuses.push(status) }));
    await live.until(await other.find(query));
    proxy.down();
    await expect.poll(() => statuses).toEqual(['live', 'reconnecting']);
    // More leave than a window has to spare, so it must be read again.
    await other.deleteMany({ where: { n: between(2, 25) } });
    proxy.restore();
    await live.until(await other.find(query));
    expect(renewed(live.values[0], live.last())).toEqual([idOf(26)]);
  });

  test('records stay the same objects while an unreadable one makes the window wider', async () => {
    const schema = z.object({ n: z.number().nonnegative() });
    const { repo, other } = await backend.seeded(numbered(5), { schema, onUnreadable() {} });
    const live = frozen(repo, { limit: 3 });
    const before = await next(live);
    await other.update(idOf(1), { n: -1 });
    const after = await next(live);
    expect([ids(after), renewed(before, after)]).toEqual([[0, 2, 3].map(idOf), [idOf(3)]]);
  });

  test('a schema that shows each caller something else never shows it to another', async () => {
    const schema = z.object({ n: z.number(), note: z.string().transform((note) => (caller.getStore() ? note : '')) });
    const { repo, other } = await backend.seeded(
      [
        { id: 'a', n: 0, note: '' },
        { id: 'b', n: 0, note: '' },
      ],
      { schema },
    );
    const lives = [true, false].map((isAdmin) => caller.run(isAdmin, () => frozen(repo)));
    const notes = async () => (await Promise.all(lives.map(next))).map(([{ note }]) => note);
    expect(await notes()).toEqual(['', '']);
    for (const n of [1, 2]) {
      await other.update('a', { n, note: 'secret' });
      expect(await notes()).toEqual(['secret', '']);
    }
  });

  test('what a schema makes is protected too, and its own default stays as it is', async () => {
    class Point {
      xs = [1];
    }
    const fallback = { list: [] };
    const made = () => ({ map: new Map([['k', { bytes: Buffer.from('a') }]]), set: new Set([1]), point: new Point() });
    const schema = z.object({}).transform(() => ({ ...made(), patterns: [/a/g], fallback }));
    const { repo } = await backend.seeded(numbered(1), { schema });
    const [record] = await next(frozen(repo));
    record.map.get('k').bytes.fill(0);
    record.map.clear();
    record.set.add(2);
    expect(record.patterns[0].test('a')).toBe(true);
    expect(() => record.point.xs.push(2)).toThrow(TypeError);
    deepStrictEqual(record, { id: idOf(0), ...made(), patterns: [/a/g], fallback });
    expect(Object.isFrozen(fallback.list)).toBe(false);
  });

  test('a value that nothing could protect is refused by name, and so is a bad option', async () => {
    const schema = z.object({ n: z.number() }).transform(({ n }) => ({ n, sites: [new URL('http://localhost')] }));
    const { repo } = await backend.seeded(numbered(1), { schema });
    expect(await failure(frozen(repo).next())).toMatchObject({
      code: 'unsupported',
      message: expect.stringContaining('"sites" holds an instance of URL, which cannot be frozen'),
    });
    expect(await next(frozen(repo, { select: ['n'] }))).toEqual([{ id: idOf(0), n: 0 }]);
    expect(await failure(repo.live({}, { frozen: 1 }).next())).toMatchObject({
      code: 'invalid',
      message: expect.stringContaining('"frozen" must be true or false'),
    });
  });

  test('whatever is written and whoever reads when, each result is right and keeps what it can', async () => {
    const { repo, other } = await backend.seeded(numbered(60));
    const query = { orderBy: { n: 'asc' }, offset: 2, limit: 45 };
    const pace = follow(repo.live(query));
    const consumers = range(3).map(() => ({ live: frozen(repo, query), held: [] }));
    const write = fc.tuple(fc.nat(59), fc.option(fc.nat(59)));
    const round = fc.tuple(fc.array(write, { maxLength: 25, size: 'max' }), fc.subarray(consumers));
    for (const [writes, readers] of fc.sample(round, { numRuns: 15, seed: 1 })) {
      await Promise.all(writes.map(([at, n]) => (n === null ? other.delete(idOf(at)) : other.set(idOf(at), { n }))));
      const expected = await other.find(query);
      await pace.until(expected);
      for (const consumer of readers.filter(({ held }) => !isDeepStrictEqual(held, expected))) {
        const { held } = consumer;
        consumer.held = await next(consumer.live);
        const changed = expected.filter((record) => !held.some((old) => isDeepStrictEqual(old, record)));
        expect([consumer.held, renewed(held, consumer.held)]).toEqual([expected, ids(changed)]);
      }
    }
  });

  if (backend.name !== 'mongodb') return;

  test('bytes and BSON values of a shared record cannot be changed', async () => {
    const { DBRef, ObjectId, Timestamp } = mongoose.mongo;
    const model = backend.server.model({ bytes: Buffer, price: 'Decimal128', owner: 'ObjectId', any: {} });
    const any = { time: new Timestamp({ t: 1, i: 2 }), ref: new DBRef('things', new ObjectId()), pattern: /a/i };
    const price = mongoose.Types.Decimal128.fromString('1.50');
    await model.collection.insertOne({ bytes: Buffer.from('abc'), price, owner: new ObjectId(), any });
    const repo = closing(new MongooseRepository(model));
    const query = { include: { twins: many(repo, 'owner') } };
    for (const [record] of [await next(frozen(repo)), await next(frozen(repo, query))]) {
      record.bytes.fill(0);
      expect(() => (record.any.time.low = 0)).toThrow(TypeError);
      expect(() => (record.any.ref.collection = 'others')).toThrow(TypeError);
      expect(record.any.ref.oid.toHexString()).toBe(any.ref.oid.toHexString());
      const { twins, ...own } = record;
      deepStrictEqual([own], await repo.find());
    }
    deepStrictEqual(await next(closing(repo.live())), await repo.find());
  });

  test('an init hook that masks a field for some callers masks it for them alone', async () => {
    const schema = new mongoose.Schema({ n: Number, note: String });
    schema.post('init', (document) => void (caller.getStore() || (document.note = 'masked')));
    const model = backend.server.model(schema);
    const repo = closing(new MongooseRepository(model));
    await model.collection.insertOne({ n: 0, note: 'secret' });
    const lives = [true, false].map((isAdmin) => caller.run(isAdmin, () => frozen(repo)));
    for (const n of [1, 2]) {
      expect((await Promise.all(lives.map(next))).map(([{ note }]) => note)).toEqual(['secret', 'masked']);
      await model.updateMany({}, { n });
    }
  });
});
