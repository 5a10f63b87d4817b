import type { SchemaType } from 'mongoose';
import { RANKS } from './dialect.js';

/** What may be taken for granted of a type, without asking Mongoose. */
interface Traits {
  readonly holds?: 'anything' | 'one of several' | 'others';
  /** The `typeof` of a stored value that needs no cast, or `'Date'`. */
  readonly jsType?: string;
  /** Where its stored values lie in MongoDB's order across types. */
  readonly rank?: number;
  /** Whether a value can be cast and validated with no document around it. */
  readonly isSimple?: true;
  /** Set for numbers that a JavaScript number would round. */
  readonly exactly?: 'decimal' | 'bigint';
}

/** By `instance`. A test fails, and names the type, when a release of Mongoose has one that is not here. */
export const SCHEMA_TYPES: Readonly<Partial<Record<string, Traits>>> = {
  String: { jsType: 'string', rank: RANKS.string, isSimple: true },
  Number: { jsType: 'number', rank: RANKS.number, isSimple: true },
  Boolean: { jsType: 'boolean', isSimple: true },
  Date: { jsType: 'Date', rank: RANKS.date, isSimple: true },
  ObjectId: { rank: RANKS.objectId, isSimple: true },
  UUID: { rank: RANKS.binary },
  Buffer: { rank: RANKS.binary },
  Int32: { rank: RANKS.number },
  Double: { rank: RANKS.number },
  BigInt: { rank: RANKS.number, exactly: 'bigint' },
  Decimal128: { rank: RANKS.number, exactly: 'decimal' },
  Mixed: { holds: 'anything' },
  Union: { holds: 'one of several' },
  Array: { holds: 'others' },
  DocumentArray: { holds: 'others' },
  DocumentArrayElement: { holds: 'others' },
  Embedded: { holds: 'others' },
  Map: { holds: 'others' },
};

const NOTHING_KNOWN: Traits = {};

/** Nothing is known of a plugin's type, so it takes no shortcut, and casts each of its values itself. */
export function traitsOf(type: SchemaType | undefined): Traits {
  return (type && SCHEMA_TYPES[type.instance]) ?? NOTHING_KNOWN;
}
