import type { Field, View } from '../../query/criteria.js';
import { overlap, startsWithPath, type Path } from '../../base/values.js';
import { isIndex } from './layout.js';

/** Whether the hidden field at a record's path is among `reveals`, whose paths leave out the indexes of arrays. */
export function isRevealed(reveals: readonly Field[] | undefined, path: Path): boolean {
  if (!reveals) return false;
  const names = [path, path.filter((key) => !isIndex(key))].map((keys) => keys.join('.'));
  return reveals.some(({ name }) => names.includes(name));
}

/** Whether the caller will look at the value at a record's path, or at a part of it. */
export function isInView({ needs, omits, reveals = [] }: View, path: Path): boolean {
  const inEachElement = path.filter((key) => !isIndex(key));
  if (omits?.some((field) => [path, inEachElement].some((each) => startsWithPath(each, field.path)))) return false;
  const isNeeded = needs?.some((field) => overlap(path, field.path)) ?? true;
  return isNeeded || reveals.some((field) => field.path[0] === path[0]);
}

/** A view that serves each of several callers. None of them may reveal anything. */
export function widest(views: readonly View[]): View {
  const distinct = (fields: readonly Field[]): Field[] => [
    ...new Map(fields.map((each) => [each.name, each])).values(),
  ];
  if (views.every(({ needs }) => needs)) return { needs: distinct(views.flatMap(({ needs = [] }) => needs)) };
  const isOmittedByAll = ({ name }: Field): boolean =>
    views.every(({ omits }) => omits?.some((field) => field.name === name));
  return { omits: views[0]?.omits?.filter(isOmittedByAll) };
}
