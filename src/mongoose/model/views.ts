import type { Schema } from 'mongoose';
import { overlap, startsWithPath, type Fields, type Path } from '../../base/values.js';
import { ID, withoutIndexes, type Field, type Sort, type View } from '../../query/criteria.js';
import { discriminatorOf } from '../connection/schema-internals.js';
import { hasComputedDefaults } from './defaults.js';
import { layoutOf, placesAlong, type Layout } from './layout.js';
import type { IdAlias } from './ids.js';

/** Whether the hidden field at a record's path is among `reveals`, whose paths leave out the indexes of arrays. */
export function isRevealed(reveals: readonly Field[] | undefined, path: Path): boolean {
  if (!reveals) return false;
  const names = [path, withoutIndexes(path)].map((keys) => keys.join('.'));
  return reveals.some(({ name }) => names.includes(name));
}

/** Whether the caller will look at the value at a record's path, or at a part of it. */
export function isInView({ needs, omits, reveals = [] }: View, path: Path): boolean {
  const forms = [path, withoutIndexes(path)];
  if (omits?.some((field) => forms.some((each) => startsWithPath(each, field.path)))) return false;
  const isNeeded = needs?.some((field) => forms.some((each) => overlap(each, field.path))) ?? true;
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

export type SortedView = View & { readonly sort?: readonly Sort[] | undefined };

/** Works out which fields the server may leave out of a read. */
export class Projections {
  readonly #root: Layout;
  readonly #hidden: Path[];

  constructor(
    private readonly schema: Schema,
    private readonly alias: IdAlias,
  ) {
    this.#root = layoutOf(schema);
    this.#hidden = [...this.#root.fields].filter(([, { isHidden }]) => isHidden).map(([name]) => [name]);
  }

  /** `hasInitHooks`: such a hook, like a computed default, may look at any field that is not hidden. */
  of(view: SortedView, hasInitHooks: boolean): Fields | undefined {
    const { needs, omits = [], reveals = [], keeps = [], sort = [] } = view;
    const isWhole = hasInitHooks || hasComputedDefaults(this.schema);
    const variantKey = discriminatorOf(this.schema)?.key ?? '_id';
    const kept = [['_id'], [variantKey], ...this.#pathsOf([...reveals, ...keeps, ...sort.map(({ field }) => field)])];
    if (needs && (!isWhole || needs.length + reveals.length === 0)) {
      // A dotted path would lose a parent that is null, which a record shows.
      return Object.fromEntries([...kept, ...this.#pathsOf(needs)].map(([top = '']) => [top, 1]));
    }
    const omitted = isWhole ? [] : this.#pathsOf(omits).filter((path) => this.#leadsThroughObjects(path));
    return excluding([...this.#hidden, ...omitted].filter((path) => !kept.some((other) => overlap(path, other))));
  }

  #pathsOf(fields: readonly Field[]): Path[] {
    return fields.map((field) => (field === ID ? ['_id'] : this.alias.storedPath(field.path)));
  }

  /** The server would also omit the field from each element of an array, or omit what tells a subdocument's kind. */
  #leadsThroughObjects(path: Path): boolean {
    const parents = placesAlong(this.#root, path.slice(0, -1));
    return (
      parents?.every(({ kind, layout }) => /^(object|map)$/.test(kind) && !layout?.schema?.discriminators) ?? false
    );
  }
}

/** The server refuses a projection that names both a field and a part of it. */
function excluding(paths: readonly Path[]): Fields | undefined {
  const isPart = (path: Path): boolean => paths.some((other) => other.length < path.length && overlap(path, other));
  const names = paths.filter((path) => !isPart(path)).map((path) => path.join('.'));
  return names.length > 0 ? Object.fromEntries(names.map((name) => [name, 0])) : undefined;
}
