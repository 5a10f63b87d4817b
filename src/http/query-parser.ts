import { and, contains, containsText, gt, gte, lt, lte, noneOf, not, oneOf, startsWith } from '../index.js';
import type { Filter, Issue, OrderBy, Where } from '../index.js';
import { LIST_OPERATORS, PAGING_PARAMETERS, PARSER, toAllowList } from './allow-list.js';
import type { AllowList, OperatorName, QueryParserOptions, Value, ValueType } from './allow-list.js';
import { refusal, refuse } from './refusal.js';

/**
 * A query for `page`. What the client did not ask for is left out, so defaults can be spread before it.
 *
 * @example
 * const query = queryParser<Flight>({ filters: { delay: 'number' } })('?delay[gte]=60');
 * await flights.page({ orderBy: { date: 'desc' }, ...query, where: and(query.where, { origin: 'SFO' }) });
 */
export interface ParsedQuery<T> {
  /** All of the client's conditions. Join your own to it with `and`. */
  readonly where: Filter<T>;
  /** From `sort`. */
  readonly orderBy?: OrderBy<T>;
  /** From `limit`. Defaults to 20, or to `maxLimit` if that is less. */
  readonly limit: number;
  /** From `after`: the `next` of the previous page. */
  readonly after?: string;
  /** From `before`: the `previous` of the following page. */
  readonly before?: string;
}

const DEFAULT_LIMIT = 20;
const MAX_CONDITIONS = 20;
const MAX_LIST_LENGTH = 200;
const FIELD_AND_OPERATOR = /^([^[\]]+)(?:\[([^[\]]*)\])?$/;
const OPERATORS = { gt, gte, lt, lte, not, oneOf, noneOf, startsWith, containsText, contains };

/**
 * Makes a function that turns a query string into a query. It takes `URLSearchParams`, a URL, or the text of either,
 * and throws `invalid` for any field, operator, sort or parameter that is not declared here.
 *
 * @example
 * const parse = queryParser<Flight>({ filters: { origin: 'string', delay: 'number' }, sorts: ['date', 'delay'] });
 * await flights.page(parse('?origin=SFO&delay[gte]=60&sort=-delay,date&limit=20'));
 */
export function queryParser<T>(
  options: NoInfer<QueryParserOptions<T>>,
): (query: URLSearchParams | URL | string) => ParsedQuery<T> {
  const allowed = toAllowList(options);
  return (query) => new Reading<T>(allowed).read(readParameters(query, allowed));
}

/** Reads one query string. It goes on past a mistake, so that the client learns of them all at once. */
class Reading<T> {
  readonly #issues: Issue[] = [];
  readonly #conditions: Where<T>[] = [];
  readonly #paging: { limit: number; orderBy?: OrderBy<T>; after?: string; before?: string };

  constructor(private readonly allowed: AllowList) {
    this.#paging = { limit: Math.min(DEFAULT_LIMIT, allowed.maxLimit) };
  }

  read(parameters: ReadonlyMap<string, readonly string[]>): ParsedQuery<T> {
    for (const [name, texts] of parameters) {
      const message = isPaging(name, this.allowed) ? this.#readPaging(name, texts) : this.#readFilter(name, texts);
      if (message !== undefined) this.#issues.push({ path: name, message });
    }
    if (this.#paging.after !== undefined && this.#paging.before !== undefined) {
      this.#issues.push({ path: 'before', message: 'cannot be used together with "after". Keep one of them' });
    }
    if (this.#conditions.length > MAX_CONDITIONS) {
      this.#issues.push({ path: '', message: `the query has more than ${MAX_CONDITIONS} conditions. Use fewer` });
    }
    if (this.#issues.length > 0) throw refusal(PARSER, this.#issues);
    return { where: and<T>(...this.#conditions), ...this.#paging };
  }

  // Each of these gives what is wrong with its parameter, if anything is.

  #readPaging(name: string, [text = '', ...others]: readonly string[]): string | undefined {
    if (others.length > 0) return 'is given more than once';
    if (name === 'sort') return this.#readSort(text);
    if (name === 'limit') return this.#readLimit(text);
    const source = name === 'after' ? '"next" of the previous page' : '"previous" of the following page';
    if (text === '') return `is empty. Pass the ${source}, or leave it out`;
    this.#paging[name as 'after' | 'before'] = text;
    return undefined;
  }

  #readLimit(text: string): string | undefined {
    const { maxLimit } = this.allowed;
    const limit = /^\d+$/.test(text) ? Number(text) : 0;
    if (limit < 1 || limit > maxLimit) return `must be a whole number from 1 to ${maxLimit}`;
    this.#paging.limit = limit;
    return undefined;
  }

  #readSort(text: string): string | undefined {
    const { sorts } = this.allowed;
    if (sorts.length === 0) return this.#unknownParameter();
    const order = new Map<string, 'asc' | 'desc'>();
    for (const part of text.split(',')) {
      const field = part.replace(/^-/, '');
      if (!sorts.includes(field)) return `must list some of ${sorts.join(', ')}, each with a - before it to descend`;
      if (order.has(field)) return 'names a field twice';
      order.set(field, field === part ? 'asc' : 'desc');
    }
    this.#paging.orderBy = Object.fromEntries(order) as OrderBy<T>;
    return undefined;
  }

