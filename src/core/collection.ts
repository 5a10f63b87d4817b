import type { StandardSchemaV1 } from '@standard-schema/spec';
import { Call, type Caller } from '../async/call.js';
import { PullIterator, type ClosableIterator, type Outlet, type Owner, type Producer } from '../async/pull-iterator.js';
import type { RepositoryError } from '../base/errors.js';
import { describe, Fault, inStoredRecord, invalid, publish } from '../base/fault.js';
import { warnOfIgnored, warnOfUnknownOptions } from '../base/known-options.js';
import { checkCallOptions, checkFunction, DEFAULT_TIMEOUT, type QueryOptions } from '../base/options.js';
import { after, idText, ignore, type Awaitable, type Path, type Row } from '../base/values.js';
import { countRecords, isTraced, trace, type OperationTrace } from '../base/tracing.js';
import type { Driver } from '../driver/driver.js';
import { ALWAYS, keyProblem, matching, type View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import { Hidden } from '../records/hidden.js';
import { Schema } from '../records/schema.js';

/** The options that both kinds of repository take. */
export interface RepositoryOptions<T = unknown, Input = unknown> {
  /** A Standard Schema, such as one of Zod, Valibot or ArkType. It gives the record type, and checks writes and reads. */
  readonly schema?: StandardSchemaV1<Input, T> | undefined;
  /** The default deadline of a call, in milliseconds. Defaults to 30,000. */
  readonly timeout?: number | undefined;
  /** The name under which a stored field that is itself called `id` is read, filtered and written. */
  readonly idAlias?: string | undefined;
  /** Fields that records leave out, as with Mongoose's `select: false`. A one-shot read gives one with `reveal`. */
  readonly hidden?: readonly string[] | undefined;
  /** Lists, streams and live queries leave out a record that cannot be read, and report it here. Without it they fail. */
  readonly onUnreadable?: ((error: RepositoryError) => void) | undefined;
}

export const COMMON_OPTIONS = ['schema', 'timeout', 'idAlias', 'hidden', 'onUnreadable'];

/** The checked `idAlias` option. */
export function parseIdAlias(alias: unknown): string | undefined {
  if (alias === undefined) return undefined;
  if (typeof alias === 'string' && alias !== 'id' && alias !== '_id' && !keyProblem(alias)) return alias;
  throw invalid('idAlias', `must be the name of a field other than "id", such as 'serial'`);
}

const collections = new WeakMap<object, Collection>();

/** What stands behind a `Repository`. It is kept apart so that a subclass can use any name for its own members. */
export class Collection implements Caller {
  readonly schema: Schema | undefined;
  readonly hidden: Hidden | undefined;
  readonly timeout: number;

  constructor(
    readonly driver: Driver,
    readonly options: RepositoryOptions,
    readonly lifetime: { -readonly [Key in keyof Owner]: Owner[Key] } = { closed: false, running: new Set() },
  ) {
    checkCallOptions({ timeout: options.timeout });
    checkFunction('onUnreadable', options.onUnreadable ?? ignore);
    const localTime = (path: Path): unknown => driver.model.localTime?.(path) ?? new Date();
    this.schema = options.schema === undefined ? undefined : new Schema(options.schema, localTime);
    this.hidden = options.hidden === undefined ? undefined : new Hidden(options.hidden, driver.model.subject);
    // This refuses a name that is no field.
    if (this.hidden?.fields.length) driver.model.prepare({ ...matching(ALWAYS), omits: this.hidden.fields }, []);
    this.timeout = options.timeout ?? DEFAULT_TIMEOUT;
  }

  static of(repository: unknown, place = 'repository'): Collection {
    const collection = collections.get(repository as object);
    if (!collection) throw invalid(place, `needs a repository, not ${describe(repository)}`);
    return collection;
  }

  backs(repository: object): void {
    collections.set(repository, this);
  }

  label(operation: string): string {
    return `${this.driver.name}.${operation}`;
  }

  expired(timeout: number): Fault {
    return this.driver.connection.expired(timeout);
  }

  traceOf(operation: string): OperationTrace {
    return { repository: this.driver.name, database: this.driver.kind, operation };
  }

  checkOpen(): void {
    if (this.lifetime.closed) throw this.closedFault();
  }

  closedFault(): Fault {
    return new Fault('closed', `the repository ${this.driver.name} has been closed. Make a new one`);
  }

  /** Runs a one-shot call, under its deadline and its signal. */
  run<T>(
    operation: string,
    options: QueryOptions | undefined,
    work: (call: Call) => Awaitable<T>,
    { timeout = this.timeout, count = countRecords }: { timeout?: number; count?: (result: T) => number } = {},
  ): Promise<T> {
    warnOfUnknownOptions(operation, options, this.driver.model.subject);
    const joined = (call: Call): Awaitable<T> => this.inSessionOf(operation, options, call, work);
    const start = (): Promise<T> =>
      this.lifetime.closed
        ? Promise.reject(publish(this.label(operation), this.closedFault()))
        : Call.run(this, operation, options, joined, timeout);
    return isTraced() ? trace(this.traceOf(operation), start, count) : start();
  }

  /** Runs `work` in the transaction of the `session` among the options, if there is one. */
  inSessionOf<T>(operation: string, options: object | undefined, call: Call, work: (call: Call) => T): T {
    const { session } = (options ?? {}) as { session?: unknown };
    if (session === undefined || session === null || operation === 'waitFor') return work(call);
    const join = this.driver.writes.joinerOf?.(session, call);
    if (join) return join(() => work(call));
    const problem = 'is in no transaction of this database, so it has no effect. Start one, or leave it out';
    warnOfIgnored(operation, 'session', problem, this.driver.model.subject);
    return work(call);
  }

  iterate<T>(
    operation: string,
    options: QueryOptions | undefined,
    open: (outlet: Outlet) => Producer<T>,
  ): ClosableIterator<T> {
    warnOfUnknownOptions(operation, options, this.driver.model.subject);
    if (!this.lifetime.closed) return new PullIterator(this, operation, options, open, this.lifetime);
    return new PullIterator(this, operation, options, () => {
      throw this.closedFault();
    });
  }

  /** `undefined` for a string that cannot be an id. */
  identify(given: unknown): Identity | undefined {
    const id = idText(given);
    if (typeof id !== 'string') throw invalid('id', `must be a string, not ${describe(id)}`);
    const { model } = this.driver;
    return id === '' || !id.isWellFormed() ? undefined : (model.identify(id) ?? model.identifyForeign?.(id));
  }

  /** The record as users see it, in a copy of its own. */
  read(entry: Entry, view?: View): Awaitable<Row> {
    const { hidden, schema } = this;
    if (!hidden) return this.readWhole(entry, view);
    // A hidden value that cannot be read harms nobody, unless a schema checks the whole record.
    const seen = schema ? view : { ...view, omits: [...(view?.omits ?? []), ...hidden.unrevealed(view ?? {})] };
    return after(this.readWhole(entry, seen), (record) => hidden.from(record, view));
  }

  /** The same, with the fields of the `hidden` option. */
  readWhole(entry: Entry, view?: View): Awaitable<Row> {
    const record = this.driver.model.present(entry, view);
    return this.schema ? this.schema.parse(record, (fault) => inStoredRecord(entry.id, fault)) : record;
  }

  /** Reports a record that cannot be read, if the repository is set to leave those out. Any other error is thrown. */
  leaveOut(error: unknown): undefined {
    const { onUnreadable } = this.options;
    if (!onUnreadable || !(error instanceof Fault) || error.details.storedId === undefined) throw error;
    onUnreadable(publish(this.label('read'), error) as RepositoryError);
  }

  async close(): Promise<void> {
    this.lifetime.closed = true;
    await Promise.all([...this.lifetime.running].map(async (running) => running[Symbol.asyncDispose]()));
  }
}

/** Checks the options of a repository's constructor, and gives what `build` throws the public form. */
export function construct<T>(name: string, options: object, known: readonly string[], build: () => T): T {
  try {
    if (typeof options !== 'object' || options === null) {
      throw invalid('options', `must be an object, not ${describe(options)}`);
    }
    const unknown = Object.keys(options).find((key) => !known.includes(key));
    if (unknown !== undefined) throw invalid(unknown, `is not an option. The options are ${known.join(', ')}`);
    return build();
  } catch (error) {
    throw publish(name, error);
  }
}
