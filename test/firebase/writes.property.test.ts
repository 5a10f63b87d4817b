import fc from 'fast-check';
import { append, appendUnique, batch, gt, increment, oneOf, unset, without } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { beforeAll, expect, test } from 'vitest';
import { runs } from '../support/model.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { shortcutTally } from '../support/shortcuts.js';
import { tappedClient } from './wiretap.js';

const firebase = useFirebase();
beforeAll(async () => {
  // Some patches are denied, to be mixed with the others.
  const record = { n: { '.validate': 'newData.val() !== 3' }, tags: { $i: { '.validate': "newData.val() !== 'c'" } } };
  await firebase.otherClient.setRules({ rules: { '.read': true, '.write': true, $collection: { $id: record } } });
});

const small = fc.integer({ min: 0, max: 4 });
const letter = fc.constantFrom('a', 'b', 'c');
const scalar = fc.oneof(small, letter, fc.boolean());
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });

/** What the raw SDK lets another program store: priorities, gaps, push keys, a child called id, any type anywhere. */
const priority = fc.option(fc.oneof(small, letter), { freq: 2 });
const leaf = (value) => fc.record({ '.value': value, '.priority': priority }, { noNullPrototype: true });
const branch = (keys, child) =>
  fc
    .tuple(fc.dictionary(fc.constantFrom(...keys), child, { minKeys: 1, noNullPrototype: true }), priority)
    .map(([children, rank]) => ({ ...children, '.priority': rank }));
const list = fc.oneof(
  fc.array(leaf(letter), { minLength: 1, maxLength: 3 }),
  branch(['0', '1', '3'], leaf(letter)),
  branch(['-Ka', '-Kb', '-Kc'], leaf(letter)),
);
const anything = fc.oneof(leaf(scalar), list, branch(['x', 'y', '7'], leaf(scalar)));
const foreignRecord = fc.record(
  { n: leaf(small), m: anything, tags: list, items: list, map: branch(['x', 'y'], anything), id: anything },
  { requiredKeys: ['n'], noNullPrototype: true },
);
const foreignData = fc.record(
  {
    a: fc.tuple(foreignRecord, priority).map(([fields, rank]) => ({ ...fields, '.priority': rank })),
    b: foreignRecord,
    count: leaf(small),
  },
  { noNullPrototype: true },
);

const OPERATORS = { set: (value) => value, increment, unset, append, appendUnique, without };
const change = fc.oneof(
  fc.tuple(fc.constantFrom('n', 'm', 'map', 'map.x', 'map.y.x', 'tags.0', 'items.1'), fc.constant('set'), scalar),
  fc.tuple(fc.constantFrom('m', 'map.x'), fc.constant('set'), fc.constantFrom({ x: 1 }, ['a', 'b'])),
  fc.tuple(fc.constantFrom('n', 'm', 'map.x'), fc.constant('increment'), fc.constantFrom(1, -1, 0.5)),
  fc.tuple(fc.constantFrom('n', 'm', 'map', 'map.y', 'tags'), fc.constant('unset')),
  fc.tuple(fc.constantFrom('tags', 'items', 'm'), fc.constantFrom('append', 'appendUnique', 'without'), letter),
);
const writeOf = (...kinds) =>
  fc.record({
    kind: fc.constantFrom(...kinds),
    changes: fc.uniqueArray(change, { minLength: 1, maxLength: 2, selector: ([name]) => name.split('.')[0] }),
    above: fc.oneof(fc.constant(undefined), maybe(small)),
    select: fc.constantFrom(undefined, [], ['n'], ['map.x', 'tags']),
  });

/** Gives the result, or the code of a refusal. */
async function perform(repo, { kind, changes, above, select }) {
  const patch = Object.fromEntries(changes.map(([name, operator, value]) => [name, OPERATORS[operator](value)]));
  const where = above === undefined ? undefined : { n: gt(above) };
  const writes = {
    update: () => repo.update('a', patch, { where, select }),
    updateMany: () => repo.updateMany({ where: { ...where, id: oneOf(['a', 'count']) } }, patch),
    merge: () => repo.merge('a', patch),
    batch: () => batch((b) => b.merge(repo, 'a', patch)),
    modify: () => repo.modify('a', (record) => ({ ...record, [changes[0][0].split('.')[0]]: ['b'] }), { where }),
    set: () => repo.set('a', { n: 1, tags: ['a'] }),
    take: () => repo.take('a', { where, select }),
  };
  try {
    return { result: await writes[kind]() };
  } catch (error) {
    if (!['invalid', 'not-found', 'permission-denied', 'unsupported'].includes(error.code)) throw error;
    return { refusal: error.code };
  }
}

