// A read makes no snapshot, so this compares what it gives with the SDK's own.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Answer } from '../../src/firebase/model/answer.js';
import { SdkCache } from '../../src/firebase/connection/cache-internals.js';
import { runs } from '../support/model.js';
import { uniqueName, useFirebase } from '../support/servers.js';

const firebase = useFirebase();

const key = fc.constantFrom(...'0 1 2 3 5 01 -1 -Nx 4294967296 A Z _ a ab b é toString'.split(' '));
const scalar = fc.constantFrom(0, 1.5, '', 'a', true, false);
const priority = fc.constantFrom(1, 2, 'a', 'b');
const { node } = fc.letrec((tie) => {
  const branch = fc.dictionary(key, tie('node'), { minKeys: 1, maxKeys: 4, noNullPrototype: true });
  return {
    node: fc.oneof(
      { maxDepth: 3 },
      { weight: 4, arbitrary: scalar },
      { weight: 4, arbitrary: branch },
      fc.array(fc.option(tie('node')), { maxLength: 4 }),
      fc.record({ '.value': scalar, '.priority': priority }, { noNullPrototype: true }),
      fc.tuple(branch, priority).map(([children, own]) => ({ ...children, '.priority': own })),
    ),
  };
});

/** The order of keys counts, since it is that of a list's elements. A priority may come anywhere. */
const spelled = (value) =>
  typeof value !== 'object' || value === null
    ? value
    : [
        Array.isArray(value) && value.length,
        value['.priority'],
        Object.entries(value).flatMap(([name, child]) => (name === '.priority' ? [] : [name, spelled(child)])),
      ];

/** As a server may send it. */
const reversed = (value) =>
  typeof value !== 'object' || value === null
    ? value
    : Object.fromEntries(
        Object.entries(value)
          .reverse()
          .map(([name, child]) => [name, reversed(child)]),
      );

test('an answer has the values of a snapshot, in whatever order its keys arrive', async () => {
  const cache = new SdkCache(firebase.client.ref());
  const property = fc.asyncProperty(node, async (value) => {
    const raw = firebase.otherClient.ref(uniqueName());
    await raw.set(value);
    const [snapshot, sent] = await Promise.all([raw.get(), cache.get(firebase.client.ref(raw.key))]);
    const children = new Map();
    snapshot.forEach((child) => void children.set(child.key, spelled(child.val())));
    for (const answer of [new Answer(sent), new Answer(reversed(snapshot.exportVal()))]) {
      expect(answer.exists()).toBe(snapshot.exists());
      expect(spelled(answer.val())).toEqual(spelled(snapshot.val()));
      expect(spelled(answer.exportVal())).toEqual(spelled(snapshot.exportVal()));
      expect(new Map(answer.children().map(({ key, stored }) => [key, spelled(stored)]))).toEqual(children);
    }
  });
  await fc.assert(property, runs(300));
});
