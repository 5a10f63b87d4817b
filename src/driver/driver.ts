import type { Call, Caller } from '../async/call.js';
import type { DatabaseKind } from '../base/tracing.js';
import type { Awaitable, Path, Row } from '../base/values.js';
import type { Aggregation, Cell } from '../query/aggregation.js';
import type { Criteria, Field, Predicate, View } from '../query/criteria.js';
import type { Dialect, Entry, Identity } from '../query/dialect.js';
import type { Explanation } from '../query/types.js';
import type { Change } from '../records/changes.js';
import type { Window } from './window.js';
import type { Workers } from './workers.js';
import type { Writes } from './writes.js';

/**
 * All that the core needs from a database, in the parts that each driver has a folder for. Input is checked before it
 * gets here, and failures leave as `Fault`s.
 */
export interface Driver {
  readonly kind: DatabaseKind;
  /** Names the repository in errors, traces and page cursors. */
  readonly name: string;
  /** `isClosed`: its owner has closed it. A driver gives this if a call then fails just as it would in an outage. */
  readonly connection: Pick<Caller, 'expired'> & { readonly isClosed?: boolean };
  readonly model: RecordModel;
  readonly reads: Reads;
  readonly aggregates: Aggregates;
  readonly writes: Writes;
  readonly live: Live;
  readonly workers: Workers;
}

/** How records, ids and filters map to what is stored. Only `learnDialect` talks to the server. */
export interface RecordModel {
  readonly dialect: Dialect;
  /** Settles once `dialect` is the server's. Only a call that compares text here needs it. */
  learnDialect?(call: Call): Promise<void> | undefined;
  /** What warnings are about. */
  readonly subject: string;
  /** Whether it can hide fields by itself, as a Mongoose schema does. */
  readonly hidesFields?: boolean;
  /** Tells a user what an id looks like. */
  readonly idRule: string;
  /** `undefined` if no record can have that id. */
  identify(id: string): Identity | undefined;
  /** For an id that `identify` refuses, but that another program may have stored. */
  identifyForeign?(id: string): Identity | undefined;
  /** A fresh id, if this driver makes ids itself. */
  newIdentity(): Identity | undefined;
  /** Refuses a patch that could apply to no record, and adds to its changes what the model knows of their fields. */
  prepareChanges(changes: readonly Change[]): readonly Change[];
  /** Whether a field is a map that has ids for its values, and not for its keys. */
  mapsToIds?(field: Field): boolean;
  /** Checks the fields, and turns the operands into stored values. The other parts take criteria in that form. */
  prepare(criteria: Criteria, selected: readonly Field[]): Criteria;
  /** A fresh copy of the record, as users see it. A field outside `view` may be left out, and cannot make this fail. */
  present(entry: Entry, view?: View): Row;
  /** A record of that entry without the defaults that may differ on each read, such as `Date.now`. It shares its values. */
  withoutMadeUp?(record: Row, entry: Entry): Row;
  /** This machine's time, as a record would show it at `path`. A schema sees it in the place of `serverTime()`. */
  localTime?(path: Path): Date | number;
}

export type ViewById = View & Pick<Criteria, 'isForWrite'>;

export interface Reads {
  /** The records that exist and match the prepared `where`, by id. There may be more than were asked for. */
  get(
    identities: readonly Identity[],
    call: Call,
    view: ViewById | undefined,
    where: Predicate,
  ): Promise<ReadonlyMap<string, Entry>>;
  find(criteria: Criteria, call: Call): Promise<Entry[]>;
  /** For each value of `group`, at least the first `offset + limit` matches that have it, in any order. */
  findPerGroup(criteria: Criteria, group: Grouping, call: Call): Promise<Entry[]>;
  scan(criteria: Criteria): Scan;
  count(criteria: Criteria, call: Call): Promise<number>;
  explain(criteria: Criteria, call: Call): Promise<Explanation>;
}

export interface Grouping {
  readonly field: Field;
  readonly values: readonly unknown[];
}

export interface Scan {
  /** The next batch in query order, which may be empty, or `undefined` at the end. */
  next(call: Call): Promise<Entry[] | undefined>;
  close(): Awaitable<void>;
}

export interface Aggregates {
  /** The way to read a field's stored value as a cell. Refuses a field that cannot be grouped by or computed on. */
  readerOf(field: Field, isByDate?: boolean): (entry: Entry) => Cell;
  /** The same for the elements of an array, with `null` for one that is no cell. What is no array has none. */
  elementsReaderOf(field: Field): (entry: Entry) => Cell[];
  /** Warns if the model has middleware for aggregates, which no aggregate runs. */
  warnOfSkipped?(): void;
  /** Absent where the server cannot give the same answer as the core does from the streamed matches. */
  readonly server: ServerAggregates | undefined;
}

export interface ServerAggregates {
  /**
   * The rows in order, within the offset and the limit, and none if nothing matches. `undefined` if the core must do the
   * work after all.
   */
  run(aggregation: Aggregation, call: Call): Promise<Cell[][] | undefined>;
}

export interface Live {
  /** Whether a result is the same whoever asks, so that equal queries can have one follower. */
  readonly isShareable: boolean;
  follow(window: Window, observer: Observer): Follower;
  /** Follows every match of a filter in less memory than a window takes. */
  followAll(ledger: Ledger, observer: Observer): Follower;
}

/** Keeps a window or a ledger equal to its query until it is closed. */
export interface Follower {
  /**
   * Resolves once what has been published holds every write that was acknowledged before this call, so that a consumer
   * who joins late sees its own writes. It waits through an outage, and never rejects. Without it, nobody joins late.
   */
  catchUp?(): Promise<void>;
  close(): Awaitable<void>;
}

export interface Observer {
  readonly maxScan: number | undefined;
  connected(isConnected: boolean): void;
  /** The follower had to go back to the database. */
  reread(): void;
  fail(error: unknown): void;
}

/** Takes in every match of a filter, in any order, and keeps of each only what an aggregate needs. */
export interface Ledger {
  /** It has no order and no limit, and `needs` names the fields that the ledger looks at. */
  readonly criteria: Criteria;
  /** How many matches it takes. One more makes `apply` throw, so a driver need never read past that. */
  readonly maxRecords: number;
  holds(id: string): boolean;
  /**
   * The new state of a record: its entry if it matches, or `undefined`. For a record that it holds, `isGiven` may name
   * the fields to take from the entry, and the others stay. What it throws ends the query.
   */
  apply(id: string, entry: Entry | undefined, isGiven?: (field: Field) => boolean): void;
  /** Forgets every record, before they are all read again. Consumers keep their last result until `publish`. */
  clear(): void;
  /** What has been applied is a whole state, which consumers may see. */
  publish(): void;
}
