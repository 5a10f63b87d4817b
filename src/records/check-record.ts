import { types } from 'node:util';
import { describe, invalid, type Fault } from '../base/fault.js';
import { isBson, isList, isPlainData, isPlainObject, isValidDate, type Fields, type Path } from '../base/values.js';
import { keyProblem, MAX_DEPTH } from '../query/criteria.js';
import { PatchOperator, SERVER_TIME } from './patch.js';

/** A checked copy of a record's fields, and its id if it has one. Later changes by the caller cannot reach the copy. */
export function checkRecord(record: unknown): { id: unknown; fields: Fields } {
  if (!isPlainData(record)) throw invalid('', `a record must be an object of plain data, not ${describeKind(record)}`);
  const { id, ...fields } = record;
  return { id, fields: new Checker([], [record]).value(fields) as Fields };
}

export function checkValue(value: unknown, path: Path): unknown {
  return new Checker([...path], []).value(value);
}

class Checker {
  constructor(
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
    if (isPlainData(value)) return this.#container(value);
    throw this.#refuse(`is ${describeKind(value)}, which cannot be stored. Use plain data`);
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
