export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** The item at `index`, going round the list as often as it takes. */
export function cycle<T>(items: readonly T[], index: number): T {
  const item = items[index % items.length];
  if (item === undefined) throw new RangeError('The list is empty.');
  return item;
}

/** `count` items, evenly spaced. */
export function spaced<T>(items: readonly T[], count: number): T[] {
  return times(count, (index) => cycle(items, Math.floor((index * items.length) / count)));
}

/** Maps with one call at a time. */
export async function inSeries<T, R>(items: readonly T[], work: (item: T) => PromiseLike<R>): Promise<R[]> {
  const results: R[] = [];
  for (const item of items) results.push(await work(item));
  return results;
}

export async function collect<T>(source: AsyncIterable<T>): Promise<T[]> {
  const items: T[] = [];
  for await (const item of source) items.push(item);
  return items;
}
