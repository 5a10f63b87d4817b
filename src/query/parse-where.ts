import { describe, invalid } from '../base/fault.js';
import { isList, isPlainObject } from '../base/values.js';
import { Filter, Operator } from './conditions.js';
import { ALWAYS, ID, isIn, ITSELF, join, negate, NEVER, type Predicate } from './criteria.js';
import { parseField, parsePath } from './field.js';
import { between, bound, ignoreCase, scalar, scalars, searchFor, startsWith, type Subject } from './operands.js';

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
      const parts = where.operands.map((part) => this.filter(part, depth + 1, array));
      return where.name === 'everything' ? ALWAYS : join(where.name, parts);
    }
    if (!isPlainObject(where)) {
      throw invalid('where', `must be an object of conditions, and(), or() or everything(), not ${describe(where)}`);
    }
    const parts = Object.entries(where).map(([name, condition]) => {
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
  if (predicate !== ALWAYS || saysEverything(where)) return predicate;
  throw invalid('where', 'is missing or matches every record. Narrow it, or say `where: everything()` if you mean it');
}

function saysEverything(where: unknown): boolean {
  return where instanceof Filter && (where.name === 'everything' || where.operands.some(saysEverything));
}
