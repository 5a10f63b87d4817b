import { types } from 'node:util';
import { describe, invalid, type Fault } from '../base/fault.js';
import { isBson, isList, isPlainData, isPlainObject, isValidDate, type Fields, type Path } from '../base/values.js';
import { warnOnce } from '../base/warnings.js';
import { keyProblem, MAX_DEPTH, withoutIndexes } from '../query/criteria.js';
import { PatchOperator, SERVER_TIME } from './patch.js';

/** A checked copy of a record's fields, and its id if it has one. Later changes by the caller cannot reach the copy. */
export function checkRecord(record: unknown): { id: unknown; fields: Fields } {
  if (!isPlainData(record)) throw invalid('', `a record must be an object of plain data, not ${describeKind(record)}`);
  const { id, ...fields } = record;
  return { id, fields: new Checker(fields, [], [record]).value(fields) as Fields };
}

export function checkValue(value: unknown, path: Path): unknown {
  return new Checker(value, [...path], []).value(value);
}

const MOST_REPEATED_BYTES = 16 * 2 ** 20;
/** Ordinary records are spared the measuring. */
const VALUES_BEFORE_MEASURING = 50_000;

/**
 * An object that is referred to twice is stored twice. So 28 objects that each hold the next one twice, as the aliases
 * of a YAML file can give, would be copied until the heap runs out. This measures each object only once.
 */
export function checkRepetition(root: unknown, path: Path): void {
  const sizes = new Map<unknown, number>();
  let repeated = 0;
  function leastBytes(value: unknown, depth: number): number {
    if (typeof value === 'string') return value.length;
    if (depth > MAX_DEPTH || !(isList(value) || types.isMap(value) || isPlainData(value))) return 1;
    const known = sizes.get(value);
    repeated += known ?? 0;
    if (known !== undefined) return known;
    // Stays 0 within a cycle, which has an error of its own.
    sizes.set(value, 0);
    let size = 2;
    for (const [key, child] of isList(value) || types.isMap(value) ? value.entries() : Object.entries(value))
      size += (typeof key === 'string' ? key.length + 2 : 1) + leastBytes(child, depth + 1);
    sizes.set(value, size);
    return size;
  }
  leastBytes(root, 0);
  if (repeated <= MOST_REPEATED_BYTES) return;
  const problem = 'holds the same objects so often that their copies would exceed 16 MB. Store ids in their place';
  throw invalid(path.join('.'), path.length > 0 ? problem : `the record ${problem}`);
}

class Checker {
  #count = 0;

  constructor(
    private readonly root: unknown,
    private readonly path: string[],
    private readonly ancestors: unknown[],
  ) {}

  value(value: unknown): unknown {
    if (value === null || typeof value === 'boolean' || typeof value === 'bigint') return value;
    if (Number.isFinite(value)) return value === 0 ? 0 : value;
    if (typeof value === 'string') {
      if (value.isWellFormed()) return value;
      throw this.#refuse('holds half a surrogate pair, which cannot be stored. Use toWellFormed()');
    }
    if (isList(value) || isPlainObject(value) || types.isMap(value)) return this.#container(value);
    if (isValidDate(value)) return new Date(value.getTime());
    if (types.isUint8Array(value)) return Buffer.from(value);
    if (value === SERVER_TIME || isBson(value)) return value;
    if (value instanceof PatchOperator) {
      throw this.#refuse(`holds ${value.name}(), which works only as a value of the patch itself. Use a dotted key`);
    }
    if (isPlainData(value)) return this.#instance(value);
    throw this.#refuse(`is ${describeKind(value)}, which cannot be stored. Use plain data`);
  }

  /** A bundler may turn private fields into code in which nothing shows them. */
  #instance(instance: Fields): unknown {
    const hasMethods = Object.getOwnPropertyNames(Object.getPrototypeOf(instance)).length > 1;
    if (hasMethods && Object.keys(instance).length === 0) {
      const field = withoutIndexes(this.path).join('.');
      const problem = `the instance at "${field}" has no fields of its own, so nothing of it is stored`;
      warnOnce('LIVEREPO_EMPTY_INSTANCE', 'A write', `${problem}. If its data is private, pass plain data`, field);
    }
    return this.#container(instance);
  }

  #container(container: unknown[] | Fields | Map<unknown, unknown>): unknown {
    if (this.ancestors.includes(container)) throw this.#refuse('is circular. Store an id in its place');
    if (this.path.length >= MAX_DEPTH) throw this.#refuse(`is more than ${MAX_DEPTH} levels deep. Flatten it`);
    this.ancestors.push(container);
    const copy = isList(container)
      ? Array.from(container, (element, index) => this.#child(String(index), element))
      : this.#object(types.isMap(container) ? (Object.fromEntries(container) as Fields) : container);
    this.ancestors.pop();
    return copy;
  }

  #object(object: Fields): Fields {
    const copy: Fields = {};
    for (const key of Object.keys(object)) {
      const problem = keyProblem(key);
      if (problem) throw invalid([...this.path, key].join('.'), problem);
      if (object[key] !== undefined) copy[key] = this.#child(key, object[key]);
    }
    return copy;
  }

  #child(key: string, value: unknown): unknown {
    if (++this.#count === VALUES_BEFORE_MEASURING) checkRepetition(this.root, this.path.slice(0, 1));
    this.path.push(key);
    const copy = this.value(value);
    this.path.pop();
    return copy;
  }

  #refuse(problem: string): Fault {
    return invalid(this.path.join('.'), problem);
  }
}

export function describeKind(value: unknown): string {
  const kind = describe(value);
  if (kind !== 'an object') return kind;
  return `an instance of ${(value as object).constructor?.name || 'a class'}, with data beyond its own fields`;
}
