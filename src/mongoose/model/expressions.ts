// Filters as aggregation expressions. MongoDB's query language looks into every array on a path, and reads a numeric
// step both as an index and as a field of each element. An expression does only what it says, but uses no index.

import type { Fields, Path } from '../../base/values.js';
import { isTest, type Bound, type Predicate, type Test } from '../../query/criteria.js';
import { patternsOf } from '../../query/text.js';
import { rankOf, RANKS, TYPES_BY_RANK } from './dialect.js';

const VALUE = '$$value';
// `$arrayElemAt` fails on an index that needs more than 32 bits, and no document holds so many elements.
const ARRAY_INDEX = /^(0|[1-9]\d{0,8})$/;

/** The value at a path, as `valueAt` finds it: only a numeric step leads into an array. */
export function valueOf(path: Path, root: unknown = '$$ROOT'): unknown {
  const [top, ...rest] = path;
  return root === '$$ROOT' ? rest.reduce(childOf, `$${top}`) : path.reduce(childOf, root);
}

function childOf(parent: unknown, key: string): unknown {
  const element = ARRAY_INDEX.test(key)
    ? { $cond: [{ $isArray: [VALUE] }, { $arrayElemAt: [VALUE, Number(key)] }, '$$REMOVE'] }
    : '$$REMOVE';
  return withValue(parent, { $cond: [hasType('object'), `${VALUE}.${key}`, element] });
}

/** An expression that is true exactly when the local matcher passes the document, or the element at `root`. */
export function toExpression(predicate: Predicate, root: unknown = '$$ROOT'): unknown {
  if (isTest(predicate)) return withValue(valueOf(predicate.field.path, root), testOfValue(predicate));
  if (predicate.kind === 'not') return { $not: [toExpression(predicate.part, root)] };
  return { [`$${predicate.kind}`]: predicate.parts.map((part) => toExpression(part, root)) };
}

/** Compares the value at a path with another, in the order of a sort, across types. */
export function compared(path: Path, operator: '$eq' | '$gt' | '$lt', value: unknown): Fields {
  return { $expr: { [operator]: [{ $ifNull: [valueOf(path), null] }, { $literal: value }] } };
}

function testOfValue(test: Test): unknown {
  const elements = { $cond: [{ $isArray: [VALUE] }, VALUE, []] };
  switch (test.kind) {
    case 'in':
      return { $in: [{ $ifNull: [VALUE, null] }, { $literal: test.values }] };
    case 'range':
      return { $and: [...limitsOf(test.lower, '$gt'), ...limitsOf(test.upper, '$lt')] };
    case 'contains':
      return { $in: [{ $literal: test.value }, elements] };
    case 'prefix':
    case 'text': {
      const matches = patternsOf(test).map((regex) => ({ $regexMatch: { input: VALUE, regex: { $literal: regex } } }));
      // `$regexMatch` fails on what is not text, and `$and` does not promise to stop at the first false.
      return { $cond: [hasType('string'), { $or: matches }, false] };
    }
    case 'some':
      return { $anyElementTrue: [{ $map: { input: elements, in: toExpression(test.where, '$$this') } }] };
    case 'length':
      return toExpression(test.where, { $size: elements });
  }
}

/** A range matches only values of its operand's type, and never NaN, which an expression puts below every number. */
function limitsOf(bound: Bound | undefined, operator: '$gt' | '$lt'): unknown[] {
  if (!bound) return [];
  const rank = rankOf(bound.value);
  const isSameType =
    rank === RANKS.number
      ? [{ $isNumber: VALUE }, { $gte: [VALUE, -Infinity] }]
      : [{ $in: [{ $type: VALUE }, TYPES_BY_RANK[rank]] }];
  return [...isSameType, { [bound.inclusive ? `${operator}e` : operator]: [VALUE, { $literal: bound.value }] }];
}

function hasType(type: string): Fields {
  return { $eq: [{ $type: VALUE }, type] };
}

function withValue(value: unknown, expression: unknown): Fields {
  return { $let: { vars: { value }, in: expression } };
}
