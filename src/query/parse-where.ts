import { describe, invalid } from '../base/fault.js';
import { idText, isBson, isList, isPlainObject, isValidDate } from '../base/values.js';
import { Filter, Operator } from './conditions.js';
import { ALWAYS, ID, isIn, ITSELF, join, mapTests, nativeInSome, negate, NEVER } from './criteria.js';
import { parseField, parsePath, type Bound, type Field, type Predicate, type TextTest } from './criteria.js';
import { asksNothing } from './native.js';

const MAX_FILTER_DEPTH = 32;
const MAX_OPERANDS = 100_000;

/** Checks a filter that may come straight from a request. */
export function parseWhere(where: unknown): Predicate {
  return where === undefined ? ALWAYS : new WhereParser().filter(where, 1);
}

class WhereParser {
  #operands = 0;

  /** With `array`, the filter is about the fields of one of its elements. */
  filter(where: unknown, depth: number, array?: Subject): Predicate {
    this.#count(1, depth);
    if (where instanceof Filter) {
      if (where.name === 'native') return parseNative(where.operands[0], array);
      const parts = where.operands.map((part) => this.filter(part, depth + 1, array));
      return where.name === 'everything' ? ALWAYS : join(where.name, parts);
    }
    if (!isPlainObject(where)) {
      throw invalid('where', `must be an object of conditions, and(), or() or everything(), not ${describe(where)}`);
    }
    const parts = Object.entries(where).map(([name, condition]) => {
      if (name.startsWith('$'))
        throw invalid(name, 'starts with $. Use the operators of liverepo, or native() on MongoDB');
      const subject = array
        ? { field: { name, path: parsePath(name) }, name: `${array.name}.${name}` }
        : { field: parseField(name, 'where'), name };
      return this.#test(subject, condition, depth) ?? ALWAYS;
    });
    return join('and', parts);
  }

  /** `undefined` for `ifSet(undefined)`. It is not `ALWAYS`, which `not` would turn into a test that nothing passes. */
  #test(subject: Subject, condition: unknown, depth: number): Predicate | undefined {
    this.#count(condition instanceof Operator ? 0 : 1, depth);
    if (!(condition instanceof Operator)) return isIn(subject.field, [scalar(subject, condition)]);
    const [first] = condition.operands;
    switch (condition.name) {
      case 'ifSet':
        return condition.operands.length === 0 ? undefined : this.#test(subject, first, depth + 1);
      case 'not':
      case 'ignoringCase': {
        const inner = this.#test(subject, first, depth + 1);
        return inner && (condition.name === 'not' ? negate(inner) : ignoreCase(subject, inner));
      }
      case 'some':
      case 'hasLength':
        return this.#arrayTest(subject, condition.name, first, depth + 1);
      default:
        this.#count(isList(first) ? first.length : 1, depth);
        return compare(subject, condition);
    }
  }

  #arrayTest(array: Subject, operator: 'some' | 'hasLength', condition: unknown, depth: number): Predicate | undefined {
    const { field, name } = array;
    if (field === ID) throw invalid('id', `is a string, so ${operator}() cannot test it`);
    const isFilter = operator === 'some' && (condition instanceof Filter || isPlainObject(condition));
    const where = isFilter
      ? this.filter(condition, depth, array)
      : this.#test({ field: ITSELF, name }, condition, depth);
    if (!where || where === NEVER) return where;
    if (operator === 'some') return { kind: 'some', field, where };
    if (comparesNumbers(where)) return { kind: 'length', field, where };
    throw invalid(name, 'needs a number for hasLength(), or an operator on numbers such as gt(0)');
  }

  #count(operands: number, depth: number): void {
    if (depth > MAX_FILTER_DEPTH) throw invalid('where', `is nested more than ${MAX_FILTER_DEPTH} deep. Flatten it`);
    this.#operands += operands;
    // The filter as a whole is counted too.
    if (this.#operands > MAX_OPERANDS + 1) throw invalid('where', `has more than ${MAX_OPERANDS} operands. Split it`);
  }
}

/** `native()` has made a copy of its filter, or kept the reason why it could not. */
function parseNative(filter: unknown, array: Subject | undefined): Predicate {
  if (array) throw nativeInSome();
  if (!isPlainObject(filter)) throw filter;
  return { kind: 'native', filter };
}

