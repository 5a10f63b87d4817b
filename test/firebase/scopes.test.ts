import { append, gt, increment } from 'liverepo';
import { expect, test } from 'vitest';
import { failure, range } from '../support/consumers.js';
import { useFirebase } from '../support/servers.js';
import { codeOf, keepChanging, sceneOn } from './write-scene.js';

const firebase = useFirebase();
const scene = (data) => sceneOn(firebase, data, { scope: { tenant: 'acme' } });

test('scoped patches commit beside a field that another client keeps changing', async () => {
  const { repo, raw, proxy } = await scene({ a: { tenant: 'acme', n: 1, x: 0, tags: ['t'] } });
  proxy.slow(20);
  keepChanging(raw.child('a/x'));
  await repo.update('a', { name: 'one', n: increment(1) });
  await repo.update('a', { n: increment(1) }, { where: { n: gt(0) } });
  await repo.merge('a', { tags: append('u') });
  await repo.merge('a', { name: 'two', n: increment(1) });
  const { record } = await repo.upsert({ id: 'a' }, { added: true, n: increment(1) });
  expect(record).toMatchObject({ name: 'two', n: 5, tags: ['t', 'u'], added: true });
});

test('many scoped merges and upserts of one record take a few round trips, also if it is new', async () => {
  const { repo, costOf } = await scene(null);
  const add = (n) => (n % 2 ? repo.merge('a', { n: increment(1) }) : repo.upsert({ id: 'a' }, { n: increment(1) }));
  const { roundTrips } = await costOf(() => Promise.all(range(50).map(add)));
  expect([await repo.get('a'), roundTrips <= 4]).toEqual([{ id: 'a', tenant: 'acme', n: 50 }, true]);
});

test.for([
  ['merge', (repo) => repo.merge('a', { n: 1, m: 1 })],
  ['upsert', (repo) => repo.upsert({ id: 'a' }, { n: 1, m: 1 })],
])(
  'a scoped %s makes a whole record after a delete has won the race, and spares that of a rival',
  async ([, write]) => {
    const { repo, raw, stored, beforeNextWrite } = await scene({ a: { tenant: 'acme', name: 'old' } });
    beforeNextWrite(() => raw.child('a').remove());
    expect([await codeOf(write(repo)), await stored()]).toEqual(['done', { a: { tenant: 'acme', n: 1, m: 1 } }]);
    await raw.remove();
    beforeNextWrite(() => raw.child('a').set({ tenant: 'zeta' }));
    expect([await codeOf(write(repo)), await stored()]).toEqual(['conflict', { a: { tenant: 'zeta' } }]);
  },
);

test.for([
  ['set', (repo) => repo.set('a', { n: 1 }), 'conflict'],
  ['modify', (repo) => repo.modify('a', () => ({ n: 1 })), 'not-found'],
  ['delete', (repo) => repo.delete('a'), 'done'],
])('a scoped %s spares a record that has just been moved away', async ([, write, code]) => {
  const { repo, raw, stored, beforeNextWrite } = await scene({ a: { tenant: 'acme', n: 0 } });
  beforeNextWrite(() => raw.child('a/tenant').set('zeta'));
  expect([await codeOf(write(repo)), await stored()]).toEqual([code, { a: { tenant: 'zeta', n: 0 } }]);
});

test('a scoped patch that a move overtakes says so, and does not give the record away', async () => {
  const { repo, raw, beforeNextWrite } = await scene({ a: { tenant: 'acme', n: 0 } });
  beforeNextWrite(() => raw.child('a').set({ tenant: 'zeta', secret: 's' }));
  expect(await failure(repo.update('a', { n: 1, m: 1 }))).toMatchObject({ code: 'conflict', outcomeUnknown: true });
});
