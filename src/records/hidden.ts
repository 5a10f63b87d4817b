import { describe, invalid } from '../base/fault.js';
import { childOf, isList, isPlainObject, overlap, valueAt } from '../base/values.js';
import type { Fields, Path, Row } from '../base/values.js';
import { warnOnce } from '../base/warnings.js';
import { ID, isIndex, parseField, type Field, type View } from '../query/criteria.js';
import { applyChanges, type Change } from './changes.js';
import { diff, edited } from './edits.js';

const ANY_KEY = '*';
/** On RTDB a list reads as an object once it has a gap, or if `push()` has filled it. */
const KEY_OF_ELEMENT = /^(\d+|-[\w-]{19})$/;

/** The fields of a repository's `hidden` option. Readers do not get them, so a write that leaves them out keeps them. */
export class Hidden {
  readonly fields: readonly Field[];

  constructor(
    names: unknown,
    private readonly subject: string,
  ) {
    if (!isList(names)) throw invalid('hidden', `must be an array of field names, not ${describe(names)}`);
    this.fields = Array.from(names, parseHidden);
  }

  /** The record as a reader with this view gets it. It shares its values with the given one. */
  from<Whole extends Fields = Row>(record: Whole, view: View = {}): Whole {
    return this.unrevealed(view).reduce((rest, field) => this.#without(rest, field.path, field) as Whole, record);
  }

  unrevealed({ reveals }: View): readonly Field[] {
    return reveals ? this.fields.filter(({ name }) => reveals.every((field) => field.name !== name)) : this.fields;
  }

  /** For the fields that a query selects, reveals or follows. */
  checkVisible(fields: readonly Field[], view: View): void {
    for (const { name, path } of this.unrevealed(view)) {
      const inside = fields.find((field) => restOf(path, field.path)?.length === 0);
      if (inside) throw invalid(inside.name, `is hidden. A one-shot read gives it with reveal: ['${name}']`);
    }
  }

  /** An order, a page cursor or an aggregate would give the values away. */
  checkComparable(fields: readonly Field[]): void {
    const found = fields.find((field) => this.fields.some(({ path }) => restOf(path, field.path)));
    if (found) throw invalid(found.name, 'is hidden, so nothing can be sorted by it, grouped by it or computed on it');
  }

  /** A batch makes one write of those to a record, in which a value that is left out no longer tells why it is. */
  checkCombinable(earlier: readonly Change[], later: Change): void {
    const isLost = (hidden: Field, first: Change): boolean => {
      if (!restOf(hidden.path, first.path) || !restOf(hidden.path, later.path)) return false;
      if (leavesOut(later, hidden)) return !leavesOut(first, hidden);
      return leavesOut(first, hidden) && later.path.length > first.path.length && later.value === undefined;
    };
    const field = this.fields.find((hidden) => earlier.some((first) => isLost(hidden, first)));
    if (!field) return;
    const problem = 'is hidden, and one write of this batch keeps it while another changes it';
    throw invalid(field.name, `${problem}. Give its value in both, or use two batches`);
  }

  /** Whether a value that is written whole may take the place of a hidden one that it leaves out. */
  isCoveredBy(change: Pick<Change, 'path' | 'value'>): boolean {
    return this.fields.some((field) => leavesOut(change, field));
  }

  /** `after` with the hidden values of `before` that it leaves out. Those in arrays move with their elements. */
  keptIn(after: Fields, before: Fields): Fields {
    return edited(before, diff(this.from(before), after)) as Fields;
  }

  /** The same for the values that a patch writes whole. */
  keptBy(changes: readonly Change[], before: Fields): Change[] {
    return changes.map((change) => {
      if (!this.isCoveredBy(change)) return change;
      const after = this.keptIn(applyChanges(this.from(before), [change]), before);
      return { path: change.path, value: valueAt(after, change.path) };
    });
  }

  #without(value: unknown, path: Path, field: Field): unknown {
    if (isList(value))
      return value.map((each) => this.#without(each, path[0] === ANY_KEY ? path.slice(1) : path, field));
    const [key, ...rest] = path;
    if (key === undefined || !isPlainObject(value)) return value;
    const copy: Fields = {};
    for (const [name, child] of Object.entries(value)) {
      if (name === key || key === ANY_KEY) {
        if (rest.length > 0) copy[name] = this.#without(child, rest, field);
      } else if (path !== field.path && KEY_OF_ELEMENT.test(name)) copy[name] = this.#without(child, path, field);
      else copy[name] = child;
      if (path !== field.path && !(key in value) && childOf(copy[name], key) !== undefined)
        this.#warnOfMap(field, path);
    }
    return copy;
  }

  #warnOfMap({ name, path }: Field, rest: Path): void {
    const wayOut = `If those are the values of a map, hide '${[...path.slice(0, -rest.length), ANY_KEY, ...rest].join('.')}'`;
    const problem = `a record has no "${name}", but shows a field of that name one level further down`;
    warnOnce('LIVEREPO_NOT_HIDDEN', `${this.subject} (${name})`, `${problem}. ${wayOut}`);
  }
}

/** What is left of a hidden path below `path`: nothing if `path` lies in it, and `undefined` if the two are apart. */
function restOf(hidden: Path, path: Path): Path | undefined {
  let depth = 0;
  for (const key of path) {
    if (depth === hidden.length) break;
    if (key === hidden[depth] || hidden[depth] === ANY_KEY) depth++;
    else if (depth === 0 || !KEY_OF_ELEMENT.test(key)) return undefined;
  }
  return hidden.slice(depth);
}

function leavesOut({ path, value }: Pick<Change, 'path' | 'value'>, hidden: Field): boolean {
  const rest = isPlainObject(value) || isList(value) ? restOf(hidden.path, path) : undefined;
  return rest !== undefined && valueAt(value, rest) === undefined;
}

/** The paths of the values that a hidden path names, along or inside `within`. */
export function pathsMatching(value: unknown, hidden: Path, within: Path = [], base: Path = []): Path[] {
  const rest = restOf(hidden, base);
  if (!rest || !overlap(base, within)) return [];
  if (rest.length === 0) return [base];
  if (!isPlainObject(value) && !isList(value)) return [];
  return Object.entries(value).flatMap(([key, child]) => pathsMatching(child, hidden, within, [...base, key]));
}

/** A name that matched nothing would let a secret through, in silence. */
function parseHidden(name: unknown): Field {
  const field = parseField(name, 'hidden');
  const { path } = field;
  if (field === ID) throw invalid('hidden', 'names the id, which every record has. Leave it out');
  if (!path.some(isIndex) && path[0] !== ANY_KEY && path.at(-1) !== ANY_KEY) return field;
  const wayOut = `'keys.code' hides that field of every element of an array, and 'keys.*.code' of every value of a map`;
  throw invalid(field.name, `cannot be hidden. ${wayOut}`);
}
