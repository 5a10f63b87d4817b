import { describe, invalid, type Fault } from '../../base/fault.js';
import { isList, isPlainObject, type Fields, type Path } from '../../base/values.js';
import { SERVER_TIME } from '../../records/patch.js';
import type { Declaration } from './declarations.js';
import { looksLikeList } from './dialect.js';
import { isValidKey, MAX_PATH_BYTES, MAX_PATH_DEPTH } from './keys.js';

const MAX_STRING_BYTES = 10 * 2 ** 20;

/** Turns the values of one record into JSON for RTDB, and refuses what would not come back as it was written. */
export class Encoder {
  /** `location` is the path of the record in the database. */
  constructor(
    private readonly declared: Declaration,
    private readonly location: Path,
  ) {}

  record(fields: Fields): Fields {
    const encoded = this.#object(fields, this.declared, []);
    if (!encoded) throw noValues();
    return encoded;
  }

  /** `null` for a value that is stored as nothing. */
  field(value: unknown, path: Path): unknown {
    for (const depth of path.keys()) this.#checkPath(path.slice(0, depth + 1));
    return this.#value(value, this.declared.at(path), path);
  }

  #value(value: unknown, declared: Declaration, path: Path): unknown {
    const { kind } = declared;
    if (value === null) return null;
    if (value === SERVER_TIME) return serverTime(declared, path);
    if (declared.isDate && value instanceof Date) return kind === 'date' ? value.getTime() : value.toISOString();
    if (isList(value) && (kind ?? 'list') === 'list') return this.#list(value, declared, path);
    if (isPlainObject(value) && (kind ?? 'map') === 'map') return this.#map(value, declared, path);
    if (kind) throw refuse(path, `is declared as '${kind}', and cannot hold ${describe(value)}`);
    if (value instanceof Date) throw undeclared(path, 'is a Date, which JSON cannot hold', 'date');
    if (typeof value === 'number' || typeof value === 'boolean') return value;
    if (typeof value !== 'string') throw refuse(path, `is ${describe(value)} that JSON cannot hold. Store it as text`);
    if (value.length * 3 <= MAX_STRING_BYTES || Buffer.byteLength(value) <= MAX_STRING_BYTES) return value;
    throw refuse(path, 'is longer than the 10 MB that RTDB allows. Store it elsewhere');
  }

  #list(list: readonly unknown[], declared: Declaration, path: Path): unknown {
    if (list.length === 0 && !declared.kind) throw undeclared(path, 'is an empty array, which RTDB drops', 'list');
    const elements = list.map((element, index) => {
      const encoded = this.#child(element, declared, path, String(index));
      if (encoded === null) throw gap([...path, String(index)]);
      return encoded;
    });
    return elements.length > 0 ? elements : null;
  }

  #map(map: Fields, declared: Declaration, path: Path): unknown {
    const encoded = this.#object(map, declared, path);
    if (!encoded && !declared.kind) throw undeclared(path, 'is an object with no values, which RTDB drops', 'map');
    if (!declared.kind && looksLikeList(encoded)) throw wouldBeArray(path);
    return encoded;
  }

  #object(object: Fields, declared: Declaration, path: Path): Fields | null {
    let encoded: Fields | null = null;
    for (const key of Object.keys(object)) {
      const value = this.#child(object[key], declared, path, key);
      if (value !== null) (encoded ??= {})[key] = value;
      else if (object[key] !== null && !declared.children.has(key)) throw gap([...path, key]);
    }
    return encoded;
  }

  #child(value: unknown, parent: Declaration, parentPath: Path, key: string): unknown {
    const path = [...parentPath, key];
    this.#checkPath(path);
    return this.#value(value, parent.child(key), path);
  }

  #checkPath(path: Path): void {
    if (!isValidKey(path.at(-1) ?? '')) {
      throw refuse(
        path,
        'has a key that RTDB forbids, such as one with . # $ [ ] or /. Rename it. A patch nests with dots',
      );
    }
    if (!fitsRtdb([...this.location, ...path])) {
      throw refuse(path, `is past RTDB's limits on a path: ${MAX_PATH_DEPTH} levels and ${MAX_PATH_BYTES} bytes`);
    }
  }
}

export function fitsRtdb(path: Path): boolean {
  const length = path.reduce((sum, key) => sum + key.length + 1, 0);
  if (path.length > MAX_PATH_DEPTH) return false;
  return length * 3 <= MAX_PATH_BYTES || Buffer.byteLength(path.join('/')) < MAX_PATH_BYTES;
}

export function serverIncrement(amount: number): Fields {
  return { '.sv': { increment: amount } };
}

function serverTime({ kind = 'date' }: Declaration, path: Path): Fields {
  if (kind === 'date') return { '.sv': 'timestamp' };
  throw refuse(path, `is declared as '${kind}', and RTDB stores serverTime() as a number. Declare it as 'date'`);
}

export function undeclared(path: Path, problem: string, kind: string): Fault {
  const pattern = path.map((key, depth) => (depth > 0 && /^\d+$/.test(key) ? '*' : key)).join('.');
  return refuse(path, `${problem}. Declare it with fields: { '${pattern}': '${kind}' }`);
}

export function noValues(): Fault {
  return invalid('', 'RTDB cannot store a record that has no values. Give it a field, or delete it');
}

export function wouldBeArray(path: Path): Fault {
  return undeclared(path, 'has the keys of an array, so it would come back as one', 'map');
}

export function gap(path: Path): Fault {
  return refuse(path, 'is a null or empty element, which RTDB drops. Leave it out');
}

function refuse(path: Path, problem: string): Fault {
  return invalid(path.join('.'), problem);
}
