import { increment } from 'liverepo';
import { expect, test } from 'vitest';
import { Call } from '../../src/async/call.js';
import { Collection } from '../../src/core/collection.js';
import { inTurn, send } from '../../src/core/write/line.js';
import { ALWAYS } from '../../src/query/criteria.js';
import { parseCriteria } from '../../src/query/parse-query.js';
import { parsePatch } from '../../src/records/changes.js';
import { onEachDatabase } from '../support/backends.js';
import { failure } from '../support/consumers.js';

const RECORDS = [
  { id: 'mine', group: 'g', n: 1 },
  { id: 'theirs', group: 'h', n: 1 },
];
const changes = parsePatch({ n: increment(1) }, undefined);
const CONTENTS = {
  set: { data: { group: 'g', n: 2 } },
  update: { changes },
  merge: { changes },
  modify: { changes: [], editor: async () => [{ path: ['n'], value: 2 }] },
  delete: {},
  take: { checkReadable: () => {} },
};

/** A write that is only for the records of group g. */
function writeOf(repo, kind, id) {
  const { model } = Collection.of(repo).driver;
  const { where } = model.prepare(parseCriteria({ where: { group: 'g' } }), []);
  return { kind, identity: model.identify(id), where, scope: ALWAYS, view: {}, ...CONTENTS[kind] };
}

function commit(repo, ...parts) {
  const [collection, call] = [Collection.of(repo), new Call()];
  const { writes } = collection.driver;
  const batch = parts.map(([kind, id]) => ({ writes, write: writeOf(repo, kind, id) }));
  return inTurn(collection, [], call, (turn) => writes.commit(batch, call, turn));
}

onEachDatabase((backend) => {
  test.each(Object.keys(CONTENTS))('a %s takes a condition', async (kind) => {
    const { repo, other } = await backend.seeded(RECORDS);
    const write = (id) => send(Collection.of(repo), writeOf(repo, kind, id), new Call());
    expect(await write('theirs')).toBe('no-match');
    expect(await write('mine')).toMatchObject({ id: 'mine' });
    const created = { set: { id: 'new', group: 'g', n: 2 }, merge: { id: 'new', n: 1 } }[kind];
    expect(await write('new')).toEqual(created ? expect.objectContaining({ id: 'new' }) : 'no-match');
    const mine = kind === 'delete' || kind === 'take' ? null : { id: 'mine', group: 'g', n: 2 };
    expect(await other.getMany(['mine', 'theirs', 'new'])).toEqual([mine, RECORDS[1], created ?? null]);
  });

  test('so do the writes of a batch', async () => {
    const { repo, other } = await backend.seeded(RECORDS);
    for (const kind of ['set', 'merge'])
      expect(await failure(commit(repo, ['delete', 'mine'], [kind, 'theirs']))).toMatchObject({ code: 'conflict' });
    expect(await other.find()).toEqual(RECORDS);
    await commit(repo, ['merge', 'mine'], ['set', 'new'], ['delete', 'theirs']);
    expect(await other.find()).toEqual([{ ...RECORDS[0], n: 2 }, { id: 'new', group: 'g', n: 2 }, RECORDS[1]]);
  });
});
