import type { Schema, SchemaType } from 'mongoose';
import { partsOf } from '../connection/schema-internals.js';
import { variantsOf } from './layout.js';

/** A schema with its subdocuments and discriminators, at any depth. */
export function familyOf(root: Schema): Schema[] {
  // A set, since a schema may contain itself. It grows while it is walked.
  const members = new Set([root]);
  for (const schema of members) {
    const children = Object.values(schema.paths)
      .flatMap(withInnerTypes)
      .flatMap((type) => partsOf(type).schema ?? []);
    for (const relative of [...children, ...variantsOf(schema)]) members.add(relative);
  }
  return [...members];
}

/** The types of all the fields of a family, with those of their elements. */
export function typesOf(family: readonly Schema[]): SchemaType[] {
  return family.flatMap((member) => Object.values(member.paths)).flatMap(withInnerTypes);
}

export function withInnerTypes(type: SchemaType): SchemaType[] {
  const { inner, schema, alternatives = [] } = partsOf(type);
  // The elements of a document array have validators apart from those of their schema.
  if (inner && schema) return [type, inner];
  return [type, ...(inner ? [inner] : alternatives).flatMap(withInnerTypes)];
}

/** Keeps what is worked out from a schema until a discriminator is added to it, or to one of its subdocuments. */
export function remembered<T>(workOut: (schema: Schema) => T): (schema: Schema) => T {
  const known = new WeakMap<Schema, { family: Schema[]; variants: number; result: T }>();
  return (schema) => {
    let entry = known.get(schema);
    if (!entry || entry.variants !== countVariants(entry.family)) {
      const family = familyOf(schema);
      known.set(schema, (entry = { family, variants: countVariants(family), result: workOut(schema) }));
    }
    return entry.result;
  };
}

function countVariants(family: readonly Schema[]): number {
  let count = 0;
  for (const { discriminators } of family) if (discriminators) count += Object.keys(discriminators).length;
  return count;
}
