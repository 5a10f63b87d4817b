import { describe, invalid } from '../base/fault.js';
import { isList, isPlainObject, overlap, startsWithPath, valueAt } from '../base/values.js';
import type { Fields, Path, Row } from '../base/values.js';
import { ID, isIndex, parseField, withoutIndexes, type Field, type View } from '../query/criteria.js';
import { omitting, type Projection } from '../query/project.js';
import { applyChanges, type Change } from './changes.js';
import { diff, edited } from './edits.js';

/** The fields of a repository's `hidden` option. Readers do not get them, so a write that leaves them out keeps them. */
export class Hidden {
  readonly fields: readonly Field[];
  readonly #omitAll: Projection;

  constructor(names: unknown) {
    if (!isList(names)) throw invalid('hidden', `must be an array of field names, not ${describe(names)}`);
    this.fields = Array.from(names, parseHidden);
    this.#omitAll = omitting(this.fields);
  }

  /** The record as a reader with this view gets it. */
  from(record: Row, view?: View): Row {
    return view?.reveals ? omitting(this.unrevealed(view))(record) : this.#omitAll(record);
  }

  unrevealed({ reveals = [] }: View): Field[] {
    return this.fields.filter(({ name }) => reveals.every((field) => field.name !== name));
  }

  /** For the fields that a query selects, reveals or follows. */
  checkVisible(fields: readonly Field[], view: View): void {
    for (const { name, path } of this.unrevealed(view)) {
      const inside = fields.find((field) => startsWithPath(withoutIndexes(field.path), path));
      if (inside) throw invalid(inside.name, `is hidden. A one-shot read gives it with reveal: ['${name}']`);
    }
  }

  /** An order, a page cursor or an aggregate would give the values away. */
  checkComparable(fields: readonly Field[]): void {
    const found = fields.find((field) => this.fields.some(({ path }) => overlap(withoutIndexes(field.path), path)));
    if (found) throw invalid(found.name, 'is hidden, so nothing can be sorted by it, grouped by it or computed on it');
  }

  /** Whether a value that is written whole may take the place of a hidden one that it leaves out. */
  isCoveredBy({ path, value }: Pick<Change, 'path' | 'value'>): boolean {
    if (!isPlainObject(value) && !isList(value)) return false;
    const outer = withoutIndexes(path);
    const isLeftOut = (inner: Path): boolean =>
      startsWithPath(inner, outer) && valueAt(value, inner.slice(outer.length)) === undefined;
    return this.fields.some((field) => isLeftOut(field.path));
  }

  /** `after` with the hidden values of `before` that it leaves out. Those in arrays move with their elements. */
  keptIn(after: Fields, before: Fields): Fields {
    return edited(before, diff(this.#omitAll(before as Row), after)) as Fields;
  }

  /** The same for the values that a patch writes whole. */
  keptBy(changes: readonly Change[], before: Fields): Change[] {
    return changes.map((change) => {
      if (!this.isCoveredBy(change)) return change;
      const after = this.keptIn(applyChanges(this.#omitAll(before as Row), [change]), before);
      return { path: change.path, value: valueAt(after, change.path) };
    });
  }
}

/** A name that matched nothing would let a secret through, in silence. */
function parseHidden(name: unknown): Field {
  const field = parseField(name, 'hidden');
  if (field === ID) throw invalid('hidden', 'names the id, which every record has. Leave it out');
  if (!field.path.some((key) => key === '*' || isIndex(key))) return field;
  throw invalid(field.name, `cannot be hidden. A path such as 'keys.code' hides that field of every element`);
}
