import { isBson, isList, isPlainObject } from '../base/values.js';
import { isTest, type Bound, type Predicate } from './criteria.js';

/**
 * The same text for the same filter, in whatever order its conditions were written. It is a stored format: page cursors
 * and the state of consumers depend on it.
 */
export function canonical(predicate: Predicate): string {
  if (predicate.kind === 'native') return `native(${nativeEntries(predicate.filter).sort().join()})`;
  if (!isTest(predicate)) {
    const parts = predicate.kind === 'not' ? [predicate.part] : predicate.parts;
    return `${predicate.kind}(${parts.map(canonical).sort().join()})`;
  }
  const field = JSON.stringify(predicate.field.name);
  switch (predicate.kind) {
    case 'in':
      return `in(${field},${predicate.values.map(operand).sort().join()})`;
    case 'range':
      return `range(${field},${bound(predicate.lower)},${bound(predicate.upper)})`;
    case 'prefix':
      return `prefix(${field},${operand(predicate.prefix)})`;
    case 'contains':
      return `contains(${field},${operand(predicate.value)})`;
    case 'text':
      return `text(${field},${predicate.extent},${predicate.ignoresCase},${predicate.texts.map(operand).sort().join()})`;
    case 'some':
    case 'length':
      return `${predicate.kind}(${field},${canonical(predicate.where)})`;
  }
}

function nativeEntries(object: object): string[] {
  return Object.entries(object).map(([key, value]) => `${JSON.stringify(key)}:${nativeValue(value)}`);
}

/** Inside a value the order of keys counts, as it does for the server. JSON alone would make all patterns alike. */
function nativeValue(value: unknown): string {
  if (isList(value)) return `[${value.map(nativeValue).join()}]`;
  if (isPlainObject(value)) return `{${nativeEntries(value).join()}}`;
  if (value instanceof Map) return nativeValue([...value]);
  if (value instanceof RegExp || typeof value === 'number' || typeof value === 'function') return String(value);
  return isBson(value) ? `${value._bsontype}(${operand(value)})` : operand(value);
}

function bound(end: Bound | undefined): string {
  return end ? `${end.inclusive ? '=' : ''}${operand(end.value)}` : '';
}

function operand(value: unknown): string {
  if (typeof value === 'bigint') return `${value}`;
  return value instanceof Date ? `@${value.getTime()}` : JSON.stringify(value);
}
