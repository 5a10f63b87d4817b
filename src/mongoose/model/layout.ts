import type { Schema, SchemaType } from 'mongoose';
import { invalid } from '../../base/fault.js';
import { getOrCreate, type Fields, type Path } from '../../base/values.js';
import type { Field } from '../../query/criteria.js';
import { defaultOf, discriminatorOf, partsOf } from '../connection/schema-internals.js';
import { idOf } from '../connection/sdk.js';

/** What a schema says about one place in a document. */
export interface Place {
  readonly kind: 'leaf' | 'mixed' | 'array' | 'map' | 'object';
  /** Absent for a plain nested object, and inside a mixed value. */
  readonly type?: SchemaType | undefined;
  /** For a leaf that needs no cast if it holds such a value: its `typeof`, or `'Date'`. */
  readonly jsType?: string | undefined;
  /** `select: false`. */
  readonly isHidden: boolean;
  /** The elements of an array, or the values of a map. */
  readonly inner?: Place | undefined;
  readonly layout?: Layout | undefined;
}

/** The fields of a document, a subdocument or a nested object. */
export interface Layout {
  readonly fields: Map<string, Place>;
  /** Whether fields that the schema does not name are allowed. */
  readonly isOpen: boolean;
  readonly schema?: Schema | undefined;
  /** The fields that have a default, once the presenter has worked them out. */
  defaults?: [string, Place][];
}

export const MIXED: Place = { kind: 'mixed', isHidden: false };

const JS_TYPES: Partial<Record<string, string>> = {
  String: 'string',
  Number: 'number',
  Boolean: 'boolean',
  Date: 'Date',
};
const layouts = new WeakMap<Schema, Layout>();

export function layoutOf(schema: Schema): Layout {
  const known = layouts.get(schema);
  if (known) return known;
  const isOpen = schema.get('strict') === false;
  const root: Layout = { fields: new Map(), isOpen, schema };
  // Set before it is filled, since a schema may contain itself.
  layouts.set(schema, root);
  for (const [name, type] of Object.entries(schema.paths)) {
    const path = name.split('.');
    if (path.includes('$*')) continue;
    let parent = root;
    for (const key of path.slice(0, -1)) {
      const nested = (): Place => ({ kind: 'object', isHidden: false, layout: { fields: new Map(), isOpen } });
      parent = getOrCreate(parent.fields, key, nested).layout ?? { fields: new Map(), isOpen };
    }
    parent.fields.set(path.at(-1) ?? '', placeFor(type));
  }
  return root;
}

function placeFor(type: SchemaType | undefined): Place {
  if (!type) return MIXED;
  const { schema, isHidden, container, inner: innerType } = partsOf(type);
  const own = { type, isHidden };
  if (container === 'map') return { ...own, kind: 'map', inner: placeFor(innerType) };
  if (container === 'array') {
    const inner = schema ? rootPlace(layoutOf(schema)) : placeFor(innerType);
    return { ...own, kind: 'array', inner, isHidden: isHidden || inner.isHidden };
  }
  if (schema) return { ...rootPlace(layoutOf(schema)), ...own };
  if (type.instance === 'Mixed' || type.instance === 'Union') return { ...own, kind: 'mixed' };
  return { ...own, kind: 'leaf', jsType: JS_TYPES[type.instance] };
}

/** Looked up on each use, since a discriminator may be added after the repository is made. */
export function variantsOf(schema: Schema | undefined): Schema[] {
  return schema?.discriminators ? Object.values(schema.discriminators) : [];
}

/** The layout of the discriminator that a stored document or subdocument belongs to. */
export function variantFor(stored: Fields, base: Layout): Layout {
  if (!base.schema?.discriminators) return base;
  const variant = variantsOf(base.schema).find((schema) => {
    const { key = '', value } = discriminatorOf(schema) ?? {};
    return stored[key] !== undefined && idOf(stored[key]) === idOf(value);
  });
  return variant ? layoutOf(variant) : base;
}

export function isIndex(key: string): boolean {
  return /^\d+$/.test(key);
}

export function rootPlace(layout: Layout): Place {
  return { kind: 'object', isHidden: false, layout };
}

