import type { Schema, SchemaType } from 'mongoose';
import { childOf, getOrCreate, isList, isPlainObject, type Fields } from '../../base/values.js';
import { defaultOf } from '../connection/schema-internals.js';
import { familyOf, remembered, typesOf } from './family.js';
import { takesDocument } from './function-source.js';
import { layoutOf, MIXED, rootPlace, variantFor, type Layout, type Place } from './layout.js';

/** A value can only be had from a Mongoose document. */
export const NEEDS_DOCUMENT = new Error('A value needs the document');

const defaults = new WeakMap<Layout['fields'], [string, Place][]>();

/** The fields that have a default. A subdocument's `_id` is not among them: it would be a different one on every read. */
export function defaultsOf({ fields }: Layout): [string, Place][] {
  return getOrCreate(defaults, fields, () => [...fields].filter(hasDefault));
}

function hasDefault([key, { type, layout }]: [string, Place]): boolean {
  if (key === '_id') return false;
  if (type) return declaredDefault(type) !== undefined;
  return layout !== undefined && defaultsOf(layout).some(([, { isHidden }]) => !isHidden);
}

/** Throws `NEEDS_DOCUMENT` for a function that may look at the document. */
export function defaultValueOf(type: SchemaType): unknown {
  const declared = declaredDefault(type);
  if (takesDocument(declared)) throw NEEDS_DOCUMENT;
  return typeof declared === 'function' ? (declared as () => unknown)() : declared;
}

export function hasComputedDefault(type: SchemaType): boolean {
  return takesDocument(declaredDefault(type));
}

/** Whether a default may depend on other fields, so that a projection could change it. */
export const hasComputedDefaults = remembered((schema): boolean => typesOf(familyOf(schema)).some(hasComputedDefault));

/** A record without the values that functions have made up for the fields that are not `stored`. */
export function withoutMadeUp(schema: Schema, record: Fields, stored: Fields): unknown {
  return makesUpValues(schema) ? storedPart(record, stored, rootPlace(layoutOf(schema))) : record;
}

const makesUpValues = remembered((schema): boolean => typesOf(familyOf(schema)).some(makesUpValue));

function makesUpValue(type: SchemaType | undefined): boolean {
  // A record never shows an id that has been made up.
  return type !== undefined && type.path !== '_id' && typeof declaredDefault(type) === 'function';
}

function storedPart(value: unknown, stored: unknown, { layout, inner = MIXED }: Place): unknown {
  if (isList(value)) return value.map((element, index) => storedPart(element, childOf(stored, `${index}`), inner));
  if (!isPlainObject(value)) return value;
  const fields = layout && variantFor(value, layout).fields;
  const kept: Fields = {};
  for (const key in value) {
    const [place, own] = [fields?.get(key) ?? inner, childOf(stored, key)];
    if (own !== undefined || !makesUpValue(place.type)) kept[key] = storedPart(value[key], own, place);
  }
  return kept;
}

/** Mongoose wraps the default of an array in a function of its own, which needs a document. */
function declaredDefault(type: SchemaType): unknown {
  const defaultValue = defaultOf(type);
  if (defaultValue === undefined || !type.instance.endsWith('Array')) return defaultValue;
  return Object.hasOwn(type.options, 'default') ? type.options.default : [];
}
