import { expect } from 'vitest';
import { closing } from './servers.js';

export const ids = (records) => records.map((record) => record?.id ?? null);
export const range = (length) => Array.from({ length }, (_, index) => index);
/** Records r000, r001 and so on, whose ids sort alike on both databases. */
export const numbered = (length, fields = () => ({})) => range(length).map((n) => ({ id: idOf(n), n, ...fields(n) }));
export const idOf = (n) => `r${String(n).padStart(4, '0')}`;

export async function collect(iterable) {
  const values = [];
  for await (const value of iterable) values.push(value);
  return values;
}

export async function next(iterator) {
  const { done, value } = await iterator.next();
  expect(done).toBe(false);
  return value;
}

/** What a promise rejects with. */
export function failure(promise) {
  return promise.then(
    (value) => expect.unreachable(`It resolved to ${JSON.stringify(value)}`),
    (error) => error,
  );
}

/** Consumes an iterator in the background. */
export function follow(iterator) {
  const consumer = { values: [], error: undefined, hasEnded: false, last: () => consumer.values.at(-1), iterator };
  closing(iterator);
  consumer.ended = (async () => {
    for await (const value of iterator) consumer.values.push(value);
  })()
    .catch((error) => (consumer.error = error))
    .finally(() => (consumer.hasEnded = true));
  consumer.until = (expected, view = (value) => value) =>
    expect
      .poll(() => consumer.error ?? (consumer.values.length > 0 ? view(consumer.last()) : 'no value yet'))
      .toEqual(expected);
  return consumer;
}

/** Repeats a write until the function that it gives is called. */
export function keepWriting(write) {
  let isOver = false;
  const writing = (async () => {
    for (let n = 0; !isOver; n++) await write(n);
  })();
  return closing({ stop: () => ((isOver = true), writing) }).stop;
}

/** The records that the events of a watch add up to. Throws at the first event that is not legal. */
export function fold(events) {
  const records = new Map();
  let readies = 0;
  for (const event of events) {
    if (event.type === 'ready') readies++;
    else if (records.has(event.id) === (event.type === 'added'))
      throw new Error(`Illegal ${event.type} of ${event.id}`);
    else if (readies === 0 && event.type !== 'added') throw new Error(`${event.type} before ready`);
    if (readies > 1) throw new Error('A second ready');
    if (event.type === 'removed') records.delete(event.id);
    else if (event.record) records.set(event.id, event.record);
  }
  return readies === 1 ? byId([...records.values()]) : 'not ready';
}

export const byId = (records) => Object.fromEntries(records.map((record) => [record.id, record]));
export const brief = (events) => events.map(({ type, id }) => (id === undefined ? type : `${type} ${id}`));

/** A watch that has reached `ready`. */
export async function readyWatch(repo, query, options) {
  const watch = closing(repo.watch(query, options));
  while ((await next(watch)).type !== 'ready');
  return watch;
}
