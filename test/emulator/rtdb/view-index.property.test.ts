import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MAX_KEY, MIN_KEY, type Query, type Side } from '../../../emulator/rtdb/query/query.js';
import { parseBound } from '../../../emulator/rtdb/query/query-parts.js';
import { QueryView } from '../../../emulator/rtdb/query/query-view.js';
import { type Change, changeOfChild, writtenAt } from '../../../emulator/rtdb/store/change.js';
import { type DataEvent, eventForView } from '../../../emulator/rtdb/store/data-event.js';
import { ADMIN } from '../../../emulator/rtdb/store/identity.js';
import { type Listener, Listeners } from '../../../emulator/rtdb/store/listeners.js';
import { applyWrite, setAt, updateAt, type Write } from '../../../emulator/rtdb/store/write.js';
import { toJson, WIRE } from '../../../emulator/rtdb/tree/to-json.js';
import { TreeNode } from '../../../emulator/rtdb/tree/tree-node.js';

const PATH = ['list'];
const client = { identity: ADMIN };

const key = fc.constantFrom('-1', '0', '00', '2', '10', '2147483648', '-', 'A', 'a', 'b');
const scalar = fc.constantFrom(false, true, -1, 0, 2, 10, '', '10', '2', 'a');
const child = fc.oneof(
  scalar,
  fc.record({
    n: fc.oneof(scalar, fc.constantFrom(null, { deep: 1 })),
    pad: fc.nat(1),
    '.priority': fc.constantFrom(null, 2, 'a'),
  }),
);
const children = fc.dictionary(key, fc.option(child, { freq: 3 }), { maxKeys: 8 });

const write: fc.Arbitrary<Write> = fc.oneof(
  fc.tuple(key, fc.option(child, { freq: 2 })).map(([name, json]) => setAt([...PATH, name], json)),
  fc.tuple(key, fc.option(scalar)).map(([name, json]) => setAt([...PATH, name, 'n'], json)),
  children.map((json) => updateAt(PATH, json)),
  children.map((json) => setAt(PATH, json)),
  fc.oneof(children, fc.option(scalar)).map((list) => setAt([], { list })),
);

const query: fc.Arbitrary<Query> = fc.constantFrom('.key', '.value', '.priority', 'n').chain((orderBy) => {
  const request = fc.record({
    value: orderBy === '.key' ? fc.oneof(key, key, fc.constantFrom(MIN_KEY, MAX_KEY)) : fc.option(scalar),
    key: fc.option(key, { freq: 2 }),
    inclusive: fc.boolean(),
  });
  return fc.record(
    {
      orderBy: fc.constant(orderBy),
      start: request.map((each) => parseBound(orderBy, 'start', each)),
      end: request.map((each) => parseBound(orderBy, 'end', each)),
      limit: fc.record({ count: fc.integer({ min: 1, max: 3 }), from: fc.constantFrom<Side>('start', 'end') }),
    },
    { requiredKeys: ['orderBy'] },
  );
});

const steps = fc.array(
  // Enough queries join for the index to have several pages.
  fc.record({ joining: fc.array(query, { maxLength: 60, size: 'max' }), leaving: fc.array(fc.nat()), write }),
  { maxLength: 25, size: 'max' },
);

function describeEvent(id: number, event: DataEvent): string {
  const parts = event.type === 'put' ? [['', event.node] as const] : [...event.children];
  return `${id} ${event.type} ${parts
    .map(([path, node]) => `${path}=${toJson(node, WIRE)}`)
    .sort()
    .join()}`;
}

test('views get the same events, in the same order, as if each were shown every write', () => {
  fc.assert(
    fc.property(steps, (scenario) => {
      const listeners = new Listeners(() => []);
      const live: { id: number; listener: Listener; twin: QueryView }[] = [];
      const sent: string[] = [];
      let root = TreeNode.EMPTY;
      let nextId = 0;

      for (const { joining, leaving, write } of scenario) {
        for (const query of joining) {
          const [id, view, twin] = [nextId++, new QueryView(query), new QueryView(query)];
          const onEvent = (event: DataEvent): void => void sent.push(describeEvent(id, event));
          const listener: Listener = { client, path: PATH, query, view, onEvent, onRevoked: () => {} };
          for (const each of [view, twin]) each.reset(root.at(PATH));
          listeners.add(listener, []);
          live.push({ id, listener, twin });
        }
        for (const pick of leaving)
          for (const { listener } of live.splice(pick % live.length, 1)) listeners.remove(listener);

        const outcome = applyWrite(root, write, 0);
        const change: Change = { before: root, after: outcome.root, written: writtenAt(outcome.changed) };
        root = outcome.root;
        listeners.notify(change, undefined);

        const local = changeOfChild(change, 'list');
        const expected = live.flatMap(({ id, twin }) => {
          const event = local && eventForView(PATH, twin, local);
          return event ? [describeEvent(id, event)] : [];
        });
        expect(sent.splice(0)).toEqual(expected);
      }
    }),
    { seed: 20_240_229, numRuns: 60 },
  );
});
