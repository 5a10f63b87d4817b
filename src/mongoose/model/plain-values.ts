import type { mongo } from 'mongoose';
import { clone } from '../../base/values.js';
import { hexOf } from '../connection/schema-internals.js';
import { bsonType } from '../connection/sdk.js';

/** What BSON's own decoder makes of each flag. It drops the others. */
const REGEX_FLAGS: Partial<Record<string, string>> = { i: 'i', m: 'm', s: 'g' };

/** A stored value, other than an object or an array, as a record shows it. It throws if JavaScript has no such value. */
export function toPlain(value: unknown): unknown {
  switch (bsonType(value)) {
    case 'ObjectId':
      return hexOf(value as mongo.ObjectId);
    case 'Decimal128':
      return String(value);
    case 'Long':
      return (value as mongo.Long).toBigInt();
    case 'Double':
    case 'Int32':
      return Number(value);
    case 'Binary': {
      const binary = value as mongo.Binary;
      return binary.sub_type === 4 ? binary.toUUID().toString() : Buffer.from(binary.value());
    }
    case 'BSONRegExp':
      return toRegExp(value as mongo.BSONRegExp);
    default:
      return clone(value);
  }
}

/** Replies are decoded without compiling their regexes, or one that JavaScript refuses would fail the whole reply. */
function toRegExp({ pattern, options }: mongo.BSONRegExp): RegExp {
  return new RegExp(pattern, Array.from(options, (flag) => REGEX_FLAGS[flag] ?? '').join(''));
}

/** A stored value as Mongoose would have decoded it. A regex that it could not have decoded stays as it is. */
export function asDecoded(value: unknown): unknown {
  if (bsonType(value) !== 'BSONRegExp') return value;
  try {
    return toPlain(value);
  } catch {
    return value;
  }
}
