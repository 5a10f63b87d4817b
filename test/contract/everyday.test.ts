import { runInNewContext } from 'node:vm';
import { append, appendUnique, batch, containsText, everything, gt, hasLength, ifSet, ignoringCase } from 'liverepo';
import { increment, not, one, oneOf, serverTime, some, startsWith, without } from 'liverepo';
import { from } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { brief, collect, failure, follow, ids, next, numbered, range } from '../support/consumers.js';
import { closing } from '../support/servers.js';

const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );

onEachDatabase((backend) => {
  test('twenty buyers on two connections buy exactly five items', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 5 }]);
    const buy = (n) => codeOf([repo, other][n % 2].update('a', { n: increment(-1) }, { where: { n: gt(0) } }));
    const outcomes = await Promise.all(range(20).map(buy));
    expect(outcomes.toSorted()).toEqual([...Array(5).fill('done'), ...Array(15).fill('not-found')]);
    expect(await repo.get('a')).toEqual({ id: 'a', n: 0 });
  });

  test('of racing callers, exactly one takes a record', async () => {
    const { repo, other } = await backend.seeded(numbered(10));
    for (const record of numbered(10)) {
      const taken = await Promise.all([repo, other, repo, other].map((each) => each.take(record.id)));
      expect(taken.filter(Boolean)).toEqual([record]);
    }
    expect([await repo.count(), await repo.take('')]).toEqual([0, null]);
  });

  test('take leaves a record that it could not hand over where it is', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: -1 }], { schema: z.object({ n: z.number().min(0) }) });
    expect(await failure(repo.take('a'))).toMatchObject({ code: 'invalid', storedId: 'a', written: undefined });
    expect(await other.count()).toBe(1);
    await repo.delete('a', { where: { n: -1 } });
    expect(await other.count()).toBe(0);
  });

  test('a record that does not match `where` is as if there were none', async () => {
    const { repo } = await backend.seeded([{ id: 'a', ownerId: 'ada', n: 1 }]);
    for (const where of [{ ownerId: 'bob' }, { ownerId: oneOf([]) }]) {
      expect(await codeOf(repo.update('a', { n: 2 }, { where }))).toBe('not-found');
      expect(await codeOf(repo.modify('a', () => expect.unreachable(), { where }))).toBe('not-found');
      expect(await repo.take('a', { where })).toBeNull();
      await repo.delete('a', { where });
    }
    const where = { ownerId: 'bob' };
    for (const write of [repo.set('a', { n: 2 }, { where }), repo.merge('a', { n: 2 }, { where })])
      expect(await codeOf(write)).toBe('invalid');
    expect(await repo.get('a')).toEqual({ id: 'a', ownerId: 'ada', n: 1 });
    await repo.delete('a', { where: { ownerId: 'ada' } });
    expect(await repo.count()).toBe(0);
  });

  test('merge needs no record, and gives nothing', async () => {
    const { repo } = await backend.seeded();
    expect(await repo.merge('a', { n: increment(2), 'author.city': 'Oslo' })).toBeUndefined();
    await repo.merge('a', { n: increment(2), tags: append('x') });
    expect(await repo.get('a')).toEqual({ id: 'a', n: 4, author: { city: 'Oslo' }, tags: ['x'] });
  });

  test('concurrent increments each get their own number, in order with the writes between them', async () => {
    const { repo, proxy } = await backend.viaProxy([{ id: 'a', n: 0, name: 'x' }]);
    await repo.get('a');
    proxy.slow(20);
    const aborter = new AbortController();
    const add = (options) =>
      repo.update('a', { n: increment(1) }, options).then(
        ({ n }) => n,
        () => 'aborted',
      );
    const [first, aborted, bad] = [
      range(300).map(() => add()),
      add({ signal: aborter.signal }),
      codeOf(repo.update('a', { name: increment(1) })),
    ];
    const [, second] = [repo.update('a', { n: 1000 }), range(200).map(() => add())];
    aborter.abort();
    expect(await Promise.all(first)).toEqual(range(300).map((n) => n + 1));
    expect([await aborted, await bad]).toEqual(['aborted', 'invalid']);
    expect(await Promise.all(second)).toEqual(range(200).map((n) => n + 1001));
  });

  test('array patches lose nothing to other writers', async () => {
    const { repo, other } = await backend.seeded([
      { id: 'a', tags: ['old', 'keep', 'old'] },
      { id: 'b', n: 1 },
    ]);
    await Promise.all([
      ...range(10).map((n) => [repo, other][n % 2].update('a', { tags: appendUnique(`t${n % 5}`) })),
      other.merge('a', { tags: without('old') }),
    ]);
    expect((await repo.get('a')).tags.toSorted()).toEqual(['keep', 't0', 't1', 't2', 't3', 't4']);
    expect(await repo.updateMany({ where: everything() }, { lines: append({ sku: 'x' }, { sku: 'x' }) })).toBe(2);
    expect(await repo.update('b', { tags: without('x') })).toEqual({
      id: 'b',
      n: 1,
      lines: [{ sku: 'x' }, { sku: 'x' }],
    });
    for (const patch of [{ n: append(1) }, { tags: without({ a: 1 }) }, { tags: appendUnique(['a']) }]) {
      expect(await codeOf(repo.update('b', patch))).toBe('invalid');
    }
  });

  test('an array patch in a batch is atomic, or refused by name', async () => {
    const { repo } = await backend.seeded([{ id: 'a', tags: ['x'] }]);
    const writing = batch((b) => ['y', 'z'].forEach((tag) => b.merge(repo, 'a', { tags: append(tag) })));
    if (backend.name === 'mongodb') await writing;
    else expect((await failure(writing)).message).toContain('append');
    expect((await repo.get('a')).tags).toEqual(backend.name === 'mongodb' ? ['x', 'y', 'z'] : ['x']);
  });

  test.for([[undefined], [z.object({ at: z.date(), n: z.number(), tags: z.array(z.string().trim()).optional() })]])(
    'serverTime stores a time, and the result holds it (schema %#)',
    async ([schema]) => {
      const { repo, other } = await backend.seeded([], { schema });
      const writes = [
        () => repo.create({ id: 'a', at: serverTime(), n: 1 }),
        () => repo.set('a', { at: serverTime(), n: 1 }),
        () => repo.update('a', { at: serverTime(), tags: append('x') }),
        () => repo.modify('a', (record) => ({ ...record, at: serverTime() })),
        () => repo.merge('a', { at: serverTime() }).then(() => repo.get('a')),
        () => batch((b) => b.merge(repo, 'a', { at: serverTime() })).then(() => repo.get('a')),
      ];
      for (const write of writes) {
        const [before, record, after] = [Date.now(), await write(), Date.now()];
        expect(record).toEqual(await other.get('a'));
        // The SDK corrects its clock by what it takes the server's to be.
        expect(Math.abs(record.at - (before + after) / 2)).toBeLessThan(5000);
        await other.update('a', { at: new Date(0) });
      }
    },
  );

  test('select and omit shape what a write gives', async () => {
    const { repo } = await backend.seeded();
    const data = { n: 1, author: { name: 'Ada', city: 'Oslo' } };
    expect(await repo.create({ id: 'a', ...data }, { select: [] })).toEqual({ id: 'a' });
    expect(await repo.set('a', data, { omit: ['author'] })).toEqual({ id: 'a', n: 1 });
    expect(await repo.update('a', { n: 2 }, { select: ['author.city'] })).toEqual({
      id: 'a',
      author: { city: 'Oslo' },
    });
    expect(await repo.modify('a', (record) => ({ ...record, n: 3 }), { select: ['n'] })).toEqual({ id: 'a', n: 3 });
    expect(await codeOf(repo.update('a', { n: 4 }, { select: 'n' }))).toBe('invalid');
    expect(await repo.take('a', { omit: ['author.name'] })).toEqual({ id: 'a', n: 3, author: { city: 'Oslo' } });
  });

  test('omit goes wherever select does, also on a field that is filtered, sorted or followed', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1, note: 'secret', ownerId: 'a' }]);
    const omit = ['note', 'n', 'ownerId'];
    const query = { where: { note: 'secret' }, orderBy: { n: 'asc' }, omit };
    const include = { owner: one(repo, 'ownerId', { omit }) };
    const expected = { id: 'a', owner: { id: 'a' } };
    expect(await repo.get('a', { omit, include })).toEqual(expected);
    expect(await repo.getMany(['a'], { omit, include })).toEqual([expected]);
    expect(await collect(repo.stream({ ...query, include }))).toEqual([expected]);
    expect((await repo.page({ ...query, include, limit: 1 })).items).toEqual([expected]);
    const live = follow(repo.live({ ...query, include }));
    await live.until([expected]);
    await other.update('a', { n: 2, m: 1 });
    await live.until([{ id: 'a', m: 1, owner: { id: 'a', m: 1 } }]);
    for (const bad of [{ omit: ['id'] }, { omit: ['n'], select: ['m'] }])
      expect(await codeOf(repo.find(bad))).toBe('invalid');
    expect(await codeOf(repo.live({ reveal: ['note'] }).next())).toMatch(/invalid|unsupported/);
  });

  test('every page has the total of all matches', async () => {
    const { repo } = await backend.seeded(numbered(6));
    const query = { where: { n: gt(0) }, limit: 3, offset: 1, total: true };
    const first = await repo.page(query);
    expect([first.total, (await repo.page({ ...query, after: first.next })).total]).toEqual([5, 5]);
    expect(await repo.page({ limit: 9 })).not.toHaveProperty('total');
  });

  test('text is never a pattern, and letter case folds beyond ASCII', async () => {
    const names = {
      dot: 'a.c',
      abc: 'abc',
      line: 'x\n',
      greek: 'ΟΔΟΣ',
      street: 'Straße',
      kelvin: '\u212a',
      deseret: '𐐀',
    };
    const { repo } = await backend.seeded(Object.entries(names).map(([id, name]) => ({ id, name })));
    const cases = [
      [containsText('.'), ['dot']],
      [containsText('B'), []],
      [ignoringCase(containsText('B')), ['abc']],
      [ignoringCase('X'), []],
      [ignoringCase('οδος'), ['greek']],
      [ignoringCase(startsWith('STRAẞ')), ['street']],
      [ignoringCase('STRASSE'), []],
      [ignoringCase(oneOf(['k', '𐐨', '[a-z]+'])), ['deseret', 'kelvin']],
    ];
    for (const [name, expected] of cases) {
      expect(ids(await repo.find({ where: { name } }))).toEqual(expected);
      expect(ids(await next(closing(repo.live({ where: { name } }))))).toEqual(expected);
    }
  });

  test('one element must pass all of the filter in some()', async () => {
    const lines = [
      { sku: 'x', count: 1 },
      { sku: 'y', count: 5 },
    ];
    const { repo } = await backend.seeded([
      { id: 'a', lines },
      { id: 'b', n: 1 },
    ]);
    const find = async (condition) => ids(await repo.find({ where: { lines: condition } }));
    expect(await find(some({ sku: 'x', count: gt(2) }))).toEqual([]);
    expect(await find(some({ sku: 'y', count: gt(2) }))).toEqual(['a']);
    expect([await find(not(some({ sku: 'x' }))), await find(hasLength(0))]).toEqual([['b'], ['b']]);
  });

  test('the new conditions refuse what they cannot mean, and an empty filter stays refused', async () => {
    const { repo } = await backend.seeded(numbered(2));
    const forged = JSON.parse(JSON.stringify(some(gt(0))));
    const bad = [
      { name: ignoringCase(gt('a')) },
      { name: containsText(/a/) },
      { name: containsText('a'.repeat(1001)) },
    ];
    for (const where of [
      ...bad,
      { tags: hasLength('2') },
      { tags: forged },
      { lines: some({ $gt: 1 }) },
      { id: some('a') },
    ]) {
      expect(await codeOf(repo.find({ where }))).toBe('invalid');
    }
    for (const n of [ifSet(undefined), not(ifSet(undefined, gt))]) {
      expect([await repo.count({ where: { n } }), await codeOf(repo.deleteMany({ where: { n } }))]).toEqual([
        2,
        'invalid',
      ]);
    }
  });

  test('with onUnreadable, lists leave a bad record out and report it, and a read by id still fails', async () => {
    const reported = [];
    const schema = z.object({ n: z.number(), name: z.string() });
    const records = numbered(4, (n) => (n > 1 ? { name: 'x' } : {}));
    const { repo, other } = await backend.seeded(records, { schema, onUnreadable: (error) => reported.push(error) });
    expect(ids(await collect(repo.stream()))).toEqual(['r0002', 'r0003']);
    expect(reported.map(({ code, storedId }) => [code, storedId])).toEqual([
      ['invalid', 'r0000'],
      ['invalid', 'r0001'],
    ]);
    expect(ids([await repo.findOne(), await repo.waitFor({}), ...(await repo.getMany(['r0000']))])).toEqual([
      'r0002',
      'r0002',
      null,
    ]);
    expect([await codeOf(repo.get('r0000')), await codeOf(repo.liveOne('r0000').next())]).toEqual([
      'invalid',
      'invalid',
    ]);

    const [top, watch] = [follow(repo.live({ limit: 1 })), follow(repo.watch())];
    await Promise.all([top.until(['r0002'], ids), watch.until({ type: 'ready' })]);
    await other.set('r0002', { n: 2 });
    await Promise.all([top.until(['r0003'], ids), watch.until({ type: 'removed', id: 'r0002' })]);
    await other.update('r0000', { name: 'mended' });
    await Promise.all([top.until(['r0000'], ids), watch.until('r0000', ({ id }) => id)]);
    expect(brief(watch.values)).toEqual(['added r0002', 'added r0003', 'ready', 'removed r0002', 'added r0000']);
  });

  test('a DTO and a date of another realm are data, and what hides its data is refused', async () => {
    class Author {
      name = 'Ada';
    }
    class Dto {
      n = 1;
      note;
      author = new Author();
      at = runInNewContext('new Date(5)');
      describe() {}
    }
    class Secretive {
      n = 1;
      #m = 2;
      m() {
        return this.#m;
      }
    }
    class Computed {
      get n() {
        return 1;
      }
    }
    const { repo } = await backend.seeded();
    const expected = { id: 'a', n: 1, author: { name: 'Ada' }, at: new Date(5) };
    expect(await repo.set('a', new Dto())).toEqual(expected);
    expect(await repo.update('a', new Dto(), { where: { at: new Dto().at } })).toEqual(expected);
    expect(await repo.modify('a', () => new Dto())).toEqual(expected);
    for (const any of [new Secretive(), new Computed(), new URL('http://localhost'), /a/, gt(1)]) {
      expect([await codeOf(repo.create(any)), await codeOf(repo.update('a', { any }))]).toEqual(['invalid', 'invalid']);
    }
  });

  test('unsubscribing from an RxJS observable ends a quiet query at once', async () => {
    const { repo } = await backend.seeded(numbered(1));
    const [iterator, seen] = [repo.live(), []];
    const subscription = from(iterator).subscribe((records) => seen.push(ids(records)));
    await expect.poll(() => seen).toEqual([['r0000']]);
    subscription.unsubscribe();
    expect(await iterator.next()).toEqual({ done: true, value: undefined });
  });

  test.for([['parent'], ['child']])(
    'a live join ends normally when both repositories close, the %s first',
    async ([first]) => {
      const { repo: parent } = await backend.seeded([{ id: 'a', ownerId: 'r0000' }]);
      const { repo: child } = await backend.seeded(numbered(1));
      const joined = follow(parent.live({ include: { owner: one(child, 'ownerId') } }));
      await joined.until(['a'], ids);
      await Promise.all((first === 'parent' ? [parent, child] : [child, parent]).map((repo) => repo.close()));
      await joined.ended;
      expect(joined.error).toBeUndefined();
    },
  );
});
