import { invalid } from '../../base/fault.js';
import type { Fields, Path } from '../../base/values.js';
import { keyProblem } from '../../query/criteria.js';
import { Declaration } from './declarations.js';
import { isObject } from './dialect.js';
import { isValidKey } from './keys.js';

/** The checked options that say how records are stored, wherever in the database they lie. */
export interface Mapping {
  readonly declared: Declaration;
  readonly layout: Layout;
  readonly escapesIds: boolean;
  readonly idAlias: string | undefined;
  readonly valueField: string | undefined;
}

export function parseMapping(
  { fields, ids, valueField }: { fields?: unknown; ids?: unknown; valueField?: unknown },
  idAlias: string | undefined,
): Mapping {
  if (ids !== undefined && ids !== 'escaped') throw invalid('ids', `must be 'escaped', or left out`);
  if (idAlias !== undefined && !isValidKey(idAlias)) throw invalid('idAlias', 'must have none of # $ [ ] and /');
  const common = { declared: Declaration.parse(fields), escapesIds: ids === 'escaped', idAlias };
  if (valueField === undefined) {
    return { ...common, valueField, layout: idAlias === undefined ? PLAIN_LAYOUT : aliasLayout(idAlias) };
  }
  if (typeof valueField !== 'string' || valueField === 'id' || keyProblem(valueField) || !isValidKey(valueField)) {
    throw invalid('valueField', `must be the name of a field other than "id", such as 'score'`);
  }
  if (idAlias !== undefined) throw invalid('idAlias', 'has no use beside valueField, as a bare value has no fields');
  return { ...common, valueField, layout: valueLayout(valueField) };
}

/**
 * Where the fields of a record lie in its child of the database. Entries, filters, edits and the encoder all use the
 * names that users see, so only what goes to the SDK or comes from it passes through here.
 */
export interface Layout {
  /** The `data` of an entry. A stored value that is no record comes back as it is. */
  toFields(stored: unknown): Fields;
  /** The value to store for encoded fields. It undoes `toFields`, and loses nothing. */
  toStored(fields: Fields): unknown;
  /** Where a field lies below the record's key. The path of a `valueField` is empty. */
  storedPath(path: Path): Path;
}

export const PLAIN_LAYOUT: Layout = {
  toFields: (stored) => stored as Fields,
  toStored: (fields) => fields,
  storedPath: (path) => path,
};

/** Each child is the value of one field. */
function valueLayout(valueField: string): Layout {
  function check(name: string): void {
    if (name === valueField) return;
    throw invalid(name, `is not a field: with valueField, a record has only "id" and "${valueField}"`);
  }
  return {
    toFields: (stored) => (stored === null ? stored : { [valueField]: stored }) as Fields,
    toStored(fields) {
      Object.keys(fields).forEach(check);
      return fields[valueField] ?? null;
    },
    storedPath([first = valueField, ...rest]) {
      check(first);
      return rest;
    },
  };
}

/**
 * The stored `id` goes by another name. The two names trade places, so that a record which also stores a field of the
 * alias's name still has it after it has been read and written back.
 */
function aliasLayout(alias: string): Layout {
  const trade = (name: string): string => (name === 'id' ? alias : name === alias ? 'id' : name);
  function tradeAll(value: unknown): Fields {
    const fields = value as Fields;
    if (!isObject(value) || !(Object.hasOwn(fields, 'id') || Object.hasOwn(fields, alias))) return fields;
    return Object.fromEntries(Object.entries(fields).map(([name, child]) => [trade(name), child]));
  }
  return {
    toFields: tradeAll,
    toStored: tradeAll,
    storedPath: (path) => path.map((name, depth) => (depth === 0 ? trade(name) : name)),
  };
}
