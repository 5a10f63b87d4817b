import type { StandardSchemaV1 } from '@standard-schema/spec';
import { Call, type Caller } from '../async/call.js';
import { Lifetime } from '../async/lifetime.js';
import { PullIterator, type ClosableIterator, type Outlet, type Producer } from '../async/pull-iterator.js';
import type { RepositoryError } from '../base/errors.js';
import { describe, Fault, invalid, publish } from '../base/fault.js';
import { isSession, warnOfIgnored, warnOfUnknownOptions } from '../base/known-options.js';
import { checkCallOptions, checkFunction, DEFAULT_TIMEOUT, type QueryOptions } from '../base/options.js';
import { after, idText, ignore, type Awaitable, type Path, type Row } from '../base/values.js';
import { countRecords, isTraced, trace, type OperationTrace } from '../base/tracing.js';
import type { Driver, ViewById } from '../driver/driver.js';
import { ALWAYS, keyProblem, matching, narrow, type Criteria, type Field, type View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import { Hidden } from '../records/hidden.js';
import { Schema } from '../records/schema.js';
import { Scope } from './scope.js';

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

export const COMMON_OPTIONS = ['schema', 'timeout', 'idAlias', 'hidden', 'onUnreadable', 'scope'];

/** The checked `idAlias` option. */
export function parseIdAlias(alias: unknown): string | undefined {
  if (alias === undefined) return undefined;
  if (typeof alias === 'string' && alias !== 'id' && alias !== '_id' && !keyProblem(alias)) return alias;
  throw invalid('idAlias', `must be the name of a field other than "id", such as 'serial'`);
}

const collections = new WeakMap<object, Collection>();
const repositories = new WeakSet<object>();

/** What a repository has in common with its views. */
interface Settings {
  readonly options: RepositoryOptions;
  readonly schema: Schema | undefined;
  readonly hidden: Hidden | undefined;
}

/** The collection of a new repository. It checks the options that both databases take, and ends with `parent`. */
export function openCollection(
  driver: Driver,
  options: RepositoryOptions & { readonly scope?: unknown },
  parent?: Lifetime,
): Collection {
  const { model } = driver;
  checkCallOptions({ timeout: options.timeout });
  checkFunction('onUnreadable', options.onUnreadable ?? ignore);
  const localTime = (path: Path): unknown => model.localTime?.(path) ?? new Date();
  const schema = options.schema === undefined ? undefined : new Schema(options.schema, localTime);
  const hidden = options.hidden === undefined ? undefined : new Hidden(options.hidden, model.subject);
  // This refuses a name that is no field.
  if (hidden?.fields.length) model.prepare({ ...matching(ALWAYS), omits: hidden.fields }, []);
  const whole = new Collection(driver, { options, schema, hidden }, new Lifetime(parent), new Scope(model));
  // `scope: undefined` is a value that has gone missing, and no wish to reach every record.
  return 'scope' in options ? whole.narrowedTo(options.scope) : whole;
}

/**
 * What stands behind a `Repository`. It is kept apart so that a subclass can use any name for its own members.
 *
 * It is also where a call meets its scope: `prepare` makes every filter and condition, and `entries` every read by id
 * that has none.
 */
export class Collection implements Caller, Settings {
  readonly options: RepositoryOptions;
  readonly schema: Schema | undefined;
  readonly hidden: Hidden | undefined;
  readonly timeout: number;

  constructor(
    readonly driver: Driver,
    { options, schema, hidden }: Settings,
    readonly lifetime: Lifetime,
    private readonly scopeOrAsk: Scope | (() => Scope),
  ) {
    [this.options, this.schema, this.hidden] = [options, schema, hidden];
    this.timeout = options.timeout ?? DEFAULT_TIMEOUT;
  }

  /** That of a repository or of a read-only view. */
  static of(repository: unknown, place = 'repository'): Collection {
    const collection = collections.get(repository as object);
    if (!collection) throw invalid(place, `needs a repository, not ${describe(repository)}`);
    return collection;
  }

  /** The same where a read-only view will not do. */
  static ofRepository(repository: unknown, place = 'repository'): Collection {
    const collection = Collection.of(repository, place);
    if (repositories.has(repository as object)) return collection;
    throw invalid(place, `needs a repository, not a read-only view of ${collection.driver.name}`);
  }

  get scope(): Scope {
    return typeof this.scopeOrAsk === 'function' ? this.scopeOrAsk() : this.scopeOrAsk;
  }

  /** For one call. The function of a scope is asked now and not again, since the call may go on in another context. */
  get settled(): Collection {
    return typeof this.scopeOrAsk === 'function' ? this.within(this.scope) : this;
  }

  within(scope: Scope): Collection {
    return new Collection(this.driver, this, this.lifetime, scope);
  }

  /** A view that can be closed by itself. `given` has the values of a scope, or is a function that gives them. */
  narrowedTo(given: unknown): Collection {
    const own = (values: unknown): Scope => Scope.of(this.driver.model, values);
    const fixed = typeof given === 'function' ? undefined : own(given);
    const ask = (): Scope => this.scope.and(fixed ?? own((given as () => unknown)()));
    const isFixed = fixed && typeof this.scopeOrAsk !== 'function';
    return new Collection(this.driver, this, new Lifetime(this.lifetime), isFixed ? ask() : ask);
  }

  /** The same records by another way of reading them. */
  through(driver: Driver): Collection {
    return new Collection(driver, this, this.lifetime, this.scopeOrAsk);
  }

  /** Confines a checked query to the scope, and turns it into what the driver takes. */
  prepare(criteria: Criteria, selected: readonly Field[] = []): Criteria {
    const { asked } = this.scope;
    return this.driver.model.prepare(asked === ALWAYS ? criteria : narrow(criteria, asked), selected);
  }

  /** The records with these ids that are in the scope. */
  entries(identities: readonly Identity[], call: Call, view?: ViewById): Promise<ReadonlyMap<string, Entry>> {
    return this.driver.reads.get(identities, call, view, this.scope.where);
  }

  backs(reader: object): void {
    collections.set(reader, this);
  }

  /** For a reader that it backs, and that is more than a read-only view. */
  backsRepository(repository: object): void {
    repositories.add(repository);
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
    if (this.lifetime.isClosed) throw this.closedFault();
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
      this.lifetime.isClosed
        ? Promise.reject(publish(this.label(operation), this.closedFault()))
        : Call.run(this, operation, options, joined, timeout);
    return isTraced() ? trace(this.traceOf(operation), start, count) : start();
  }

  /** Runs `work` in the transaction of the `session` among the options, if there is one. */
  inSessionOf<T>(operation: string, options: object | undefined, call: Call, work: (call: Call) => T): T {
    if (isSession(options)) throw invalid('options', 'is a session. Pass it as { session }');
    const { session } = (options ?? {}) as { session?: unknown };
    // `waitFor` is a live query, and those take no session.
    if (session === undefined || session === null || operation === 'waitFor') return work(call);
    const join = this.driver.writes.joinerOf?.(session, call);
    if (join) return join(() => work(call));
    const problem = 'is in no transaction of this database, so it has no effect. Start one, or leave it out';
    warnOfIgnored(operation, 'session', problem, this.driver.model.subject);
    return work(call);
  }

  /** `check` runs at once, so that each scope is asked where the iterator is made. The first `next()` reports a failure. */
  iterate<T>(
    operation: string,
    options: QueryOptions | undefined,
    check: () => (outlet: Outlet) => Producer<T>,
  ): ClosableIterator<T> {
    warnOfUnknownOptions(operation, options, this.driver.model.subject);
    try {
      this.checkOpen();
      return new PullIterator(this, operation, options, check(), this.lifetime);
    } catch (error) {
      return new PullIterator(this, operation, options, () => {
        throw error;
      });
    }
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
    return this.schema ? this.schema.parse(record) : record;
  }

  /** Reports a record that cannot be read, if the repository is set to leave those out. Any other error is thrown. */
  leaveOut(error: unknown): undefined {
    const { onUnreadable } = this.options;
    if (!onUnreadable || !(error instanceof Fault) || error.details.storedId === undefined) throw error;
    onUnreadable(publish(this.label('read'), error) as RepositoryError);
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
