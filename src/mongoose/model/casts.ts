import type { mongo, SchemaType } from 'mongoose';
import { describe, invalid } from '../../base/fault.js';
import { isList } from '../../base/values.js';
import { countOwnSetters, objectionTo } from '../connection/document-internals.js';
import { castOperand, hasSetters } from '../connection/schema-internals.js';
import { bsonType, idOf, type Bson } from '../connection/sdk.js';
import { hasOwnValidators } from './hooks.js';
import type { Place } from './layout.js';
import { traitsOf } from './schema-types.js';
import { formsOfText, isOwnForm, TEXT_FORMATS } from './stored-forms.js';

export function fitsInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

/** A value as the model would send it in a query. Throws what Mongoose throws. */
export function castToStored({ kind, type, isUnion }: Place, value: unknown): unknown {
  if (!type || (kind === 'mixed' && !isUnion)) return value;
  const cast = castOperand(type, value);
  // A union may wrap it in an array, which a test of the field itself never matches.
  if (isList(cast)) return value;
  return bsonType(cast) === 'Double' || bsonType(cast) === 'Int32' ? Number(cast) : cast;
}

/** Only the BigInt type casts a bigint. */
function castable(value: bigint, { kind, type }: Place): unknown {
  if (kind === 'mixed' || type?.instance === 'BigInt') return value;
  return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
}

/** Casts the operands of the tests on one field. */
export class Caster {
  constructor(
    private readonly bson: Bson,
    private readonly place: Place,
    private readonly name: string,
  ) {}

  /** The stored value to compare with. */
  cast(operand: unknown): unknown {
    const { place, name } = this;
    if (place.kind === 'array') throw invalid(name, 'is an array. Test it with contains() or some()');
    if (place.kind !== 'leaf' && place.kind !== 'mixed') throw invalid(name, 'is an object. Test one of its fields');
    const plain = this.#withoutClass(operand);
    // The cast would round it, while the server compares any two numbers exactly.
    if (typeof plain === 'bigint' && place.type?.instance === 'Number' && !Number.isSafeInteger(Number(plain)))
      return plain;
    try {
      return castToStored(place, typeof plain === 'bigint' ? castable(plain, place) : plain);
    } catch (error) {
      const problem = `holds ${place.type?.instance} values, and cannot be compared with ${describe(operand)}`;
      throw invalid(name, problem, error);
    }
  }

  /** Every stored value that a record shows as this operand, with the schema's own first. */
  equals(operand: unknown): unknown[] {
    if (operand === null) return [null];
    if (!this.#canBeId(operand)) return [];
    const cast = this.cast(operand);
    return cast === undefined ? [] : this.formsOf(cast);
  }

  /** A cast value, and the values of other types that read as the same text. */
  formsOf(value: unknown): unknown[] {
    const { place } = this;
    const instance = place.type?.instance ?? '';
    if (typeof value !== 'string') return instance in TEXT_FORMATS && value !== null ? [value, idOf(value)] : [value];
    if (place.kind === 'mixed') return formsOfText(this.bson, value);
    return [value, ...formsOfText(this.bson, value).filter((form) => !isOwnForm(place, form))];
  }

  /** What cannot be an ObjectId or a UUID is equal to none, which is no error. */
  #canBeId(operand: unknown): boolean {
    const format = (TEXT_FORMATS as Partial<Record<string, RegExp>>)[this.place.type?.instance ?? ''];
    if (!format) return true;
    const plain = this.#withoutClass(operand);
    return typeof plain === 'string' && format.test(plain.toLowerCase());
  }

  /** An operand may come from another copy of BSON, whose values the model's driver would refuse to send. */
  #withoutClass(operand: unknown): unknown {
    // BSON would wrap a larger integer around, without a word.
    if (typeof operand === 'bigint') return fitsInt64(operand) ? operand : Number(operand);
    switch (bsonType(operand)) {
      case 'ObjectId':
        return String(operand);
      case 'Long':
        return this.#withoutClass(BigInt(String(operand)));
      case 'Decimal128':
        return this.place.kind === 'mixed' ? this.bson.Decimal128.fromString(String(operand)) : String(operand);
      case 'Binary': {
        const { buffer, position, sub_type: subtype } = operand as mongo.Binary;
        const binary = new this.bson.Binary(buffer.subarray(0, position), subtype);
        return subtype === 4 && position === 16 ? idOf(binary) : binary;
      }
      default:
        return operand;
    }
  }
}

export const REFUSED = Symbol('refused');

/** Whether a field can be cast and validated with no document around it. */
export function isSimple(type: SchemaType): boolean {
  return traitsOf(type).isSimple === true && countOwnSetters(type) === 0 && !hasOwnValidators(type);
}

/** The value to store in a simple field, or `REFUSED`. */
export function castAndValidate(type: SchemaType, value: unknown): unknown {
  try {
    const isNullish = value === undefined || value === null;
    const cast: unknown = isNullish ? value : type.cast(value);
    const stored = !isNullish && hasSetters(type) ? castOperand(type, cast) : cast;
    return objectionTo(type, stored) ? REFUSED : stored;
  } catch {
    return REFUSED;
  }
}
