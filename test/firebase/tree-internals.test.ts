// What src/firebase/connection/tree-internals.ts relies on and the SDK does not promise.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SdkCache } from '../../src/firebase/connection/cache-internals.js';
import { Answer } from '../../src/firebase/model/answer.js';
import { range } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();
const caches = new WeakMap();
const cacheOf = (client) => caches.get(client) ?? caches.set(client, new SdkCache(client.ref())).get(client);

const child = fc.option(fc.record({ n: fc.integer({ min: 0, max: 9 }) }), { freq: 3 });
const children = fc.dictionary(fc.constantFrom(...range(12).map((n) => (n % 2 ? `k${n}` : `${n}`))), child, {
  minKeys: 1,
});
const write = fc.oneof(
  { weight: 8, arbitrary: children.map((values) => ['update', values]) },
  fc.oneof(children, fc.constantFrom(null, 5)).map((value) => ['set', value]),
);
const QUERIES = {
  first: (ref, limit) => ref.orderByChild('n').limitToFirst(limit),
  last: (ref, limit) => ref.orderByChild('n').endAt(7).limitToLast(limit),
  keys: (ref, limit) => ref.orderByKey().startAt('2').limitToFirst(limit),
  range: (ref, limit) => ref.orderByChild('n').startAfter(limit).endAt(8),
};

test('the changes of a query add up to what the server gives, whether or not a listener holds the whole path', async () => {
  const kind = fc.constantFrom(...Object.keys(QUERIES));
  const steps = fc.array(fc.tuple(write, fc.boolean()), { minLength: 8, maxLength: 20 });
  const property = fc.asyncProperty(kind, fc.integer({ min: 1, max: 5 }), steps, async (kind, limit, steps) => {
    const [ref, cache] = [firebase.client.ref(uniqueName()), cacheOf(firebase.client)];
    const query = QUERIES[kind](ref, limit);
    const held = new Map();
    let last;
    const take = (data) => {
      data.changesSince(last, (key, child) => (child ? held.set(key, child.val()) : held.delete(key)));
      last = data;
    };
    const stop = cache.follow(query, take, expect.unreachable);
    for (const [index, [[method, value], togglesWhole]] of steps.entries()) {
      if (togglesWhole && index % 4 === 0) ref.on('value', () => {});
      if (togglesWhole && index % 4 === 3) ref.off();
      await firebase.otherClient.ref(ref.key)[method](JSON.parse(JSON.stringify(value)));
      const children = new Answer(await cache.get(query)).children();
      expect(held).toEqual(new Map(children.map(({ key, stored }) => [key, stored])));
    }
    stop();
    ref.off();
  });
  await fc.assert(property, runs(120));
});

test('one change among many children looks at few of them', async () => {
  const ref = firebase.client.ref(uniqueName());
  await ref.set(Object.fromEntries(range(5000).map((n) => [`k${n}`, n])));
  const states = [];
  const stop = cacheOf(firebase.client).follow(ref.limitToFirst(6000), (data) => states.push(data), expect.unreachable);
  await ref.update({ k2500: -1, k77: null });
  stop();
  const [before, after, changes] = [states[0], states.at(-1), []];
  const compare = after.node.children_.comparator_;
  let looks = 0;
  after.node.children_.comparator_ = (a, b) => (looks++, compare(a, b));
  after.changesSince(before, (key, child) => changes.push([key, child?.val()]));
  expect(changes).toEqual([
    ['k2500', -1],
    ['k77', undefined],
  ]);
  expect(looks).toBeLessThan(250);
});
