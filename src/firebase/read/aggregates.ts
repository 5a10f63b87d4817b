import { invalid } from '../../base/fault.js';
import { valueAt } from '../../base/values.js';
import type { Aggregates } from '../../driver/driver.js';
import type { Cell } from '../../query/cells.js';
import { ID, type Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { withoutGaps } from '../model/matcher.js';
import { checkField, listWithNoIndex } from '../model/prepare.js';
import type { Store } from '../model/store.js';

/** RTDB computes nothing, so the core does it from the streamed matches. */
export class FirebaseAggregates implements Aggregates {
  readonly server = undefined;

  constructor(private readonly store: Store) {}

  readerOf(field: Field): (entry: Entry) => Cell {
    if (field === ID) return ({ id }) => id;
    const { path, name } = field;
    const { declared, mapping } = this.store;
    checkField(field, mapping);
    const list = listWithNoIndex(path, 0, declared);
    if (list) throw invalid(name, `leads into a list, and names no element of it, as '${list.join('.')}.0' would`);
    const { kind, isDate } = declared.at(path);
    if (kind && !isDate) throw invalid(name, `is declared as '${kind}', so it cannot be grouped by or computed on`);
    if (isDate) return (entry) => this.#dateIn(entry, field);
    const entersList = declared.entersList(path);
    return ({ data }) => {
      const value = valueAt(entersList ? withoutGaps(data, path, declared) : data, path);
      return typeof value === 'object' || value === undefined ? null : (value as Cell);
    };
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
