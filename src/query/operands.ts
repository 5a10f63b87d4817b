import { describe, invalid } from '../base/fault.js';
import { idText, isBson, isValidDate } from '../base/plain.js';
import { isList } from '../base/values.js';
import { ALWAYS, ID, isIn, join, mapTests, type Bound, type Field, type Predicate, type TextTest } from './criteria.js';

/** What a condition is about. Errors use `name`, which inside `some` starts with that of the array. */
export interface Subject {
  readonly field: Field;
  readonly name: string;
}

// MongoDB takes patterns of up to about 32 kB, and a letter in all its cases can take 14 bytes.
const MAX_TEXT_LENGTH = 1000;
const MAX_TEXTS = 1000;
const COMPARABLE_BSON = /^(ObjectId|Long|Decimal128|Binary)$/;

export function scalar({ field, name }: Subject, operand: unknown): unknown {
  const value = field === ID ? idText(operand) : operand;
  if (typeof value === 'string') {
    if (value.isWellFormed()) return value;
    throw invalid(name, 'is compared with text that has half a surrogate pair. Use toWellFormed()');
  }
  if (field === ID) throw invalid('id', `is a string, and cannot be compared with ${describe(value)}`);
  if (value === null || typeof value === 'boolean' || typeof value === 'bigint' || Number.isFinite(value)) return value;
  if (isValidDate(value)) return new Date(value.getTime());
  if (isBson(value) && COMPARABLE_BSON.test(value._bsontype)) return value;
  const wayOut =
    value === undefined
      ? 'Leave the field out, use ifSet(), or use null to match an absent value'
      : 'Use a string, a finite number, a boolean, a Date, null, or an operator such as oneOf()';
  throw invalid(name, `cannot be compared with ${describe(value)}. ${wayOut}`);
}

export function scalars(subject: Subject, values: unknown): unknown[] {
  if (!isList(values)) throw invalid(subject.name, `needs an array for oneOf() or noneOf(), not ${describe(values)}`);
  return Array.from(values, (value) => scalar(subject, value));
}

export function bound(subject: Subject, value: unknown, inclusive: boolean): Bound {
  if (value === null) throw invalid(subject.name, 'cannot use null with this operator. Use null or not(null) alone');
  return { value: scalar(subject, value), inclusive };
}

export function between(subject: Subject, low: unknown, high: unknown): Predicate {
  const [lower, upper] = [bound(subject, low, true), bound(subject, high, true)];
  if (typeof low === typeof high) return { kind: 'range', field: subject.field, lower, upper };
  throw invalid(subject.name, `needs two values of one type for between(), not ${describe(low)} and ${describe(high)}`);
}

export function startsWith(subject: Subject, operand: unknown): Predicate {
  const [{ field }, prefix] = [subject, text(subject, 'startsWith', operand)];
  return field === ID && prefix === '' ? ALWAYS : { kind: 'prefix', field, prefix };
}

export function searchFor(subject: Subject, operand: unknown): Predicate {
  const part = text(subject, 'containsText', operand);
  return subject.field === ID && part === '' ? ALWAYS : textTest(subject, 'anywhere', [part], false);
}

export function ignoreCase(subject: Subject, condition: Predicate): Predicate {
  return mapTests(condition, (test) => {
    if (test.kind === 'text') return { ...test, ignoresCase: true };
    if (test.kind === 'prefix') return textTest(subject, 'start', [test.prefix], true);
    if (test.kind !== 'in' || test.values.some((value) => value !== null && typeof value !== 'string')) {
      throw invalid(subject.name, 'needs a string, oneOf(), startsWith() or containsText() inside ignoringCase()');
    }
    const texts = test.values.filter((value) => typeof value === 'string');
    const absent = isIn(test.field, test.values.includes(null) ? [null] : []);
    return texts.length > 0 ? join('or', [textTest(subject, 'whole', texts, true), absent]) : absent;
  });
}

function text(subject: Subject, operator: string, operand: unknown): string {
  if (typeof operand === 'string') return scalar(subject, operand) as string;
  throw invalid(subject.name, `needs a string for ${operator}(), not ${describe(operand)}`);
}

function textTest(
  { field, name }: Subject,
  extent: TextTest['extent'],
  texts: string[],
  ignoresCase: boolean,
): TextTest {
  if (texts.length > MAX_TEXTS) throw invalid(name, `has more than ${MAX_TEXTS} texts inside ignoringCase(). Split it`);
  if (texts.some(({ length }) => length > MAX_TEXT_LENGTH)) {
    throw invalid(name, `is searched for a text of more than ${MAX_TEXT_LENGTH} characters. Shorten it`);
  }
  return { kind: 'text', field, extent, texts, ignoresCase };
}
