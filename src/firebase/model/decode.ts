import { describe, invalid } from '../../base/fault.js';
import { startsWithPath, type Fields, type Path, type Row } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { OWN_KEY } from '../../driver/leases.js';
import type { View } from '../../query/criteria.js';
import type { Declaration } from './declarations.js';
import { elementsOf, isDenseList, isObject } from './dialect.js';
import { isArrayIndex } from './keys.js';

const ISO_START = /^\d{4}(-\d\d(-\d\d([T ]|$)|$)|$)/i;

/** Copies one stored record into the form that users see. */
export class Decoder {
  /** The way to the value that is being decoded. */
  readonly #path: string[] = [];

  /** `subject` names the repository in a warning. */
  constructor(
    private readonly subject: string,
    private readonly view: View | undefined,
  ) {}

  record(id: string, stored: Fields, declared: Declaration): Row {
    const needed = this.view?.needs?.map(({ path }) => path[0] ?? '').filter((key) => Object.hasOwn(stored, key));
    const record = this.#fields(stored, needed ?? Object.keys(stored), declared, { id });
    // The key is the id, whatever another client has put into a field of that name.
    record.id = id;
    if (OWN_KEY in record) delete record[OWN_KEY];
    return record as Row;
  }

  #fields(stored: Fields, keys: readonly string[], declared: Declaration, fields: Fields): Fields {
    for (const key of keys) {
      const value = stored[key];
      if (value === null || value === undefined || key === '__proto__') continue;
      const own = declared.child(key);
      const shown = typeof value !== 'object' && !own.kind ? value : this.#child(value, own, key);
      if (shown !== undefined) fields[key] = shown;
    }
    for (const [key, kind] of declared.containers) fields[key] ??= kind === 'list' ? [] : {};
    return fields;
  }

  #child(value: unknown, declared: Declaration, key: string): unknown {
    this.#path.push(key);
    const shown = declared.isDate ? this.#date(value, declared) : this.#value(value, declared);
    this.#path.pop();
    return shown;
  }

  #value(value: unknown, declared: Declaration): unknown {
    if (!isObject(value)) return declared.kind ? this.#misfit(value, declared) : value;
    if (!isShownAsList(value, declared))
      return this.#fields(value as Fields, Object.keys(value as Fields), declared, {});
    return elementsOf(value).map((element, index) => this.#child(element, declared.child(`${index}`), `${index}`));
  }

  #date(value: unknown, declared: Declaration): Date | undefined {
    const date = dateOf(value, declared);
    if (!date) return this.#misfit(value, declared);
    if (typeof value === 'string' && !ISO_START.test(value)) {
      const problem = `an 'isoDate' field holds a date that does not begin as YYYY-MM-DD, so it sorts out of order`;
      const wayOut = 'A filter that uses its index may miss it. Write the Date back with update()';
      warnOnce('LIVEREPO_DATE_FORMAT', this.subject, `${problem}. ${wayOut}`);
    } else if (typeof value === 'number' && !Number.isInteger(value)) {
      const problem = `a 'date' field holds a fraction of a millisecond, so it equals no Date`;
      warnOnce('LIVEREPO_DATE_FORMAT', this.subject, `${problem}. Filter it with between(date, date), which finds it`);
    }
    return date;
  }

  /** Throws, unless nobody will look at the value. */
  #misfit(value: unknown, { kind }: Declaration): undefined {
    if (!isInView(this.#path, this.view ?? {})) return undefined;
    const problem = `is declared as '${kind}', but holds ${describe(value)} that is not one`;
    throw invalid(this.#path.join('.'), `${problem}. Mend it with update(), or change "fields"`);
  }
}

function isInView(path: Path, { needs, omits = [] }: View): boolean {
  // A view may name a field of every element of a list, with no index.
  const forms = [path, path.filter((key) => !isArrayIndex(key))];
  const isWithin = (outer: Path): boolean => forms.some((form) => startsWithPath(form, outer));
  if (omits.some((field) => isWithin(field.path))) return false;
  return needs?.some((field) => isWithin(field.path) || startsWithPath(field.path, path)) ?? true;
}

function isShownAsList(value: unknown, { kind }: Declaration): boolean {
  return kind === 'list' || (kind !== 'map' && isDenseList(value));
}

/** What a `'date'` or an `'isoDate'` field holds. `undefined` if that is no date of its kind. */
export function dateOf(stored: unknown, { kind }: Declaration): Date | undefined {
  const date = new Date(typeof stored === (kind === 'date' ? 'number' : 'string') ? (stored as number) : NaN);
  return Number.isNaN(date.getTime()) ? undefined : date;
}