function compare(subject: Subject, { name, operands: [first, second] }: Operator<unknown>): Predicate {
  const { field } = subject;
  switch (name) {
    case 'gt':
    case 'gte':
      return { kind: 'range', field, lower: bound(subject, first, name === 'gte') };
    case 'lt':
    case 'lte':
      return { kind: 'range', field, upper: bound(subject, first, name === 'lte') };
    case 'between':
      return between(subject, first, second);
    case 'oneOf':
      return isIn(field, scalars(subject, first));
    case 'noneOf':
      return negate(isIn(field, scalars(subject, first)));
    case 'contains':
      return { kind: 'contains', field, value: bound(subject, first, true).value };
    case 'startsWith':
      return startsWith(subject, first);
    default:
      return searchFor(subject, first);
  }
}

function comparesNumbers(where: Predicate): boolean {
  if (where.kind === 'not') return comparesNumbers(where.part);
  if (where.kind === 'range') return typeof (where.lower ?? where.upper)?.value === 'number';
  return where === ALWAYS || (where.kind === 'in' && where.values.every((value) => typeof value === 'number'));
}

/** The filter of a bulk write, which must not match every record by accident. */
export function parseDeliberateWhere(where: unknown): Predicate {
  const predicate = parseWhere(where);
  if (!matchesAll(predicate) || saysEverything(where)) return predicate;
  throw invalid('where', 'is missing or matches every record. Narrow it, or say `where: everything()` if you mean it');
}

function matchesAll(where: Predicate): boolean {
  if (where.kind === 'native') return asksNothing(where.filter);
  return where.kind === 'and' ? where.parts.every(matchesAll) : where.kind === 'or' && where.parts.some(matchesAll);
}

function saysEverything(where: unknown): boolean {
  return where instanceof Filter && (where.name === 'everything' || where.operands.some(saysEverything));
}

/** What a condition is about. Errors use `name`, which inside `some` starts with that of the array. */
interface Subject {
  readonly field: Field;
  readonly name: string;
}

// MongoDB takes patterns of up to about 32 kB, and a letter in all its cases can take 14 bytes.
const MAX_TEXT_LENGTH = 1000;
const MAX_TEXTS = 1000;
const COMPARABLE_BSON = /^(ObjectId|Long|Decimal128|Binary)$/;

function scalar({ field, name }: Subject, operand: unknown): unknown {
  const value = field === ID ? idText(operand) : operand;
  if (typeof value === 'string') {
    if (value.isWellFormed()) return value;
    throw invalid(name, 'is compared with text that has half a surrogate pair. Use toWellFormed()');
  }
  if (field === ID) throw invalid('id', `is a string, and cannot be compared with ${describe(value)}`);
  if (value === null || typeof value === 'boolean' || typeof value === 'bigint' || Number.isFinite(value)) return value;
  if (isValidDate(value)) return new Date(value.getTime());
  if (isBson(value) && COMPARABLE_BSON.test(value._bsontype)) return value;
  if (value instanceof Filter) throw invalid(name, 'is given a whole filter. Join that to the others with and()');
  const wayOut =
    value === undefined
      ? 'Leave the field out, use ifSet(), or use null to match an absent value'
      : 'Use a string, a finite number, a boolean, a Date, null, or an operator such as oneOf()';
  throw invalid(name, `cannot be compared with ${describe(value)}. ${wayOut}`);
}

function scalars(subject: Subject, values: unknown): unknown[] {
  if (!isList(values)) throw invalid(subject.name, `needs an array for oneOf() or noneOf(), not ${describe(values)}`);
  return Array.from(values, (value) => scalar(subject, value));
}

function bound(subject: Subject, value: unknown, inclusive: boolean): Bound {
  if (value === null) throw invalid(subject.name, 'cannot use null with this operator. Use null or not(null) alone');
  return { value: scalar(subject, value), inclusive };
}

function between(subject: Subject, low: unknown, high: unknown): Predicate {
  const [lower, upper] = [bound(subject, low, true), bound(subject, high, true)];
  if (typeof low === typeof high) return { kind: 'range', field: subject.field, lower, upper };
  throw invalid(subject.name, `needs two values of one type for between(), not ${describe(low)} and ${describe(high)}`);
}

function startsWith(subject: Subject, operand: unknown): Predicate {
  const [{ field }, prefix] = [subject, text(subject, 'startsWith', operand)];
  return field === ID && prefix === '' ? ALWAYS : { kind: 'prefix', field, prefix };
}

function searchFor(subject: Subject, operand: unknown): Predicate {
  const part = text(subject, 'containsText', operand);
  return subject.field === ID && part === '' ? ALWAYS : textTest(subject, 'anywhere', [part], false);
}

function ignoreCase(subject: Subject, condition: Predicate): Predicate {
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
