import { append, batch, everything, increment, serverTime } from 'liverepo';
import { expect, test } from 'vitest';
import { failure, range } from '../support/consumers.js';
import { useFirebase } from '../support/servers.js';
import { codeOf, sceneOn } from './write-scene.js';

const OPEN = { '.read': true, '.write': true };
const firebase = useFirebase();

/** `rules` are those of each record, and bind only the repository. */
async function under(rules, data, options) {
  await firebase.otherClient.setRules({ rules: { $collection: { '.read': rules['.read'] ?? false, $id: rules } } });
  return sceneOn(firebase, data, options, { uid: 'ada' });
}

test('a rule that "at" must equal now is met by serverTime(), and does not bind patches of other fields', async () => {
  const rules = { ...OPEN, at: { '.validate': 'newData.val() === now' } };
  const { repo } = await under(rules, { old: { text: 'x', at: 1, tags: ['a'] } }, { fields: { at: 'date' } });
  const patches = [{ text: 'y' }, { text: 'z', n: 1 }, { 'tags.0': 'b', n: 2 }, { tags: append('c') }];
  for (const patch of patches) expect((await repo.update('old', patch)).at).toEqual(new Date(1));
  expect(await repo.updateMany({ where: { text: 'z' } }, { text: 'done', n: 3 })).toBe(1);

  expect(await codeOf(repo.create({ at: new Date(1) }))).toBe('permission-denied');
  for (const data of [{ at: serverTime() }, { id: 'chosen', at: serverTime() }]) {
    const created = await repo.create(data);
    expect(created).toEqual(await repo.get(created.id));
  }
  expect(await repo.createMany([{ at: serverTime() }, { id: 'many', at: serverTime() }])).toHaveLength(2);
});

test('a client that may only write can create with serverTime(), merge and batch', async () => {
  const { repo, stored } = await under({ '.write': true }, { a: { tags: ['x'] } }, { fields: { tags: 'list' } });
  expect((await repo.create({ at: serverTime() })).at).toBeTypeOf('number');
  // To learn that an id is free is to read it.
  await expect(repo.create({ id: 'b', n: 1 })).rejects.toMatchObject({ code: 'permission-denied' });
  await repo.merge('a', { n: increment(1) });
  await batch((b) => b.merge(repo, 'a', { 'tags.0': 'y' }));
  expect((await stored()).a).toEqual({ n: 1, tags: { 0: 'y' } });
});

const STEPS_OF_ONE = { ...OPEN, n: { '.validate': 'newData.val() === data.val() + 1' } };

test('a rule that allows steps of 1 passes 500 increments at once, and stops only a larger one', async () => {
  const { repo, costOf } = await under(STEPS_OF_ONE, { a: { n: 0 } });
  const add = (step) => repo.update('a', { n: increment(step) }).catch(({ code }) => ({ n: code }));
  const { result, roundTrips } = await costOf(() => Promise.all(range(501).map((n) => add(n === 250 ? 2 : 1))));
  const numbers = range(500).map((n) => n + 1);
  expect(result.map(({ n }) => n)).toEqual(numbers.toSpliced(250, 0, 'permission-denied'));
  expect(roundTrips).toBeLessThanOrEqual(6);
});

test('that rule does not deny an increment because a rival came first', async () => {
  const { repo, raw, beforeNextWrite } = await under(STEPS_OF_ONE, { a: { n: 0 } });
  beforeNextWrite(() => raw.child('a/n').set(7));
  expect(await repo.update('a', { n: increment(1) })).toEqual({ id: 'a', n: 8 });
});

test('a rule that demands a field does not turn a lost race with a delete into a denial', async () => {
  const rules = { ...OPEN, '.validate': "newData.hasChild('owner')" };
  const { repo, raw, beforeNextWrite } = await under(rules, null);
  for (const patch of [{ n: 2 }, { n: 2, m: 2 }]) {
    await raw.set({ a: { owner: 'ada', n: 1 } });
    beforeNextWrite(() => raw.remove());
    expect(await codeOf(repo.update('a', patch))).toBe('not-found');
  }
});

const BY_FIELD = { '.read': true, n: { '.write': true }, tags: { '.write': true }, name: { '.write': true } };

test('under grants by field, a denied patch fails alone, and no result shows it', async () => {
  const { repo } = await under(BY_FIELD, { a: { n: 0, name: 'x' } });
  const patches = [{ n: 1, name: 'y' }, { role: 'admin' }, { n: increment(1), role: 'admin' }, { n: increment(1) }];
  const results = await Promise.all(patches.map((patch) => repo.update('a', patch).catch(({ code }) => code)));
  expect(results).toEqual([
    { id: 'a', n: 1, name: 'y' },
    'permission-denied',
    'permission-denied',
    { id: 'a', n: 2, name: 'y' },
  ]);
});

test('under grants by field, a late update is still taken back', async () => {
  const { repo, raw, stored, beforeNextWrite } = await under(BY_FIELD, { a: { n: 0, name: 'x', role: 'user' } });
  beforeNextWrite(() => raw.remove());
  expect([await repo.updateMany({ where: everything() }, { n: 1, name: 'y' }), await stored()]).toEqual([0, null]);
});

test('a late update that the rules do not let be taken back says so', async () => {
  const rules = { '.read': true, '.write': 'newData.exists()' };
  const { repo, raw, beforeNextWrite } = await under(rules, { a: { n: 0, name: 'x', role: 'user' } });
  beforeNextWrite(() => raw.remove());
  expect(await failure(repo.update('a', { n: 1, name: 'y' }))).toMatchObject({
    outcomeUnknown: true,
    message: expect.stringContaining('Delete the record'),
  });
});

test('a where on another field needs a grant for the whole record, and the denial says why', async () => {
  const { repo } = await under(BY_FIELD, { a: { n: 0, name: 'x' } });
  expect(await repo.update('a', { n: 1 }, { where: { n: 0 } })).toMatchObject({ n: 1 });
  expect(await failure(repo.update('a', { n: 2 }, { where: { name: 'x' } }))).toMatchObject({
    code: 'permission-denied',
    message: expect.stringContaining('writes all of record "a" again'),
  });
});

test('a denied append fails alone', async () => {
  const rules = { ...OPEN, tags: { $index: { '.validate': "newData.val() !== 'bad'" } } };
  const { repo } = await under(rules, { a: { n: 1 } });
  const appends = ['a', 'bad', 'b', 'c'].map((tag) => codeOf(repo.update('a', { tags: append(tag) })));
  expect(await Promise.all(appends)).toEqual(['done', 'permission-denied', 'done', 'done']);
  expect((await repo.get('a')).tags).toEqual(['a', 'b', 'c']);
});

test('with select, an update needs to read only its fields, and a caller who asks for more fails alone', async () => {
  const { repo } = await under({ n: OPEN, hidden: { open: OPEN } }, { a: { n: 0, secret: 'x' } });
  const add = (options) => repo.update('a', { n: increment(0.5) }, options).catch(({ code }) => code);
  expect(await Promise.all([add(), add({ select: ['secret'] }), add({ select: ['n'] })])).toEqual([
    'permission-denied',
    'permission-denied',
    { id: 'a', n: 0.5 },
  ]);
  // To write inside `hidden`, an update must first know that it is no scalar.
  const writes = [{ 'hidden.open': 1 }, { n: 1 }].map((patch) => repo.update('a', patch, { select: [] }));
  expect(await Promise.all(writes.map(codeOf))).toEqual(['permission-denied', 'done']);
});
