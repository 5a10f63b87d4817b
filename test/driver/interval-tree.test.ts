import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IntervalTree } from '../../src/driver/interval-tree.js';
import { range } from '../support/consumers.js';

function found(tree, value) {
  const items = [];
  tree.containing(value, (item) => items.push(item));
  return items.sort((a, b) => a - b);
}

test('it finds just the intervals that contain a value, as they come and go', () => {
  const end = fc.option(fc.nat(20), { nil: undefined });
  const intervals = fc.array(fc.record({ low: end, high: end, stays: fc.boolean() }), { maxLength: 60, size: 'max' });
  const property = fc.property(intervals, fc.nat(20), (all, value) => {
    const tree = new IntervalTree((a, b) => a - b);
    const removals = all.map((interval, item) => tree.add({ ...interval, item }));
    removals.forEach((remove, item) => all[item].stays || remove());
    const holds = ({ low = -Infinity, high = Infinity, stays }) => stays && low <= value && value <= high;
    expect(found(tree, value)).toEqual(range(all.length).filter((item) => holds(all[item])));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a search among 10,000 intervals compares with few of them', () => {
  let comparisons = 0;
  const tree = new IntervalTree((a, b) => (comparisons++, a - b));
  for (const item of range(10_000)) tree.add({ low: item, high: item + 1, item });
  comparisons = 0;
  expect(found(tree, 5000.5)).toEqual([5000]);
  expect(comparisons).toBeLessThan(500);
});
