import { append, count, gt, gte, listed, many, one, sum, unset } from 'liverepo';
import { FirebaseRepository, indexRules } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { brief, collect, failure, follow, ids, next, readyWatch } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { warningsAbout } from './wiretap.js';

const firebase = useFirebase({ rules: { '.read': true, '.write': true, $any: { '.indexOn': ['.value', 'id', 'n'] } } });

async function open(options, data) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const repo = closing(new FirebaseRepository(firebase.client.ref(raw.key), options));
  return { repo, raw, stored: async () => (await raw.get()).val(), warnings: warningsAbout(raw.key) };
}

describe('valueField', () => {
  const leaderboard = () =>
    open({ valueField: 'score', indexes: ['score'], maxScan: 1 }, { ada: 55, bo: 0, cy: 70, di: 55 });

  test('each bare value reads as a record, through the index of values', async () => {
    const { repo, raw } = await leaderboard();
    expect(await repo.getMany(['bo', 'nobody'], { select: ['score'] })).toEqual([{ id: 'bo', score: 0 }, null]);
    const top = { orderBy: { score: 'desc' }, limit: 2 };
    const first = await repo.page(top);
    expect(first.items).toEqual([
      { id: 'cy', score: 70 },
      { id: 'di', score: 55 },
    ]);
    expect(ids((await repo.page({ ...top, after: first.next })).items)).toEqual(['ada', 'bo']);
    expect(ids(await collect(repo.stream({ where: { score: 55 } })))).toEqual(['ada', 'di']);
    expect(await repo.count({ where: { score: gt(55) } })).toBe(1);
    expect((await repo.explain(top)).server[0]).toBe('read all of orderByValue(), descending');
    expect(indexRules(repo)).toEqual({ rules: { [raw.key]: { '.indexOn': ['.value'] } } });
  });

  test('any other field is refused, and so is a record with no value', async () => {
    const { repo, stored } = await leaderboard();
    const calls = [
      ...[
        repo.set('ada', { score: 1, name: 'a' }),
        repo.update('ada', { name: 'a' }),
        repo.merge('ada', { name: 'a' }),
      ],
      ...[repo.modify('ada', (ada) => ({ ...ada, name: 'a' })), repo.find({ where: { name: 'a' } })],
      ...[repo.find({ orderBy: { name: 'asc' } }), repo.update('ada', { score: unset() })],
      repo.aggregate({ compute: { total: sum('points') } }),
    ];
    for (const error of await Promise.all(calls.map(failure))) expect(error).toMatchObject({ code: 'invalid' });
    expect((await stored()).ada).toBe(55);
  });

  test('false, dates and lists are values too, in relations as well', async () => {
    const { repo: presence } = await open({ valueField: 'online' }, { ada: true, bo: false });
    const { repo: seen } = await open({ valueField: 'at', fields: { at: 'date' } }, { ada: 5 });
    const { repo: friends } = await open({ valueField: 'others' }, { ada: ['bo'] });
    const { repo: owners } = await open({ valueField: 'owner' }, { car: 'ada', van: 'bo' });
    await friends.update('ada', { others: append('ada') });
    const include = { all: listed(presence, 'others'), seen: one(seen, 'id'), owns: many(owners, 'owner') };
    const expected = {
      ...{
        id: 'ada',
        others: ['bo', 'ada'],
        seen: { id: 'ada', at: new Date(5) },
        owns: [{ id: 'car', owner: 'ada' }],
      },
      all: [
        { id: 'bo', online: false },
        { id: 'ada', online: true },
      ],
    };
    expect(await friends.find({ include })).toEqual([expected]);
    expect(await next(closing(friends.live({ include })))).toEqual([expected]);
  });
});

