import type { SchemaType } from 'mongoose';
import { countOwnSetters } from '../connection/document-internals.js';
import { castOperand, hasSetters, passesValidators } from '../connection/schema-internals.js';
import { hasOwnValidators } from './hooks.js';

export const REFUSED = Symbol('refused');

const SIMPLE_TYPES = ['String', 'Number', 'Boolean', 'Date', 'ObjectId'];

/** Whether a field can be cast and validated with no document around it. */
export function isSimple(type: SchemaType): boolean {
  return SIMPLE_TYPES.includes(type.instance) && countOwnSetters(type) === 0 && !hasOwnValidators(type);
}

/** The value to store in a simple field, or `REFUSED`. */
export function castAndValidate(type: SchemaType, value: unknown): unknown {
  try {
    const isNullish = value === undefined || value === null;
    const cast: unknown = isNullish ? value : type.cast(value);
    const stored = !isNullish && hasSetters(type) ? castOperand(type, cast) : cast;
    return passesValidators(type, stored) ? stored : REFUSED;
  } catch {
    return REFUSED;
  }
}
