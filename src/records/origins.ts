import { childOf, getOrCreate, isList, isPlainObject } from '../base/values.js';

export function holdsObjects(value: unknown): boolean {
  return isPlainObject(value) || (isList(value) && value.some(holdsObjects));
}

/**
 * Which element of an old array each element of a new one was, so that its hidden fields go with it. That is told by
 * its id, its whole content, a text that only it has, or else by its place if the length is the same.
 */
export function originsOf(before: readonly unknown[], after: readonly unknown[]): (number | undefined)[] {
  const byPrint = new Map<string, number[]>();
  const byText = new Map<string, number[]>();
  for (const [index, element] of before.entries()) {
    if (holdsObjects(element)) getOrCreate(byPrint, fingerprint(element), () => []).push(index);
    for (const text of textsOf(element)) getOrCreate(byText, text, () => []).push(index);
  }
  const origins = Array.from(after, (item) =>
    holdsObjects(item) ? byPrint.get(fingerprint(item))?.shift() : undefined,
  );
  const unclaimed = new Set([...byPrint.values()].flat().filter((index) => isAnonymous(before[index])));
  const edited = [...after.keys()].filter((index) => origins[index] === undefined && isAnonymous(after[index]));

  function claim(index: number, origin: number | undefined): void {
    if (origins[index] === undefined && origin !== undefined && unclaimed.delete(origin)) origins[index] = origin;
  }
  for (const index of edited) {
    const owners = textsOf(after[index]).map((text) => byText.get(text));
    claim(index, owners.find((indexes) => indexes?.length === 1)?.[0]);
  }
  if (before.length === after.length) for (const index of edited) claim(index, index);
  return origins;
}

function isAnonymous(element: unknown): boolean {
  return holdsObjects(element) && idOf(element) === undefined;
}

function textsOf(element: unknown): string[] {
  const fields = isPlainObject(element) ? Object.entries(element) : [];
  return fields.flatMap(([key, value]) => (typeof value === 'string' ? [`${key}.${value}`] : []));
}

function idOf(element: unknown): unknown {
  return childOf(element, '_id') ?? childOf(element, 'id');
}

function fingerprint(element: unknown): string {
  try {
    return JSON.stringify(idOf(element) ?? element, (_, value: unknown) =>
      typeof value === 'bigint' ? `${value}` : value,
    );
  } catch {
    // It is circular, which the check of the edits reports with its path.
    return '';
  }
}