async function seeded({ db }, data) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const repo = closing(new FirebaseRepository(db.ref(raw.key), { fields: { items: 'list' } }));
  return { repo, raw, stored: async () => (await raw.get()).exportVal() };
}

/** An index of the declared list stands for the key that was in that place before the write, which may move it. */
function storedPath(record, [field, ...rest]) {
  const keys = Object.keys(record.items ?? {}).filter((name) => name !== '.priority');
  return field === 'items' ? [field, ...rest.map((index) => keys[index] ?? index)] : [field, ...rest];
}

function withoutPath(node, [key, ...rest]) {
  if (key === undefined) return undefined;
  if (typeof node !== 'object' || '.value' in node) return node;
  const { [key]: child, ...others } = node;
  const left = child === undefined ? undefined : withoutPath(child, rest);
  if (left !== undefined) return { ...others, [key]: left };
  return Object.keys(others).some((name) => name !== '.priority') ? others : undefined;
}

test('a write changes nothing but what it names, whatever another client has stored', async () => {
  const writes = fc.array(writeOf('update', 'update', 'updateMany', 'merge', 'batch', 'modify'), { minLength: 6 });
  const [tap, tally] = [await tappedClient(firebase, { uid: 'ada' }), shortcutTally()];
  const property = fc.asyncProperty(foreignData, writes, async (data, steps) => {
    const { repo, raw, stored } = await seeded(tap, null);
    for (const step of steps) {
      await raw.set(data);
      const [before, { result, refusal }, after] = [await stored(), await perform(repo, step), await stored()];
      const sent = tap.writes.splice(0);
      const replacesRecord = sent.some(({ isPut, path }) => isPut && path.endsWith('/a'));
      if (sent.length > 0) tally.note(step.kind, !replacesRecord);
      const paths = step.changes.map(([name]) => name.split('.'));
      // A merge does not look first, so like the SDK's update it replaces a scalar that is in its way.
      const isBlind = step.kind === 'merge' || step.kind === 'batch';
      const isScalar = (path) =>
        ((node) => typeof node !== 'object' || '.value' in node)(
          path.reduce((node, key) => node?.[key], before.a) ?? {},
        );
      const blocked = (path) =>
        path.slice(0, path.findIndex((_, depth) => isBlind && isScalar(path.slice(0, depth + 1))) + 1 || path.length);
      const named = refusal ? [] : step.kind === 'modify' ? [paths[0].slice(0, 1)] : paths.map(blocked);
      const rest = (root) =>
        named.reduce((node, path) => withoutPath(node, ['a', ...storedPath(before.a, path)]), root);
      expect(rest(after), JSON.stringify(step)).toEqual(rest(before));
      if (step.kind === 'update' && result) expect(result).toEqual(await repo.get('a', { select: step.select }));
    }
  });
  await fc.assert(property, runs(60));
  // These are the writes that send only their own paths.
  tally.expectShares({ update: 0.5, updateMany: 0.5, merge: 0.5, batch: 1 });
});

test('writes that are made together give what they would one by one', async () => {
  const write = writeOf('update', 'update', 'update', 'update', 'update', 'update', 'merge', 'modify', 'set', 'take');
  // Like patches are the ones that share a write, so each comes up to three times in a row.
  const writes = fc
    .array(fc.tuple(write, fc.integer({ min: 1, max: 3 })), { minLength: 4 })
    .map((pairs) => pairs.flatMap(([each, times]) => Array(times).fill(each)));
  const [tap, tally] = [await tappedClient(firebase, { uid: 'ada' }), shortcutTally()];
  const takeFrames = () => ({
    reads: tap.reads.splice(0).length,
    pipelined: tap.writes.splice(0).filter(({ isPipelined }) => isPipelined),
  });
  const property = fc.asyncProperty(foreignData, writes, async (data, steps) => {
    const [together, alone] = await Promise.all([seeded(tap, data), seeded(tap, data)]);
    const expected = [];
    takeFrames();
    for (const step of steps) expected.push(await perform(alone.repo, step));
    const inTurn = takeFrames();
    expect(await Promise.all(steps.map((step) => perform(together.repo, step)))).toEqual(expected);
    const { reads, pipelined } = takeFrames();
    expect(inTurn.pipelined).toEqual([]);
    tally.note('a shared listener', reads < inTurn.reads);
    tally.note(
      'a round of guarded writes',
      pipelined.some(({ isConditional }) => isConditional),
    );
    tally.note(
      'a round of plain writes',
      !steps.some(({ kind }) => kind === 'merge') && pipelined.some(({ isConditional }) => !isConditional),
    );
    expect(await together.repo.find()).toEqual(await alone.repo.find());
  });
  await fc.assert(property, runs(60));
  tally.expectShares({ 'a shared listener': 0.5, 'a round of guarded writes': 0.2, 'a round of plain writes': 0.03 });
});
