import type { Schema, SchemaType } from 'mongoose';
import { getOrCreate, type Fields, type Path } from '../../base/values.js';
import { isIndex } from '../../query/criteria.js';
import { discriminatorOf, hasSetters, partsOf } from '../connection/schema-internals.js';
import { idOf } from '../connection/sdk.js';
import { traitsOf } from './schema-types.js';

/** What a schema says about one place in a document. */
export interface Place {
  /** A `mixed` place may hold a value of any shape. */
  readonly kind: 'leaf' | 'mixed' | 'array' | 'map' | 'object';
  /** Absent for a plain nested object, and inside a mixed value. */
  readonly type?: SchemaType | undefined;
  /** For a leaf that needs no cast if it holds such a value: its `typeof`, or `'Date'`. */
  readonly jsType?: string | undefined;
  /** A mixed place whose values Mongoose casts, each to one of several types. */
  readonly isUnion?: boolean;
  /** `select: false`. */
  readonly isHidden: boolean;
  /** The elements of an array, or the values of a map. */
  readonly inner?: Place | undefined;
  readonly layout?: Layout | undefined;
  /** What several discriminators say about it, of which the rest tells only what they have in common. */
  readonly choices?: readonly Place[];
}

/** The fields of a document, a subdocument or a nested object. */
export interface Layout {
  readonly fields: Map<string, Place>;
  /** Whether fields that the schema does not name are allowed. */
  readonly isOpen: boolean;
  readonly schema?: Schema | undefined;
}

/** The values that the discriminator key at a path is known to be among, if any are. */
export type KindsAt = (key: Path) => readonly unknown[] | undefined;

export const MIXED: Place = { kind: 'mixed', isHidden: false };

const layouts = new WeakMap<Schema, Layout>();

export function layoutOf(schema: Schema): Layout {
  return getOrCreate(layouts, schema, () => new SchemaLayout(schema));
}

class SchemaLayout implements Layout {
  readonly isOpen: boolean;
  #fields: Map<string, Place> | undefined;
  #discriminators: unknown;

  constructor(readonly schema: Schema) {
    this.isOpen = schema.get('strict') === false;
  }

  /** Read on first use, since a schema may contain itself, and again when its first discriminator has added the key. */
  get fields(): Map<string, Place> {
    const { schema, isOpen } = this;
    if (this.#fields && this.#discriminators === schema.discriminators) return this.#fields;
    const root: Layout = { fields: new Map(), isOpen };
    const nested = (): Place => rootPlace({ fields: new Map(), isOpen });
    for (const [name, type] of Object.entries(schema.paths)) {
      const path = name.split('.');
      let parent: Layout | undefined = path.includes('$*') ? undefined : root;
      for (const key of path.slice(0, -1)) parent &&= getOrCreate(parent.fields, key, nested).layout;
      parent?.fields.set(path.at(-1) ?? '', placeFor(type));
    }
    this.#discriminators = schema.discriminators;
    return (this.#fields = root.fields);
  }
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
  const { holds, jsType } = traitsOf(type);
  if (holds === 'anything' || holds === 'one of several')
    return { ...own, kind: 'mixed', isUnion: holds !== 'anything' };
  return { ...own, kind: 'leaf', jsType };
}

export function rootPlace(layout: Layout): Place {
  return { kind: 'object', isHidden: false, layout };
}

/** Looked up on each use, since a discriminator may be added after the repository is made. */
export function variantsOf(schema: Schema | undefined): Schema[] {
  return schema?.discriminators ? Object.values(schema.discriminators) : [];
}

/** The field that tells the kind of a document or a subdocument, if there are kinds. */
export function kindKeyOf(layout: Layout | undefined): string | undefined {
  return layout?.schema && discriminatorOf(layout.schema)?.key;
}

function variantNamed(kind: unknown, base: Layout): Layout {
  const isNamed = (schema: Schema): boolean =>
    kind !== undefined && idOf(kind) === idOf(discriminatorOf(schema)?.value);
  const variant = variantsOf(base.schema).find(isNamed);
  return variant ? layoutOf(variant) : base;
}

/** The layout of the discriminator that a stored document or subdocument belongs to. */
export function variantFor(stored: Fields, base: Layout): Layout {
  return base.schema?.discriminators ? variantNamed(stored[kindKeyOf(base) ?? ''], base) : base;
}

/** The place at each step of a path, or `undefined` if the schema has no such field. */
export function placesAlong(root: Layout, path: Path): Place[] | undefined {
  const places = knownPlaces(rootPlace(root), path);
  return places.length === path.length ? places : undefined;
}

/** The places along a path, as far as the schema knows them. */
export function knownPlaces(start: Place, path: Path, kindsAt?: KindsAt): Place[] {
  const places: Place[] = [];
  for (const [depth, key] of path.entries()) {
    const place = placeBelow(
      places.at(-1) ?? start,
      key,
      kindsAt && ((own) => kindsAt([...path.slice(0, depth), ...own])),
    );
    if (!place) break;
    places.push(place);
  }
  return places;
}

export function placeBelow(place: Place, key: string, kindsAt?: KindsAt): Place | undefined {
  const { kind, inner, layout, choices } = place;
  if (choices) return common(choices.map((choice) => placeBelow(choice, key, kindsAt)));
  if (kind === 'mixed') return MIXED;
  if (kind === 'array') return isIndex(key) ? inner : undefined;
  if (!layout) return inner;
  const inAny = (among: readonly Layout[]): Place | undefined => common(among.map(({ fields }) => fields.get(key)));
  const kinds = layout.schema?.discriminators && kindsAt?.([kindKeyOf(layout) ?? '']);
  return (
    (kinds && inAny(kinds.map((each) => variantNamed(each, layout)))) ??
    layout.fields.get(key) ??
    inAny(variantsOf(layout.schema).map(layoutOf)) ??
    (layout.isOpen ? MIXED : undefined)
  );
}

/** Where discriminators disagree about a field, none of their casts may be taken. Mongoose too leaves such a value alone. */
function common(candidates: readonly (Place | undefined)[]): Place | undefined {
  const choices = candidates.filter((place) => place !== undefined);
  const [first] = choices;
  if (!first || choices.length === 1) return first;
  const isHidden = choices.every((place) => place.isHidden);
  const isAlike = ({ kind, type, isUnion }: Place): boolean =>
    kind === first.kind &&
    type?.instance === first.type?.instance &&
    (type?.options === first.type?.options || !(isUnion ?? hasSetters(type)));
  if (!choices.every(isAlike)) return { kind: 'mixed', isHidden, choices };
  return { ...first, isHidden, choices, inner: common(choices.map(({ inner }) => inner)) };
}

/** Whether a path is hidden in any kind of document. Two discriminators may each have a field of the same name. */
export function isHiddenAnywhere(place: Place, [key, ...rest]: Path): boolean {
  if (place.isHidden || key === undefined) return place.isHidden;
  const inVariants = variantsOf(place.layout?.schema).map((variant) => layoutOf(variant).fields.get(key));
  return [placeBelow(place, key), ...inVariants].some((below) => below && isHiddenAnywhere(below, rest));
}
