import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Issue } from '../base/errors.js';
import { describe, inStoredRecord, invalid, rejected, withoutValue } from '../base/fault.js';
import { keyProblem } from '../query/criteria.js';
import {
  after,
  clone,
  isPlainObject,
  setAt,
  valueAt,
  type Awaitable,
  type Fields,
  type Path,
  type Row,
} from '../base/values.js';
import { diff } from './edits.js';
import { replaceServerTimes, SERVER_TIME, serverTimePaths } from './patch.js';

type Verdict = { value: Fields; issues?: undefined } | { issues: Issue[] };

/** A Standard Schema, which may describe the record with its `id` or without. */
export class Schema {
  readonly #standard: StandardSchemaV1.Props;
  #wantsId = false;

  /** `localTime` gives what the schema sees in the place of `serverTime()`. */
  constructor(
    schema: StandardSchemaV1,
    private readonly localTime: (path: Path) => unknown,
  ) {
    if (typeof schema?.['~standard']?.validate !== 'function') {
      throw invalid('schema', `must be a Standard Schema, such as a Zod or Valibot object, not ${describe(schema)}`);
    }
    this.#standard = schema['~standard'];
  }

  /** The schema's output, with the id, for a record that has been read. */
  parse(record: Row): Awaitable<Row> {
    const { id, ...fields } = record;
    return after(this.#checkStored(id, fields), (verdict) => {
      if (verdict.issues) throw inStoredRecord(id, rejected('the schema', verdict.issues));
      return { id, ...verdict.value };
    });
  }

  /** What to store for a write. Reads are checked too, so the schema must accept its own output. */
  async accept(id: string | undefined, fields: Fields): Promise<Fields> {
    const verdict = await this.checkInput(id, fields);
    if (verdict.issues) throw rejected('the schema', verdict.issues);
    const again = await this.checkInput(id, verdict.value);
    const unreadable = again.issues ? again.issues[0]?.path : diff(verdict.value, again.value)[0]?.path.join('.');
    if (unreadable === undefined) return verdict.value;
    const problem =
      'is changed by the schema into a value that it refuses or changes again, so it could not be read back';
    throw invalid(unreadable, `${problem}. Make the schema accept its own output`);
  }

  async checkInput(id: string | undefined, fields: Fields): Promise<Verdict> {
    const verdict = await this.#check(id, replaceServerTimes(fields, this.localTime));
    const timed = verdict.issues ? [] : serverTimePaths(fields);
    if (verdict.issues || timed.length === 0) return verdict;
    const value = clone(verdict.value);
    for (const path of timed) if (valueAt(value, path) !== undefined) setAt(value, path, SERVER_TIME);
    return { value };
  }

  #check(id: string | undefined, fields: Fields): Awaitable<Verdict> {
    if (this.#wantsId && id !== undefined) return this.#validate({ id, ...fields });
    return after(this.#validate(fields), (verdict) => {
      if (id === undefined || !verdict.issues?.some(({ path }) => path === 'id')) return verdict;
      this.#wantsId = true;
      return this.#check(id, fields);
    });
  }

  /** RTDB stores a null as nothing, so where the schema misses a field, it is offered a null. */
  #checkStored(id: string, fields: Fields): Awaitable<Verdict> {
    return after(this.#check(id, fields), (verdict) => {
      const paths = verdict.issues?.map(({ path }) => path.split('.')) ?? [];
      if (paths.length === 0 || paths.some((path) => valueAt(fields, path) !== undefined || path.some(keyProblem)))
        return verdict;
      const filled = clone(fields);
      for (const path of paths) setAt(filled, path, null);
      return after(this.#check(id, filled), (second) => (second.issues ? verdict : second));
    });
  }

  #validate(input: Fields): Awaitable<Verdict> {
    return after(this.#standard.validate(input), (result): Verdict => {
      if (result.issues) return { issues: result.issues.map((issue) => toIssue(issue, input)) };
      if (!isPlainObject(result.value)) {
        throw invalid('schema', `must give a plain object, not ${describe(result.value)}`);
      }
      const { id, ...value } = result.value;
      return { value };
    });
  }
}

function toIssue(issue: StandardSchemaV1.Issue, input: Fields): Issue {
  const path = Array.from(issue.path ?? [], (step) => String(typeof step === 'object' ? step.key : step));
  return { path: path.join('.'), message: withoutValue(issue.message, valueAt(input, path)) };
}