  #readFilter(name: string, texts: readonly string[]): string | undefined {
    const [, field = '', named] = FIELD_AND_OPERATOR.exec(name) ?? [];
    const type = this.allowed.filters.get(field);
    if (!type) return this.#unknownParameter();
    if (type.isArray && named === undefined) return `is an array, and equals no value. Use ${field}[contains]`;
    const operator = (named ?? (texts.length > 1 ? 'oneOf' : undefined)) as OperatorName | undefined;
    if (operator !== undefined && !type.operators.includes(operator)) {
      return named === undefined ? 'is given more than once' : unknownOperator(type);
    }
    const isList = LIST_OPERATORS.some((listed) => listed === operator);
    // Each `contains` is a condition of its own, so the array must hold all of the values.
    if (!isList && !type.isArray && texts.length > 1) return 'is given more than once';
    if (texts.length > MAX_LIST_LENGTH) return `has more than ${MAX_LIST_LENGTH} values. Use fewer`;
    const values = texts.map(type.read);
    if (values.includes(undefined))
      return `must be ${type.expected}${isList ? '. Repeat the name for each value' : ''}`;
    for (const operand of isList ? [values] : values) {
      const condition = operator === undefined ? operand : apply(operator, operand as Value | Value[]);
      this.#conditions.push({ [field]: condition } as Where<T>);
    }
    return undefined;
  }

  #unknownParameter(): string {
    const { filters, sorts } = this.allowed;
    const paging = PAGING_PARAMETERS.filter((name) => !filters.has(name) && (name !== 'sort' || sorts.length > 0));
    const known = [...filters.keys(), ...paging];
    return `is not a parameter. The parameters are ${known.join(', ')}`;
  }
}

function isPaging(name: string, { filters }: AllowList): boolean {
  return PAGING_PARAMETERS.includes(name) && !filters.has(name);
}

/** The allow-list has made sure that the operand is of a type that the operator takes. */
function apply(operator: OperatorName, operand: Value | Value[]): unknown {
  return (OPERATORS[operator] as (operand: unknown) => unknown)(operand);
}

function unknownOperator({ operators }: ValueType): string {
  const allowed = operators.length > 0 ? `The operators are ${operators.join(', ')}` : 'Leave the operator out';
  return `has an operator that this field does not allow. ${allowed}`;
}

const MAX_LENGTH = 8192;
/** A cursor holds the values that it sorts by, so it may be long. This is the repository's own limit. */
const MAX_CURSOR_LENGTH = 65_536;
const STARTS_A_URL = /^(\/|https?:\/\/)/i;

/** The values of each parameter, by its decoded name. */
function readParameters(input: URLSearchParams | URL | string, allowed: AllowList): Map<string, string[]> {
  const parameters = new Map<string, string[]>();
  let length = 0;
  for (const [name, value] of toSearchParams(input)) {
    const values = parameters.get(name) ?? [];
    const isCursor =
      (name === 'after' || name === 'before') &&
      isPaging(name, allowed) &&
      values.length === 0 &&
      value.length <= MAX_CURSOR_LENGTH;
    // The 2 are for `=` and `&`, so that a flood of empty parameters counts too.
    if (!isCursor) length += name.length + value.length + 2;
    if (length > MAX_LENGTH) refuse(PARSER, '', `the query is longer than ${MAX_LENGTH} characters. Shorten it`);
    values.push(value);
    parameters.set(name, values);
  }
  return parameters;
}

function toSearchParams(input: unknown): URLSearchParams {
  if (input instanceof URLSearchParams) return input;
  if (input instanceof URL) return input.searchParams;
  if (typeof input !== 'string') {
    // A framework's own parser has already reshaped or dropped parameters, so its object cannot be checked.
    refuse(PARSER, '', 'needs URLSearchParams or the URL of the request. Pass request.url, and not request.query');
  }
  return new URLSearchParams(STARTS_A_URL.test(input) ? (/^[^?#]*(\?[^#]*)/.exec(input)?.[1] ?? '') : input);
}
