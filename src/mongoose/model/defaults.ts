import type { SchemaType } from 'mongoose';
import { defaultOf } from '../connection/schema-internals.js';
import { layoutOf, variantsOf, type Layout, type Place } from './layout.js';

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
