import { tryParseJson } from '../json.js';
import type { Bound, Query, Side } from '../query/query.js';
import { childOrder, parseBound, parseLimit } from '../query/query-parts.js';
import { invalid } from '../refusal.js';
import type { OrderBy } from '../tree/ordering.js';

const BOUNDS = { start: ['startAt', 'startAfter'], end: ['endAt', 'endBefore'] } as const;
const RANGE_PARAMS = [...BOUNDS.start, ...BOUNDS.end];
const QUERY_PARAMS = ['orderBy', 'equalTo', 'limitToFirst', 'limitToLast', ...RANGE_PARAMS];
const NAMED_ORDERS = new Map([
  ['$key', '.key'],
  ['$value', '.value'],
  ['$priority', '.priority'],
]);

export function hasQuery(params: URLSearchParams): boolean {
  return QUERY_PARAMS.some((name) => params.has(name));
}

export function hasBound(params: URLSearchParams): boolean {
  return params.has('equalTo') || RANGE_PARAMS.some((name) => params.has(name));
}

export function parseRestQuery(params: URLSearchParams): Query | undefined {
  if (!hasQuery(params)) return undefined;
  const orderBy = parseOrder(params.get('orderBy'));
  if (params.has('equalTo') && RANGE_PARAMS.some((name) => params.has(name))) {
    throw invalid('equalTo cannot be specified in addition to startAfter, startAt, endAt, or endBefore');
  }
  return {
    orderBy,
    start: boundOf(params, orderBy, 'start'),
    end: boundOf(params, orderBy, 'end'),
    limit: limitOf(params),
  };
}

function parseOrder(text: string | null): OrderBy {
  if (text === null) throw invalid('orderBy must be defined when other query parameters are defined');
  const name = tryParseJson(text);
  const orderBy = typeof name === 'string' ? (NAMED_ORDERS.get(name) ?? childOrder(name)) : undefined;
  if (orderBy === undefined) throw invalid('orderBy must be a valid JSON encoded path');
  return orderBy;
}

function refuseBoth(params: URLSearchParams, one: string, other: string): void {
  if (params.has(one) && params.has(other)) throw invalid(`Only one of ${one} and ${other} may be specified`);
}

/** A bound is a JSON value, which a comma and a key may follow. */
function boundOf(params: URLSearchParams, orderBy: OrderBy, side: Side): Bound | undefined {
  const [inclusive, exclusive] = BOUNDS[side];
  refuseBoth(params, inclusive, exclusive);
  const text = params.get('equalTo') ?? params.get(inclusive) ?? params.get(exclusive);
  if (text === null) return undefined;
  const parts = tryParseJson(`[${text}]`) as unknown[] | undefined;
  if (!parts || parts.length > 2) throw invalid('Constraint index field must be a JSON primitive');
  if (orderBy === '.key' && parts.length > 1) throw invalid('Too many parameters for key index');
  return parseBound(orderBy, side, { value: parts[0], key: parts[1], inclusive: !params.has(exclusive) });
}

export function limitOf(params: URLSearchParams): Query['limit'] {
  refuseBoth(params, 'limitToFirst', 'limitToLast');
  const name = params.has('limitToFirst') ? 'limitToFirst' : 'limitToLast';
  const text = params.get(name);
  if (text === null) return undefined;
  return { count: parseLimit(name, tryParseJson(text)), from: name === 'limitToFirst' ? 'start' : 'end' };
}
