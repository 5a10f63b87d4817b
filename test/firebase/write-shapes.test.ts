// A write changes what it names, whatever else other programs have stored.
import { append, appendUnique, batch, everything, gt, increment, serverTime, unset, without } from 'liverepo';
import { FirebaseRepository, nested } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { failure, follow } from '../support/consumers.js';
import { closing, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';
import { codeOf, sceneOn } from './write-scene.js';

const firebase = useFirebase();
const scene = (data, options) => sceneOn(firebase, data, options);
const ranked = (value, priority) => ({ '.value': value, '.priority': priority });

test.for([
  ['update', (repo) => repo.update('a', { n: 2 })],
  ['an increment', (repo) => repo.update('a', { n: increment(1), name: 'x' })],
  ['a conditional update', (repo) => repo.update('a', { n: 2 }, { where: { name: 'x' } })],
  ['updateMany', (repo) => repo.updateMany({ where: everything() }, { n: 2 })],
  ['modify', (repo) => repo.modify('a', (record) => ({ ...record, n: 2 }))],
  ['update under a schema', (repo) => repo.update('a', { n: 2 }), { schema: z.object({ n: z.number() }) }],
])('%s keeps every priority', async ([, write, options]) => {
  const others = { '.priority': 7, name: 'x', queue: { p: ranked('first', 2), q: { job: 1, '.priority': 'z' } } };
  const { repo, stored } = await scene({ a: { ...others, n: ranked(1, 5) } }, options);
  await write(repo);
  expect(await stored()).toEqual({ a: { ...others, n: ranked(2, 5) } });
});

describe('a list that holds push keys', () => {
  const items = { '-Ka': { sku: 'a', qty: 1 }, '-Kb': { sku: 'b', qty: 1 }, '-Kc': { sku: 'c', qty: 1 } };
  const listed = (list = items) => scene({ a: { n: 1, items: list } }, { fields: { items: 'list' } });
  const change = (repo, edit) => repo.modify('a', (record) => ({ ...record, items: edit(record.items) }));

  test.for([
    ['modify', (repo) => change(repo, (old) => old.with(1, { ...old[1], qty: 2 }))],
    ['update', (repo) => repo.update('a', { 'items.1.qty': increment(1) })],
    ['merge', (repo) => repo.merge('a', { 'items.1.qty': 2 })],
    ['a batch', (repo) => batch((b) => b.merge(repo, 'a', { 'items.1.qty': increment(1) }))],
  ])('keeps them when %s edits one element', async ([, write]) => {
    const { repo, stored } = await listed();
    await write(repo);
    expect((await stored()).a.items).toEqual({ ...items, '-Kb': { sku: 'b', qty: 2 } });
  });

  test('keeps those of the other elements when one is removed, inserted or appended', async () => {
    const { repo, stored } = await listed();
    await change(repo, ([a, , c]) => [{ sku: 'first' }, a, { sku: 'between' }, c]);
    await repo.update('a', { items: append({ sku: 'last' }) });
    expect((await repo.get('a')).items.map(({ sku }) => sku)).toEqual(['first', 'a', 'between', 'c', 'last']);
    expect((await stored()).a.items).toMatchObject({ '-Ka': items['-Ka'], '-Kc': items['-Kc'] });
  });

  test('keeps them under without and appendUnique', async () => {
    const { repo, stored } = await listed({ '-Ka': 'a', '-Kb': 'b' });
    await repo.update('a', { items: without('a') });
    await repo.update('a', { items: appendUnique('b') });
    expect((await stored()).a.items).toEqual({ '-Kb': 'b' });
  });

  test('refuses an index past its end, which as a key would come first', async () => {
    const { repo, stored } = await listed();
    const patch = { 'items.3.qty': 1 };
    const writes = [repo.update('a', patch), repo.merge('a', patch), batch((b) => b.merge(repo, 'a', patch))];
    expect(await Promise.all(writes.map(codeOf))).toEqual(Array(3).fill('invalid'));
    expect((await stored()).a.items).toEqual(items);
  });
});

test('an array operator takes an array with gaps, and refuses a map with numbers for keys', async () => {
  const { repo } = await scene({ a: { gaps: { 0: 'a', 2: 'c' }, years: { 2019: 'a' }, flags: { 1: true } } });
  expect((await repo.update('a', { gaps: append('d') })).gaps).toEqual(['a', 'c', 'd']);
  for (const field of ['years', 'flags'])
    expect(await codeOf(repo.update('a', { [field]: append('x') }))).toBe('invalid');
});

describe('beside text that is cut inside an emoji', () => {
  const record = { n: 1, text: 'cut \ud83d' };

  test('an update and a modify work, and keep it', async () => {
    const { repo, stored } = await scene({ a: record });
    expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', ...record, n: 2 });
    await repo.modify('a', (each) => ({ ...each, n: 3 }));
    expect(await stored()).toEqual({ a: { ...record, n: 3 } });
  });

  test('a modify fails at once by name if the server hashes that text in another way', async () => {
    const { front, client } = await behindRefusingFront(firebase.emulator);
    const repo = new FirebaseRepository(client.ref((await scene({ a: record })).raw.key));
    front.refuse('p', { status: 'datastale' });
    for (const write of [() => repo.modify('a', (each) => ({ ...each, n: 9 })), () => repo.take('a')]) {
      expect(await failure(write())).toMatchObject({ code: 'unsupported', issues: [{ path: 'text' }] });
    }
  });

  test('an update works while a live query holds the record, also on a new socket', async () => {
    const { repo, proxy, raw } = await scene({ a: record });
    const live = follow(repo.live({ limit: 5 }));
    await live.until(1, ([{ n }]) => n);
    await repo.update('a', { n: 2 });
    proxy.cut();
    await raw.child('a/n').set(3);
    await live.until(3, ([{ n }]) => n);
  });
});

test('a bare value beside the records is no record to any patch', async () => {
  const { repo, stored } = await scene({ count: 2, a: { n: 1 } });
  for (const options of [{}, { select: [] }])
    expect(await codeOf(repo.update('count', { n: 1 }, options))).toBe('not-found');
  expect([await repo.take('count'), await repo.updateMany({ where: everything() }, { n: 2 })]).toEqual([null, 1]);
  expect(await stored()).toEqual({ count: 2, a: { n: 2 } });
});

test('with select, a patch still refuses to lead into a scalar or an array, or to empty the record', async () => {
  const { repo, stored } = await scene({ a: { text: 'x', tags: ['a'] }, b: { only: 1 } });
  const writes = [
    ['a', { 'text.inner': 1 }],
    ['a', { 'tags.inner': 1 }],
    ['b', { only: unset() }],
  ];
  for (const [id, patch] of writes) expect(await codeOf(repo.update(id, patch, { select: [] }))).toBe('invalid');
  expect(await stored()).toEqual({ a: { text: 'x', tags: { 0: 'a' } }, b: { only: 1 } });
});

test('with valueField, every write stores a bare value', async () => {
  const { repo, stored } = await scene({ ada: ranked(55, 1), gone: 0 }, { valueField: 'score' });
  expect(await repo.update('ada', { score: increment(5) }, { where: { score: gt(0) } })).toEqual({
    id: 'ada',
    score: 60,
  });
  expect(await repo.modify('ada', ({ score }) => ({ score: score + 1 }))).toEqual({ id: 'ada', score: 61 });
  expect(await repo.take('gone')).toEqual({ id: 'gone', score: 0 });
  await repo.create({ id: 'bo', score: false });
  await repo.createMany([{ id: 'cy', score: 1 }]);
  await repo.merge('di', { score: increment(2) });
  await repo.merge('list', { score: append('x') });
  await batch((b) => [b.set(repo, 'ed', { score: 3 }), b.merge(repo, 'cy', { score: increment(1) })]);
  expect(await repo.updateMany({ where: { score: 2 } }, { score: increment(10) })).toBe(2);
  const { score: seen } = await repo.set('seen', { score: serverTime() });
  expect(await stored()).toEqual({ ada: ranked(61, 1), bo: false, cy: 12, di: 12, ed: 3, list: { 0: 'x' }, seen });

  const refused = [
    ...[
      repo.update('ada', { other: 1 }),
      repo.update('ada', { score: unset() }),
      repo.set('ada', { score: 1, other: 1 }),
    ],
    ...[repo.merge('ada', { other: 1 }), repo.modify('ada', (record) => ({ ...record, other: 1 }))],
  ];
  expect(await Promise.all(refused.map(codeOf))).toEqual(Array(5).fill('invalid'));
  expect(await codeOf(repo.update('nobody', { score: increment(1) }))).toBe('not-found');
});

test('with idAlias, every write stores the child called id', async () => {
  const { repo, stored } = await scene({ a: { id: 8863, title: 'x' } }, { idAlias: 'serial' });
  await repo.set('a', await repo.get('a'));
  const next = await repo.update('a', { serial: increment(1) }, { where: { title: 'x' }, select: ['serial'] });
  expect(next).toEqual({ id: 'a', serial: 8864 });
  await repo.modify('a', (record) => ({ ...record, serial: record.serial + 1 }));
  await repo.create({ id: 'b', serial: 1 });
  await repo.createMany([{ id: 'c', serial: 2 }]);
  await repo.merge('d', { serial: 3 });
  await batch((b) => [b.set(repo, 'e', { serial: 4 }), b.merge(repo, 'd', { serial: increment(2) })]);
  await repo.updateMany({ where: { serial: 1 } }, { serial: 6, title: 'y' });
  expect(await repo.take('c', { where: { serial: 2 } })).toEqual({ id: 'c', serial: 2 });
  expect(await stored()).toEqual({ a: { id: 8865, title: 'x' }, b: { id: 6, title: 'y' }, d: { id: 5 }, e: { id: 4 } });
});

test('without idAlias, update and modify leave the child called id alone', async () => {
  const { repo, stored } = await scene({ a: { id: 8863, n: 1 } });
  await repo.update('a', { m: 1 }, { where: { n: 1 } });
  await repo.modify('a', (record) => ({ ...record, n: 2 }));
  expect(await stored()).toEqual({ a: { id: 8863, n: 2, m: 1 } });
});

test('writes to a nested collection stay inside it', async () => {
  const { ref, stored } = await scene({ lobby: { title: 'Lobby' }, attic: { messages: { m: { n: 1 } } } });
  const messages = nested(ref.database, `${ref.key}/$room/messages`);
  const [lobby, attic] = ['lobby', 'attic'].map((room) => closing(messages.of({ room })));
  await lobby.create({ id: 'm', n: 1 });
  await lobby.update('m', { n: increment(1), tags: append('x') });
  await lobby.updateMany({ where: everything() }, { n: increment(1) });
  await batch((b) => [b.merge(lobby, 'm', { n: increment(1) }), b.set(attic, 'moved', { n: 0 })]);
  expect(await attic.take('m')).toEqual({ id: 'm', n: 1 });
  expect(await stored()).toEqual({
    lobby: { title: 'Lobby', messages: { m: { n: 4, tags: { 0: 'x' } } } },
    attic: { messages: { moved: { n: 0 } } },
  });
});

describe('beside a negative zero, which only other clients can store', () => {
  async function withZero() {
    const { repo, raw, ...rest } = await scene(null);
    const { port, namespace } = firebase.emulator;
    const url = `http://127.0.0.1:${port}/${raw.key}/a.json?ns=${namespace}`;
    const putZero = () => fetch(url, { method: 'PUT', body: '{ "n": 1, "owner": "ada", "zero": -0.0 }' });
    await putZero();
    expect((await raw.child('a/zero').get()).val()).toBe(-0);
    return { repo, raw, putZero, ...rest };
  }

  test.for([
    ['a where', (repo) => repo.update('a', { n: increment(1) }, { where: { owner: 'ada' } })],
    ['a modify', (repo) => repo.modify('a', (each) => ({ ...each, n: each.n + 1 }))],
  ])('%s commits, also again and again under a live query', async ([, write]) => {
    const { repo, putZero } = await withZero();
    expect(await write(repo)).toMatchObject({ n: 2 });
    await follow(repo.live()).until(2, ([{ n }]) => n);
    await putZero();
    expect((await Promise.all([write(repo), write(repo), write(repo)])).map(({ n }) => n)).toEqual([2, 3, 4]);
  });

  test.for([0, -0])('a guarded write commits after the zero alone has become %o under a live query', async (zero) => {
    const { repo, raw } = await withZero();
    const { port, namespace } = firebase.emulator;
    const put = (body) =>
      fetch(`http://127.0.0.1:${port}/${raw.key}/a/zero.json?ns=${namespace}`, { method: 'PUT', body });
    await put(Object.is(zero, 0) ? '-0.0' : '0');
    await follow(repo.live()).until(1, ([{ n }]) => n);
    await put(Object.is(zero, 0) ? '0' : '-0.0');
    expect(await repo.update('a', { zero: increment(5) }, { where: { zero: 0 } })).toMatchObject({ zero: 5 });
  });
});

test('a write of over 16 MB is refused before it is sent, and holds up no other', async () => {
  const { repo, raw, proxy, stored } = await scene({ a: { n: 1 } });
  const large = { x: 'x'.repeat(9 * 2 ** 20), y: 'é'.repeat(4 * 2 ** 20) };
  const sent = proxy.sent();
  for (const write of [
    () => repo.create(large),
    () => repo.create({ id: 'b', ...large }),
    () => repo.createMany([large]),
    () => repo.set('a', large),
    () => repo.merge('a', large),
    () => repo.update('a', large),
    () => repo.modify('a', () => large),
    () => batch((b) => (b.set(repo, 'b', { x: large.x }), b.set(repo, 'c', { y: large.y }))),
  ]) {
    const message = expect.stringContaining('16 MB');
    expect(await failure(write())).toMatchObject({ code: 'invalid', outcomeUnknown: false, message });
  }
  expect(proxy.sent() - sent).toBeLessThan(10_000);
  await repo.update('a', { n: 2 });
  expect(await stored()).toEqual({ a: { n: 2 } });

  const envelope = JSON.stringify([`/${raw.key}`, { a: { x: '', y: '' } }]).length + 128;
  const largest = { x: large.x, y: 'y'.repeat(7 * 2 ** 20 - envelope) };
  expect(await repo.set('a', largest, { select: [] })).toEqual({ id: 'a' });
});
