import type { mongo } from 'mongoose';
import { clone, getOrCreate, isList, isPlainObject, type Fields, type Path } from '../../base/values.js';
import { hexOf } from '../connection/schema-internals.js';
import { bsonType, type Bson } from '../connection/sdk.js';
import { rankOf } from './dialect.js';
import { MIXED, placeBelow, type Place } from './layout.js';
import { traitsOf } from './schema-types.js';

// A record shows an ObjectId or a UUID as text, and other programs store either as text. So one value in a record may
// stand for several stored ones. A filter must match them all, and a write must not turn one into another.

/** The text of the types that a record shows as text. */
export const TEXT_FORMATS = {
  ObjectId: /^[0-9a-f]{24}$/,
  UUID: /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/,
};

/** The text itself, and the ObjectId or the UUID that reads as it. */
export function formsOfText(bson: Bson, text: string): unknown[] {
  if (TEXT_FORMATS.ObjectId.test(text)) return [text, new bson.ObjectId(text)];
  return TEXT_FORMATS.UUID.test(text) ? [text, new bson.UUID(text)] : [text];
}

/** Whether the schema would store a value in this form, so that Mongoose's cast leaves it as it is. */
export function isOwnForm({ type }: Place, value: unknown): boolean {
  const { rank } = traitsOf(type);
  if (value === null || rank === undefined) return true;
  // The cast to a JavaScript number would round a 64-bit integer.
  return type?.instance === 'Number' ? typeof value === 'number' : rank === rankOf(value);
}

/** All that was stored at one path. The elements of an array count as one path, since they may have moved. */
class Stock {
  readonly #byAppearance = new Map<string, unknown>();
  readonly #types = new Set<string>();
  readonly #fields = new Map<string, Stock>();
  #elements: Stock | undefined;
  #sample: unknown;

  add(stored: unknown): this {
    if (isList(stored)) for (const element of stored) (this.#elements ??= new Stock()).add(element);
    else if (isPlainObject(stored)) this.#addFields(stored);
    else if (stored !== null && stored !== undefined) this.#addValue(stored);
    return this;
  }

  /** `stored` is what lay at the very same place, which decides where the stock holds two forms of one value. */
  restore(value: unknown, stored: unknown, place: Place): unknown {
    if (isList(value)) {
      const [elements, inner] = [this.#elements, place.inner ?? MIXED];
      const old = isList(stored) ? stored : [];
      return elements ? value.map((element, index) => elements.restore(element, old[index], inner)) : value;
    }
    if (isPlainObject(value)) return this.#restoreFields(value, isPlainObject(stored) ? stored : {}, place);
    // Anywhere else the schema decides the type, and a setter expects the value that the caller gave.
    const appearance = place.kind === 'mixed' ? appearanceOf(value) : undefined;
    if (appearance === undefined) return value;
    if (appearance === appearanceOf(stored)) return stored;
    return this.#byAppearance.get(appearance) ?? this.#inStoredType(value);
  }

  #addFields(stored: Fields): void {
    for (const [key, child] of Object.entries(stored)) getOrCreate(this.#fields, key, () => new Stock()).add(child);
  }

  #addValue(stored: unknown): void {
    const appearance = appearanceOf(stored);
    if (appearance !== undefined) this.#byAppearance.set(appearance, stored);
    this.#types.add(idTypeOf(stored) ?? 'other');
    this.#sample = stored;
  }

  #restoreFields(value: Fields, stored: Fields, place: Place): Fields {
    const entries = Object.entries(value).map(([key, child]) => {
      const [stock, below] = [this.#fields.get(key), placeBelow(place, key)];
      return [key, stock && below ? stock.restore(child, stored[key], below) : child];
    });
    return Object.fromEntries(entries) as Fields;
  }

  /** A new id where all the old ones were ObjectIds is an ObjectId too, or the model's own queries would miss it. */
  #inStoredType(value: unknown): unknown {
    const type = this.#types.size === 1 ? idTypeOf(this.#sample) : undefined;
    if (!type || typeof value !== 'string' || !TEXT_FORMATS[type].test(value)) return value;
    const { constructor } = this.#sample as { constructor: new (text: string) => unknown };
    return new constructor(value);
  }
}

function idTypeOf(stored: unknown): keyof typeof TEXT_FORMATS | undefined {
  if (bsonType(stored) === 'ObjectId') return 'ObjectId';
  return bsonType(stored) === 'Binary' && 'toHexString' in (stored as object) ? 'UUID' : undefined;
}

/** The same text for two values that a record shows alike. `undefined` for a value that has only one form. */
function appearanceOf(value: unknown): string | undefined {
  const plain = bsonType(value) === 'BSONRegExp' ? asDecoded(value) : toPlain(value);
  if (typeof plain === 'string') return `text ${plain}`;
  if (plain instanceof RegExp) return `regex ${String(plain)}`;
  return Buffer.isBuffer(plain) ? `bytes ${plain.toString('latin1')}` : undefined;
}

/**
 * A value that is about to replace `stored`, with the stored forms put back inside `Mixed` fields, where no cast would
 * do so. Without this, reading a record and writing it back would turn its ObjectIds into text.
 */
export function keepStoredForms(place: Place, value: unknown, stored: unknown): unknown {
  if (stored === undefined || stored === null || place.kind === 'leaf') return value;
  return new Stock().add(stored).restore(value, stored, place);
}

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

/** A deep copy as Mongoose would have decoded it. The paths that are `leftOut` step into an array without an index. */
export function decodedCopy(value: unknown, leftOut: readonly Path[]): unknown {
  if (isList(value)) return value.map((element) => decodedCopy(element, leftOut));
  if (!isPlainObject(value)) return clone(asDecoded(value));
  const copy: Fields = {};
  for (const key of Object.keys(value)) {
    const below = leftOut.length > 0 ? leftOut.filter(([top]) => top === key).map((path) => path.slice(1)) : leftOut;
    if (key !== '__proto__' && below.every(({ length }) => length > 0)) copy[key] = decodedCopy(value[key], below);
  }
  return copy;
}
