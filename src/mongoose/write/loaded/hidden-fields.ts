import type { Schema } from 'mongoose';
import { childOf, isList, isPlainObject, startsWithPath, valueAt } from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import { withoutIndexes } from '../../../query/criteria.js';
import { heldAt, membersOf } from '../../connection/document-internals.js';
import { partsOf } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { remembered } from '../../model/family.js';
import { decodedCopy } from '../../model/stored-forms.js';

/** What `findById` leaves out. As in a projection, a path steps into an array without an index. */
export const hiddenPathsOf = remembered((schema): Path[] => collect(schema, []));

function collect(schema: Schema, outer: readonly Schema[]): Path[] {
  if (outer.includes(schema)) return [];
  const all = Object.entries(schema.paths).flatMap(([name, type]): Path[] => {
    if (name.includes('$*') || name === '_id') return [];
    const path = name.split('.');
    const { isHidden, inner, container, schema: child } = partsOf(type);
    if (isHidden || (container === 'array' && !child && inner && partsOf(inner).isHidden)) return [path];
    return child && container !== 'map' ? collect(child, [...outer, schema]).map((rest) => [...path, ...rest]) : [];
  });
  return all.filter(([top]) => outer.length > 0 || top !== schema.get('discriminatorKey'));
}

/**
 * The fields that a document is loaded without. Mongoose would lose them whenever it writes the array or the object
 * around them whole, so they are put back into its update.
 */
export class HiddenFields {
  /** The stored form of each element of an array, which may move before it is saved. */
  readonly #origins = new WeakMap<object, unknown>();

  constructor(
    readonly paths: readonly Path[],
    private readonly stored: Fields,
  ) {}

  get projection(): Fields | undefined {
    return this.paths.length > 0 ? Object.fromEntries(this.paths.map((path) => [path.join('.'), 0])) : undefined;
  }

  /** A copy of the document without them, and with its values as the driver would have decoded them. */
  visible(): Fields {
    return decodedCopy(this.stored, this.paths) as Fields;
  }

  /** To be called with the loaded document, before anything changes it. */
  follow(document: AnyDocument): void {
    for (const path of this.paths) this.#follow(document, this.stored, path);
  }

  /** `value` is about to be written over `path` of the document. */
  restore(document: AnyDocument, path: Path, value: unknown): unknown {
    const field = withoutIndexes(path);
    const inside = this.paths.filter((each) => each.length > field.length && startsWithPath(each, field));
    const origin = valueAt(this.stored, path);
    return inside.reduce(
      (whole, each) => this.#restore(whole, heldAt(document, path), origin, each.slice(field.length)),
      value,
    );
  }

  #follow(held: unknown, origin: unknown, [key = '', ...rest]: Path): void {
    const members = membersOf(held);
    if (!isList(members)) {
      if (rest.length > 0) this.#follow(childOf(members, key), childOf(origin, key), rest);
      return;
    }
    for (const [index, element] of members.entries()) {
      if (typeof element !== 'object' || element === null) continue;
      this.#origins.set(element, childOf(origin, String(index)));
      this.#follow(element, childOf(origin, String(index)), [key, ...rest]);
    }
  }

  #restore(value: unknown, held: unknown, origin: unknown, path: Path): unknown {
    const members = membersOf(held);
    if (isList(value) && isList(members)) {
      return value.map((element, index) => {
        const subdocument = members[index] as object;
        return this.#restore(element, subdocument, this.#origins.get(subdocument), path);
      });
    }
    const [key = '', ...rest] = path;
    // `minimize` has dropped an object that held nothing but hidden fields.
    const parent = value === undefined && isPlainObject(members) ? {} : value;
    if (!isPlainObject(parent) || !isPlainObject(origin)) return value;
    const child =
      rest.length > 0
        ? this.#restore(parent[key], childOf(members, key), origin[key], rest)
        : Object.hasOwn(parent, key)
          ? parent[key]
          : origin[key];
    return child === undefined ? value : inOrderOf(origin, { ...parent, [key]: child });
  }
}

function inOrderOf(model: Fields, fields: Fields): Fields {
  const known = Object.keys(model).filter((key) => Object.hasOwn(fields, key));
  return { ...Object.fromEntries(known.map((key) => [key, undefined])), ...fields };
}
