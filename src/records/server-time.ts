import { isList, isPlainObject, type Path } from '../base/values.js';

class ServerTimeMarker {
  /** A record that is logged or sent on must not show the marker as an empty object. */
  toJSON(): string {
    return 'serverTime()';
  }
}

/** Stands for the database's clock, anywhere in the data of a record or in a value of a patch. */
export const SERVER_TIME: object = Object.freeze(new ServerTimeMarker());

/** Where in a checked value the marker is. */
export function serverTimePaths(value: unknown, base: Path = []): Path[] {
  if (value === SERVER_TIME) return [base];
  if (!isList(value) && !isPlainObject(value)) return [];
  return Object.entries(value).flatMap(([key, child]) =>
    typeof child === 'object' ? serverTimePaths(child, [...base, key]) : [],
  );
}

/** The value with each marker replaced. Containers that hold none are shared, not copied. */
export function replaceServerTimes<T>(value: T, replace: (path: Path) => unknown, base: Path = []): T {
  if (value === SERVER_TIME) return replace(base) as T;
  if (serverTimePaths(value).length === 0) return value;
  const below = (child: unknown, key: string | number): unknown =>
    replaceServerTimes(child, replace, [...base, `${key}`]);
  if (isList(value)) return value.map(below) as T;
  return Object.fromEntries(Object.entries(value as object).map(([key, child]) => [key, below(child, key)])) as T;
}