describe('a bare value beside the records', () => {
  const data = { a: { n: 1 }, count: 2, d: { n: 2 }, title: 'Posts' };

  test('is seen by no query, and one warning names valueField', async () => {
    const { repo, stored, warnings } = await open({ indexes: ['n'] }, data);
    for (const query of [{}, { limit: 2 }, { orderBy: { n: 'asc' }, limit: 2 }]) {
      expect(ids(await repo.find(query))).toEqual(['a', 'd']);
      expect(ids(await collect(repo.stream(query)))).toEqual(['a', 'd']);
      expect(ids(await next(closing(repo.live(query))))).toEqual(['a', 'd']);
    }
    expect(await repo.page({ limit: 2 })).toMatchObject({ items: [{ id: 'a' }, { id: 'd' }], next: null });
    expect([await repo.count(), await repo.count({ where: { n: null } }), await repo.get('count')]).toEqual([
      2,
      0,
      null,
    ]);
    expect(await repo.aggregate({ compute: { size: count() } })).toEqual({ size: 2 });
    expect(await next(closing(repo.liveCount()))).toBe(2);
    expect(await failure(repo.update('count', { n: 1 }))).toMatchObject({ code: 'not-found' });
    expect(await failure(repo.create({ id: 'count', n: 1 }))).toMatchObject({ code: 'conflict' });
    expect(await repo.updateMany({ where: { id: gte('a') } }, { n: 3 })).toBe(2);
    expect(await repo.deleteMany({ where: { id: gte('a') } })).toBe(2);
    expect(await stored()).toEqual({ count: 2, title: 'Posts' });
    await Promise.all([repo.set('count', { n: 1 }), repo.delete('title')]);
    expect(await stored()).toEqual({ count: { n: 1 } });
    expect(warnings).toEqual([{ code: 'LIVEREPO_BARE_VALUE', message: expect.stringContaining('valueField') }]);
  });

  test('leaves an update of two fields, a modify and a take with nothing to act on', async () => {
    const { repo, stored } = await open({}, data);
    for (const call of [repo.update('count', { n: 1, m: 1 }), repo.modify('title', (record) => record)].map(failure)) {
      expect(await call).toMatchObject({ code: 'not-found' });
    }
    expect([await repo.take('count'), await stored()]).toEqual([null, data]);
  });

  test('a record that becomes one leaves a watch', async () => {
    const { repo, raw } = await open({}, data);
    const watch = await readyWatch(repo);
    await raw.update({ count: 3, a: 1 });
    expect(brief([await next(watch)])).toEqual(['removed a']);
  });
});

describe('idAlias', () => {
  const items = { a: { id: 8863, title: 'Dropbox' }, b: { id: 121003, title: 'Ask' } };

  test('the stored id is read, filtered, sorted and indexed under its alias', async () => {
    const { repo, raw, warnings } = await open({ idAlias: 'serial', indexes: ['serial'], maxScan: 0 }, items);
    expect(await repo.get('a')).toStrictEqual({ id: 'a', serial: 8863, title: 'Dropbox' });
    expect(await repo.get('a', { select: ['serial'] })).toStrictEqual({ id: 'a', serial: 8863 });
    expect(ids(await repo.find({ where: { serial: 121003 } }))).toEqual(['b']);
    const latest = follow(repo.live({ orderBy: { serial: 'desc' }, limit: 1 }));
    await raw.child('a/id').set(200000);
    await latest.until([{ id: 'a', serial: 200000, title: 'Dropbox' }]);
    expect(indexRules(repo)).toEqual({ rules: { [raw.key]: { '.indexOn': ['id'] } } });
    expect(warnings).toEqual([]);
  });

  test('a stored field that has the name of the alias survives an edit, with a warning', async () => {
    const { repo, stored, warnings } = await open({ idAlias: 'serial' }, { a: { id: 1, serial: 'X' } });
    expect(await repo.modify('a', (record) => ({ ...record, n: 2 }))).toEqual({ id: 'a', serial: 1, n: 2 });
    expect(await stored()).toEqual({ a: { id: 1, serial: 'X', n: 2 } });
    expect(warnings).toMatchObject([{ code: 'LIVEREPO_HIDDEN_ID' }]);
  });

  test('without it, one warning names the option', async () => {
    const { repo, warnings } = await open({}, items);
    expect(ids(await repo.find())).toEqual(['a', 'b']);
    await expect
      .poll(() => warnings)
      .toEqual([{ code: 'LIVEREPO_HIDDEN_ID', message: expect.stringContaining('idAlias') }]);
  });
});