/** The place at each step of a path, or `undefined` if the schema has no such field. */
export function placesAlong(root: Layout, path: Path): Place[] | undefined {
  const places = knownPlaces(rootPlace(root), path);
  return places.length === path.length ? places : undefined;
}

/** The place at each step of the path of a field that a caller has named, starting below `start`. */
export function placesFor(start: Place, { name, path }: Field, modelName: string): Place[] {
  const places = knownPlaces(start, path);
  if (places.length === path.length) return places;
  if ((places.at(-1) ?? start).kind !== 'array') throw unknownField(name, modelName);
  throw invalid(name, 'leads through an array. Name an element by its index, or use contains() or some()');
}

export function unknownField(name: string, modelName: string): Error {
  return invalid(name, `is not a field of the model ${modelName}. Check its spelling`);
}

/** The places along a path, as far as the schema knows them. */
function knownPlaces(start: Place, path: Path): Place[] {
  const places: Place[] = [];
  for (const key of path) {
    const place = placeBelow(places.at(-1) ?? start, key);
    if (!place) break;
    places.push(place);
  }
  return places;
}

export function placeBelow({ kind, inner, layout }: Place, key: string): Place | undefined {
  if (kind === 'mixed') return MIXED;
  if (kind === 'array') return isIndex(key) ? inner : undefined;
  if (!layout) return inner;
  const inVariant = (): Place | undefined =>
    variantsOf(layout.schema)
      .map((variant) => layoutOf(variant).fields.get(key))
      .find(Boolean);
  return layout.fields.get(key) ?? inVariant() ?? (layout.isOpen ? MIXED : undefined);
}

/** Whether a path is hidden in any kind of document. Two discriminators may each have a field of the same name. */
export function isHiddenAnywhere(place: Place, [key, ...rest]: Path): boolean {
  if (place.isHidden || key === undefined) return place.isHidden;
  const inVariants = variantsOf(place.layout?.schema).map((variant) => layoutOf(variant).fields.get(key));
  return [placeBelow(place, key), ...inVariants].some((below) => below && isHiddenAnywhere(below, rest));
}

/** The default of a field can only be had from a Mongoose document. */
export const NEEDS_DOCUMENT = new Error('A default needs the document');

/** The fields that have a default. A subdocument's `_id` is not among them: it would be a different one on every read. */
export function defaultsOf(layout: Layout): [string, Place][] {
  return (layout.defaults ??= [...layout.fields].filter(([key, { type, layout: nested }]) => {
    if (key === '_id') return false;
    if (type) return declaredDefault(type) !== undefined;
    return nested !== undefined && defaultsOf(nested).some(([, { isHidden }]) => !isHidden);
  }));
}

/** Throws `NEEDS_DOCUMENT` for a function that may look at the document. */
export function defaultValueOf(type: SchemaType): unknown {
  const declared = declaredDefault(type);
  if (needsDocument(declared)) throw NEEDS_DOCUMENT;
  return typeof declared === 'function' ? (declared as () => unknown)() : declared;
}

/** Whether a default may depend on other fields, so that a projection could change it. */
export function hasComputedDefaults(root: Layout): boolean {
  // A set, since a schema may contain itself. It grows while it is walked.
  const layouts = new Set([root]);
  for (const layout of layouts) {
    for (const variant of variantsOf(layout.schema)) layouts.add(layoutOf(variant));
    for (const field of layout.fields.values()) {
      if (field.type && needsDocument(declaredDefault(field.type))) return true;
      for (let place: Place | undefined = field; place; place = place.inner)
        if (place.layout) layouts.add(place.layout);
    }
  }
  return false;
}

/** Mongoose hands the document to a default's function as `this`, and as its argument. */
function needsDocument(declared: unknown): boolean {
  return typeof declared === 'function' && (declared.length > 0 || /\bthis\b/.test(String(declared)));
}

/** Mongoose wraps the default of an array in a function of its own, which needs a document. */
function declaredDefault(type: SchemaType): unknown {
  const defaultValue = defaultOf(type);
  if (defaultValue === undefined || !type.instance.endsWith('Array')) return defaultValue;
  return Object.hasOwn(type.options, 'default') ? type.options.default : [];
}
