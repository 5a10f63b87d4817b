import { append, appendUnique, batch, everything, gt, increment, unset, without } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { describe, expect, test } from 'vitest';
import { failure, idOf, numbered, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';
import { codeOf, keepChanging, sceneOn } from './write-scene.js';

const firebase = useFirebase();
const scene = (data, options) => sceneOn(firebase, data, options);

describe('beside a field that another client keeps changing', () => {
  async function busy() {
    const made = await scene({ a: { name: 'old', n: 0, x: 0, tags: ['t'] } });
    made.proxy.slow(20);
    keepChanging(made.raw.child('a/x'));
    return made;
  }

  test('patches of other fields commit', async () => {
    const { repo } = await busy();
    expect(await repo.update('a', { name: 'one' })).toMatchObject({ name: 'one' });
    expect(await repo.update('a', { name: 'two', n: increment(1) })).toMatchObject({ name: 'two', n: 1 });
    expect(await repo.update('a', { n: increment(1) }, { where: { n: 1 } })).toMatchObject({ n: 2 });
    expect(await repo.update('a', { tags: append('u') })).toMatchObject({ tags: ['t', 'u'] });
    expect(await repo.updateMany({ where: { name: 'two' } }, { name: 'three', added: true })).toBe(1);
  });

  test('a patch of that very field commits', async () => {
    const { repo } = await busy();
    expect(await repo.update('a', { x: -1 })).toMatchObject({ x: -1 });
  });
});

test.for([
  ['modify', (repo, options) => repo.modify('a', (record) => ({ ...record, n: 1 }), options)],
  ['a where on another field', (repo, options) => repo.update('a', { n: 1 }, { ...options, where: { name: 'x' } })],
])('%s depends on the whole record, and says so when rivals keep winning', async ([, write]) => {
  const { repo, raw, proxy } = await scene({ a: { name: 'x', n: 0 } });
  const [{ client, server }] = proxy.connections();
  client.prependListener('data', () => {
    server.cork();
    void raw.update({ 'a/x': raw.push().key }).finally(() => server.uncork());
  });
  expect(await failure(write(repo, { timeout: 2000 }))).toMatchObject({
    code: 'timeout',
    message: expect.stringContaining('other writers kept winning'),
  });
});

describe('when a delete wins the race', () => {
  const record = { name: 'x', n: 1, tags: ['a', 'b'], author: { city: 'Oslo' } };

  test.for([
    ['one field', { n: increment(1) }],
    ['a new field', { added: 1 }],
    ['two fields', { name: 'y', n: increment(1) }],
    ['every field', { ...record, n: 2 }],
    ['an element and a nested field', { 'tags.1': 'c', 'author.name': 'Ada' }],
    ['an array', { tags: append('c') }],
    ['a new array', { list: append('c') }],
    ['a removal', { name: unset(), n: 2 }],
  ])('an update of %s is not-found, and leaves nothing', async ([, patch]) => {
    const { repo, raw, stored, beforeNextWrite } = await scene(null);
    for (const options of [{}, { select: [] }, { select: ['name'] }]) {
      await raw.set({ a: record });
      beforeNextWrite(() => raw.child('a').remove());
      expect([await codeOf(repo.update('a', patch, options)), await stored()]).toEqual(['not-found', null]);
    }
  });

  test('updateMany does not count the record', async () => {
    const { repo, raw, stored, beforeNextWrite } = await scene({ a: record, b: record });
    beforeNextWrite(() => raw.child('a').remove());
    expect(await repo.updateMany({ where: everything() }, { name: 'y', n: 2 })).toBe(1);
    expect(Object.keys(await stored())).toEqual(['b']);
  });

  test('late writers on several connections all take their part back', async () => {
    const { raw, stored } = await scene({ a: record });
    const writers = await Promise.all(range(3).map(() => scene(null)));
    const deleted = Promise.all(
      writers.map(({ beforeNextWrite }) => new Promise((resolve) => beforeNextWrite(() => (resolve(), deleted)))),
    ).then(() => raw.child('a').remove());
    const updates = writers.map(({ ref, proxy }, index) => {
      proxy.slow(10 * index);
      return closing(new FirebaseRepository(ref.root.child(raw.key))).update('a', {
        name: `${index}`,
        n: increment(1),
      });
    });
    expect([await Promise.all(updates.map(codeOf)), await stored()]).toEqual([Array(3).fill('not-found'), null]);
  });

  test('an update lands on a record that has been made anew', async () => {
    const { repo, raw, beforeNextWrite } = await scene({ a: record });
    beforeNextWrite(() => Promise.all([raw.child('a').remove(), raw.child('a').set({ ...record, n: 10 })]));
    const expected = { id: 'a', ...record, name: 'y', n: 11 };
    expect([await repo.update('a', { name: 'y', n: increment(1) }), await repo.get('a')]).toEqual([expected, expected]);
  });

  test('taking an update back never removes what another client has stored', async () => {
    const { repo, raw, stored, beforeNextWrite } = await scene({ a: record });
    beforeNextWrite(() => Promise.all([raw.child('a').remove(), raw.child('a').set({ n: 10 })]));
    expect(await codeOf(repo.update('a', { name: 'y', n: 2 }))).toBe('not-found');
    expect(await stored()).toEqual({ a: { n: 10 } });
  });

  test('an update that loses its connection before it is taken back says so, and is not sent again', async () => {
    const { repo, raw, proxy, stored, beforeNextWrite } = await scene({ a: record });
    beforeNextWrite(async () => {
      await raw.child('a').remove();
      beforeNextWrite(async () => proxy.cut());
    });
    expect(await failure(repo.update('a', { name: 'y', n: increment(1) }))).toMatchObject({
      code: 'unavailable',
      outcomeUnknown: true,
      message: expect.stringContaining('was deleted during the update'),
    });
    expect([null, { a: { name: 'y', n: 1 } }]).toContainEqual(await stored());
  });

  test("the app's own later delete and set are not taken for one", async () => {
    const { repo, stored, beforeNextWrite } = await scene({ a: record });
    let later;
    beforeNextWrite(async () => {
      later = batch((b) => b.delete(repo, 'a')).then(() => batch((b) => b.set(repo, 'a', { name: 'z', n: 5 })));
    });
    await repo.update('a', { name: 'y', n: 2 });
    await later;
    expect(await stored()).toEqual({ a: { name: 'z', n: 5 } });
  });
});

test('an update whose selected fields another client removes is not taken for a late one', async () => {
  const { repo, raw, stored, beforeNextWrite } = await scene({ a: { name: 'x', n: 1, kept: true } });
  beforeNextWrite(() => raw.child('a').update({ name: null, n: null }));
  await repo.update('a', { name: 'y', n: 2 }, { select: [] });
  expect(await stored()).toEqual({ a: { name: 'y', n: 2, kept: true } });
});

test('a where holds at the moment of the write, whichever field it is on', async () => {
  const { repo, raw, stored, beforeNextWrite } = await scene(null);
  const where = { owner: 'ada' };
  const writes = [
    () => repo.update('a', { owner: 'cy' }, { where }),
    () => repo.update('a', { n: 2 }, { where, select: [] }),
    () => repo.modify('a', (record) => ({ ...record, n: 2 }), { where }),
    () => repo.updateMany({ where }, { owner: 'cy', n: 2 }),
    () => repo.take('a', { where }),
    () => repo.delete('a', { where }),
  ];
  for (const write of writes) {
    await raw.set({ a: { owner: 'ada', n: 1, note: 'x' } });
    beforeNextWrite(() => raw.child('a/owner').set('bob'));
    expect([0, null, undefined, 'not-found']).toContain(await write().catch(({ code }) => code));
    expect(await stored()).toEqual({ a: { owner: 'bob', n: 1, note: 'x' } });
  }
});

test('a token is taken exactly once among many connections', async () => {
  const { raw } = await scene(Object.fromEntries(numbered(20).map(({ id, n }) => [id, { n }])));
  const takers = range(4).map(() => closing(new FirebaseRepository(firebase.emulator.database().ref(raw.key))));
  const taken = await Promise.all(range(20).map((n) => Promise.all(takers.map((repo) => repo.take(idOf(n))))));
  expect(taken.flat().filter(Boolean)).toEqual(numbered(20));
});

test('no increment is lost to a rival, and the result counts it', async () => {
  const { repo, raw, beforeNextWrite } = await scene({ a: { n: 0, name: 'x' } });
  beforeNextWrite(() => raw.child('a/n').set(100));
  const results = await Promise.all([1, -2, 0.5].map((step) => repo.update('a', { n: increment(step) })));
  expect(results.map(({ n }) => n)).toEqual([101, 99, 99.5]);
});

test.for([
  [append('c'), ['a', 'b', 'rival', 'c']],
  [appendUnique('rival', 'c'), ['a', 'b', 'rival', 'c']],
  [without('a'), ['b', 'rival']],
])("an array operator keeps a rival's element (%#)", async ([tags, expected]) => {
  const { repo, raw, beforeNextWrite } = await scene(null);
  for (const write of ['update', 'merge']) {
    await raw.set({ a: { n: 1, tags: ['a', 'b'] } });
    beforeNextWrite(() => raw.child('a/tags/2').set('rival'));
    await repo[write]('a', { tags, n: increment(1) });
    expect(await repo.get('a')).toEqual({ id: 'a', n: 2, tags: expected });
  }
});

test('patches keep their order when a rival writes the value that the first would have', async () => {
  const { repo, raw, beforeNextWrite } = await scene({ a: { n: 1 } });
  beforeNextWrite(() => raw.child('a/n').set(2));
  await Promise.all([2, 3].map((n) => repo.update('a', { n }, { where: { n: gt(0) } })));
  expect(await repo.get('a')).toEqual({ id: 'a', n: 3 });
});

test('a caller who aborts or sends a bad patch fails alone', async () => {
  const { repo } = await scene({ a: { n: 0, name: 'x' } });
  const aborter = new AbortController();
  const writes = [
    repo.update('a', { first: 1 }),
    repo.update('a', { aborted: 1 }, { signal: aborter.signal }),
    repo.update('a', { name: increment(1) }),
    repo.update('a', { 'name.inner': 1 }),
    repo.update('a', { last: 1 }),
  ];
  aborter.abort({ code: 'aborted' });
  expect(await Promise.all(writes.map(codeOf))).toEqual(['done', 'aborted', 'invalid', 'invalid', 'done']);
  expect(await repo.get('a')).toEqual({ id: 'a', n: 0, name: 'x', first: 1, last: 1 });
});

describe('on a server that refuses', () => {
  async function refusing(data) {
    const raw = firebase.otherClient.ref(uniqueName());
    await raw.set(data);
    const { front, client } = await behindRefusingFront(firebase.emulator);
    const repo = closing(new FirebaseRepository(client.ref(raw.key)));
    await repo.get('connect');
    return { front, repo };
  }
  const tooMany = { status: 'too_many_triggers', text: 'This request would cause too many functions to be triggered' };

  test.for(['q', 'pm'])('every write outlasts "unavailable" for the requests %s, and lands once', async (actions) => {
    const { repo, front } = await refusing({ a: { n: 0, name: 'x' } });
    const writes = [
      () => repo.update('a', { n: increment(1) }),
      () => repo.update('a', { n: increment(1), added: true }),
      () => repo.modify('a', (record) => ({ ...record, n: record.n + 1 })),
      () => repo.create({ id: 'b', n: 1 }),
      () => repo.take('b'),
    ];
    for (const write of writes) {
      front.refuse(actions, { times: 2 });
      await write();
    }
    expect(await repo.find()).toEqual([{ id: 'a', n: 3, name: 'x', added: true }]);
  });

  test.for(['merge', 'update'])('a refused %s is not sent again over a later update', async (write) => {
    const { repo, front } = await refusing({ a: { n: 1 } });
    front.refuse('pm', { times: 1 });
    await Promise.allSettled([repo[write]('a', { n: 2 }), repo.update('a', { n: 3 })]);
    expect(await repo.get('a')).toEqual({ id: 'a', n: 3 });
  });

  test('an update that stays refused is unavailable at its deadline', async () => {
    const { repo, front } = await refusing({ a: { n: 1 } });
    front.refuse('q');
    const error = await failure(repo.update('a', { n: 2 }, { timeout: 1500 }));
    expect(error).toMatchObject({ code: 'unavailable', outcomeUnknown: false });
  });

  test('createMany and deleteMany write less at once after TOO_MANY_TRIGGERS', async () => {
    const { repo, front } = await refusing(null);
    front.refuse('m', { ...tooMany, times: 2 });
    const created = await repo.createMany(range(200).map((n) => ({ n })));
    expect((await repo.find()).map(({ id }) => id)).toEqual(created);
    front.refuse('m', { ...tooMany, times: 2 });
    expect([await repo.deleteMany({ where: everything() }), await repo.count(), front.refused]).toEqual([200, 0, 4]);
  });

  test('one record or a batch that triggers too many functions says why it cannot be split', async () => {
    const { repo, front } = await refusing({ a: { n: 1 }, b: { n: 2 } });
    front.refuse('m', tooMany);
    expect(await failure(repo.deleteMany({ where: everything() }))).toMatchObject({ code: 'invalid', written: 0 });
    expect((await failure(batch((b) => b.delete(repo, 'a')))).message).toMatch(/Cloud Functions.*cannot split/);
  });
});
