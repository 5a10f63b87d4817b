import { invalid, shorten } from '../../base/fault.js';
import { valueAt } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { Aggregates } from '../../driver/driver.js';
import { notAnArray, notOfValues, type Cell } from '../../query/aggregation.js';
import { ID, type Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Declaration } from '../model/declarations.js';
import { dateOf } from '../model/decode.js';
import { isObject } from '../model/dialect.js';
import { checkField, listWithNoIndex, withoutGaps } from '../model/filters.js';
import type { Store } from '../model/store.js';
import { noticeAlong } from '../model/undeclared.js';

/** RTDB computes nothing, so the core does it from the streamed matches. */
export class FirebaseAggregates implements Aggregates {
  readonly server = undefined;

  constructor(private readonly store: Store) {}

  readerOf(field: Field, isByDate = false): (entry: Entry) => Cell {
    if (field === ID) return ({ id }) => id;
    const { path, name } = field;
    const { declared, subject } = this.store;
    const { kind, isDate } = this.#declarationOf(field);
    if (kind && !isDate) throw invalid(name, `is declared as '${kind}', so it cannot be grouped by or computed on`);
    if (isDate) return (entry) => this.#dateIn(entry, field);
    const entersList = declared.listAbove(path) !== undefined;
    return ({ data }) => {
      const value = valueAt(entersList ? withoutGaps(data, path, declared) : data, path);
      if (isByDate && typeof value === 'string') {
        const problem = `byDate() met text in "${shorten(name)}", and has put it in the group null`;
        warnOnce('LIVEREPO_DATE_FORMAT', subject, `${problem}. Declare the field in "fields" as 'isoDate'`, name);
      }
      if (typeof value !== 'object' && value !== undefined) return value as Cell;
      noticeAlong(data, path, 'scalar', declared, subject);
      return null;
    };
  }

  elementsReaderOf(field: Field): (entry: Entry) => Cell[] {
    const { path, name } = field;
    const { declared, dialect, subject } = this.store;
    const { kind, isDate, element } = this.#declarationOf(field);
    if (isDate) throw notAnArray(field);
    if (kind === 'map') throw invalid(name, `is declared as 'map', and eachOf() needs a list`);
    if (element.kind && !element.isDate) throw notOfValues(field);
    const entersList = declared.listAbove(path) !== undefined;
    return ({ data }) => {
      const value = noticeAlong(entersList ? withoutGaps(data, path, declared) : data, path, 'list', declared, subject);
      return dialect.elementsOf(value, field).map((each) => cellOf(each, element));
    };
  }

  #declarationOf(field: Field): Declaration {
    const { path, name } = field;
    const { declared, mapping } = this.store;
    checkField(field, mapping);
    const list = listWithNoIndex(path, 0, declared);
    if (list) throw invalid(name, `leads into a list, and names no element of it, as '${list.join('.')}.0' would`);
    return declared.at(path);
  }

  #dateIn(entry: Entry, field: Field): Date | null {
    try {
      return (valueAt(this.store.present(entry, { needs: [field] }), field.path) as Date | undefined) ?? null;
    } catch {
      // What is not a date is skipped, as what is not a number is in a sum.
      return null;
    }
  }
}

function cellOf(element: unknown, declared: Declaration): Cell {
  if (declared.isDate) return dateOf(element, declared) ?? null;
  return isObject(element) ? null : (element as Cell);
}
