import { describe, Fault, invalid } from '../base/fault.js';
import {
  clone,
  idText,
  isList,
  isPlainData,
  isPlainObject,
  overlap,
  sameValue,
  setAt,
  valueAt,
} from '../base/values.js';
import type { Fields } from '../base/values.js';
import type { RecordModel } from '../driver/driver.js';
import { Operator } from '../query/conditions.js';
import { ID, isIndex, join, matching, NEVER, parseField, type Field, type Predicate } from '../query/criteria.js';
import { parseWhere } from '../query/parse-where.js';
import { isRemoval, type Change } from '../records/changes.js';

/** The key of an upsert confines that one write just as a scope does. */
type Role = 'scope' | 'key';

interface Equality {
  readonly role: Role;
  readonly field: Field;
  readonly value: unknown;
  /** The test as a caller would write it, and in stored values. */
  readonly asked: Predicate;
  readonly where: Predicate;
}

const ANOTHER_VALUE = {
  scope: 'is fixed by the scope, and cannot get another value. Leave it out, or use a repository with no scope',
  key: 'is the key of the upsert, and cannot get another value. Leave it out, or use update()',
};

/** The values that every record of a call has. Reads test them, new records get them, and no write changes them. */
export class Scope {
  /** To be joined to a filter before that is prepared, since a discriminator's key decides how other fields are cast. */
  readonly asked: Predicate;
  /** The same, prepared. `ALWAYS` if there is no scope. */
  readonly where: Predicate;

  constructor(
    private readonly model: RecordModel,
    private readonly equalities: readonly Equality[] = [],
  ) {
    const all = (form: 'asked' | 'where'): Predicate =>
      join(
        'and',
        equalities.map((each) => each[form]),
      );
    [this.asked, this.where] = [all('asked'), all('where')];
  }

  static of(model: RecordModel, values: unknown, role: Role = 'scope'): Scope {
    const equalities = entriesOf(values, role).map(([name, value]): Equality => {
      return { role, field: parseScopeField(name, role), value: clone(idText(value)), ...testOf(model, name, value) };
    });
    return new Scope(model, equalities);
  }

  /** Both at once. A scope can so become narrower, but never wider, or another. */
  and(other: Scope): Scope {
    if (this.equalities.length === 0) return other;
    const added = other.equalities.filter(({ field, value }) => {
      const earlier = this.equalities.find((each) => each.field.name === field.name);
      if (earlier && !this.#isValueOf(earlier, value)) throw anotherValue(earlier);
      return !earlier;
    });
    return new Scope(this.model, [...this.equalities, ...added]);
  }

  fixes(name: string): boolean {
    return this.equalities.some(({ field }) => field.name === name);
  }

  /** Gives a checked record its values, in place. */
  stamp(fields: Fields, storesNull = true): Fields {
    for (const each of this.equalities) this.#fill(fields, each, storesNull ? each.value : (each.value ?? undefined));
    return fields;
  }

  /** Gives the new state of a record the values of the old one that it leaves out, in place. */
  keptIn(after: Fields, before: Fields): Fields {
    for (const each of this.equalities) this.#fill(after, each, valueAt(before, each.field.path));
    return after;
  }

  /** The changes without those that only repeat its values. An object that is written whole keeps them. */
  confine(changes: readonly Change[]): readonly Change[] {
    if (this.equalities.length === 0) return changes;
    return changes.filter((change) =>
      this.equalities.every((each) => !overlap(change.path, each.field.path) || this.#keeps(change, each)),
    );
  }

  /** Whether a change that reaches a field of the scope has anything else to do. */
  #keeps(change: Change, equality: Equality): boolean {
    const { path, value = null } = change;
    const rest = equality.field.path.slice(path.length);
    if (path.length > equality.field.path.length || (change.value === undefined && !isRemoval(change)))
      throw anotherValue(equality);
    if (rest.length > 0 && isPlainObject(value)) {
      this.#fill(value, { ...equality, field: { ...equality.field, path: rest } }, equality.value);
    } else if ((rest.length > 0 && value !== null) || !this.#isValueOf(equality, value)) throw anotherValue(equality);
    return rest.length > 0;
  }

  #fill(fields: Fields, equality: Equality, missing: unknown): void {
    const { name, path } = equality.field;
    if (equality.where === NEVER) throw invalid(name, `cannot hold the value that the ${equality.role} gives it`);
    const parents = path.slice(1).map((_, depth) => valueAt(fields, path.slice(0, depth + 1)) ?? undefined);
    if (parents.some((parent) => parent !== undefined && !isPlainObject(parent))) throw anotherValue(equality);
    const value = valueAt(fields, path);
    if (value === undefined) {
      if (missing !== null || !parents.includes(undefined)) setAt(fields, path, missing);
    } else if (!sameValue(value, missing) && !this.#isValueOf(equality, value)) throw anotherValue(equality);
  }

  /** The model may make one stored value of several, as it does of an ObjectId and its text. */
  #isValueOf({ field, value, where }: Equality, other: unknown): boolean {
    if (sameValue(value, other)) return true;
    try {
      return sameValue(where, testOf(this.model, field.name, other).where);
    } catch (error) {
      if (error instanceof Fault) return false;
      throw error;
    }
  }
}

function testOf(model: RecordModel, name: string, value: unknown): Pick<Equality, 'asked' | 'where'> {
  const asked = parseWhere({ [name]: value });
  return { asked, where: model.prepare(matching(asked), []).where };
}

/** A value that is missing by accident must never let a call reach every record. */
function entriesOf(values: unknown, role: Role): [string, unknown][] {
  if (values instanceof Promise) throw invalid(role, 'is a promise. Give the values themselves, at once');
  if (!isPlainData(values)) throw invalid(role, `must be an object of fields and values, not ${describe(values)}`);
  const entries = Object.entries(values);
  if (entries.length === 0) throw invalid(role, 'names no field. Give it at least one, with its value');
  for (const [name, value] of entries) {
    if (value === undefined || (value === null && role === 'key'))
      throw invalid(name, `is ${value}, and the ${role} needs a value for it`);
    if (value instanceof Operator || isPlainObject(value) || isList(value))
      throw invalid(name, `needs one plain value in the ${role}. Name a field of an object with a dot`);
  }
  return entries;
}

function parseScopeField(name: string, role: Role): Field {
  const field = parseField(name, role);
  if (field === ID) throw invalid('id', 'cannot be in a scope, since no two records share it. Use "where"');
  if (field.path.some(isIndex)) throw invalid(name, `leads into an array, which no field of a ${role} can`);
  return field;
}

function anotherValue({ field, role }: Equality): Fault {
  return invalid(field.name, ANOTHER_VALUE[role]);
}
