import { show } from '../../show.js';
import { type Bound, MAX_KEY, MIN_KEY, type Query } from './query.js';

const ORDERS = new Map([
  ['.key', 'orderByKey()'],
  ['.value', 'orderByValue()'],
  ['.priority', 'orderByPriority()'],
]);

/** A query as the SDK calls that make it, such as `orderByChild("delay").limitToLast(10)`. */
export function describeQuery({ orderBy, implicitOrder, start, end, limit }: Query): string {
  function argumentsOf({ value, key }: Bound): string {
    if (orderBy === '.key') return show(key);
    return key === MIN_KEY || key === MAX_KEY ? show(value) : `${show(value)}, ${show(key)}`;
  }
  const calls = implicitOrder ? [] : [ORDERS.get(orderBy) ?? `orderByChild(${show(orderBy)})`];
  if (start?.inclusive && end?.inclusive && start.value === end.value && argumentsOf(start) === argumentsOf(end)) {
    calls.push(`equalTo(${argumentsOf(start)})`);
  } else {
    if (start) calls.push(`${start.inclusive ? 'startAt' : 'startAfter'}(${argumentsOf(start)})`);
    if (end) calls.push(`${end.inclusive ? 'endAt' : 'endBefore'}(${argumentsOf(end)})`);
  }
  if (limit) calls.push(`${limit.from === 'start' ? 'limitToFirst' : 'limitToLast'}(${limit.count})`);
  return calls.join('.');
}
