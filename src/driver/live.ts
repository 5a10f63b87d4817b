import type { Awaitable } from '../base/values.js';
import type { Criteria } from '../query/criteria.js';
import type { Entry } from '../query/dialect.js';
import type { Window } from './window.js';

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
  /** The new state of a record: its entry if it matches, or `undefined`. What it throws ends the query. */
  apply(id: string, entry: Entry | undefined): void;
  /** Forgets every record, before they are all read again. Consumers keep their last result until `publish`. */
  clear(): void;
  /** What has been applied is a whole state, which consumers may see. */
  publish(): void;
}
