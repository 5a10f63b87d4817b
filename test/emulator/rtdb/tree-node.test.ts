import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseValue } from '../../../emulator/rtdb/tree/parse-value.js';
import { toJson, WIRE } from '../../../emulator/rtdb/tree/to-json.js';
import { TreeNode } from '../../../emulator/rtdb/tree/tree-node.js';
import { runs } from '../../support/model.js';

const nodeOf = (json) => parseValue(json, [], TreeNode.EMPTY, 0);

test('large nodes are equal exactly when their JSON is, however their pages were cut', () => {
  const start = nodeOf(Array(1100).fill(0));
  const edits = fc.array(fc.tuple(fc.constantFrom('31', '32', '032', '1023', '1100'), fc.constantFrom(null, 0, 1)), {
    maxLength: 4,
  });
  const edited = edits.map((list) => list.reduce((node, [key, value]) => node.with([key], nodeOf(value)), start));
  const property = fc.property(edited, edited, (a, b) => {
    expect(a.equals(b)).toBe(toJson(a, WIRE) === toJson(b, WIRE));
    expect(a.equals(nodeOf(JSON.parse(toJson(a, WIRE))))).toBe(true);
  });
  fc.assert(property, runs(300));
});
