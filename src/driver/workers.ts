import type { Call } from '../async/call.js';
import type { Awaitable } from '../base/values.js';
import type { Criteria, View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import type { Change } from '../records/changes.js';

/** What `liverepo/workers` asks of a database. */
export interface Workers {
  /** Names the records within their database. Stored state is found by it, so it must never change. */
  readonly source: string;
  /** Milliseconds since 1970, by the server's clock. */
  serverTime(call: Call): Promise<number>;
  stateAt(address: string): StateStore;
  /** With no `position`, the first news is a gap. */
  changesOf(criteria: Criteria, from: { position: string | undefined; maxRecords: number }, to: Listener): ChangeLog;
  jobsOf(criteria: Criteria, listener: JobListener): Jobs;
}

export interface Listener {
  /** There may be news, or a job, to take. */
  wake(): void;
  connected(isConnected: boolean): void;
  fail(error: unknown): void;
}

export interface JobListener extends Listener {
  /** The database will not let one job be leased. It is passed over for a while. */
  refused(error: unknown, id: string): void;
}

/** The texts that one consumer has stored. A write that has been acknowledged outlasts a failover. */
export interface StateStore {
  readHead(call: Call): Promise<string | undefined>;
  /** `false` if the head is no longer `old`, and nothing was written. */
  swapHead(old: string | undefined, next: string | undefined, call: Call): Promise<boolean>;
  /** For one holder, since it may remember what it has read and written. */
  tablesOf(epoch: string): Tables;
  /** Deletes the tables of one epoch, or of all. */
  erase(epoch: string | undefined, call: Call): Promise<void>;
}

export type Stored = readonly [key: string, text: string];

export interface Tables {
  rows(ids: readonly string[], call: Call): Promise<ReadonlyMap<string, string>>;
  /** Some of the ids that have a row, from where the last call ended. None at the end. */
  idsAfter(last: string | undefined, call: Call): Promise<string[]>;
  /** The pages of marks whose keys sort before `end`. */
  pages(end: string, call: Call): Promise<Stored[]>;
  /** Stores the pages, then the rows, and then deletes the obsolete pages. No part lands before an earlier one. */
  write(pages: readonly Stored[], rows: readonly RowWrite[], obsolete: readonly string[], call: Call): Promise<void>;
}

export interface RowWrite {
  readonly id: string;
  /** `undefined` deletes the row. */
  readonly text: string | undefined;
  /** Whether there is probably none yet. */
  readonly isNew: boolean;
}

/** Tells which records may have changed, and reads them. It shows only what the server has accepted for good. */
export interface ChangeLog {
  readonly hasNews: boolean;
  /** `gap`: changes are missing from before this moment, so every record has to be compared. */
  take(): News | 'gap' | undefined;
  /** The matches among these records, no older than any news so far. */
  read(ids: readonly string[], call: Call, view?: View): Promise<ReadonlyMap<string, Entry>>;
  /** Gives every match, a batch for each call, and none at the end. With `isAsOfGap`, as they were at the last gap. */
  scan(isAsOfGap: boolean): (call: Call) => Promise<readonly Entry[]>;
  /** Resolves once the news hold every write that has been acknowledged by now. */
  catchUp(): Promise<void>;
  close(): Awaitable<void>;
}

export interface News {
  readonly ids: readonly string[];
  /** When the first of them was written, at the latest, on the clock of `now()`. */
  readonly since: number;
  /** From where a new log would go on after them. This is a stored format. */
  readonly position?: string | undefined;
}

/** How many ids one piece of news should have. */
export const NEWS_SIZE = 1000;

/** The matches of a query, as a queue. */
export interface Jobs {
  /** Leases jobs that are due, and counts an attempt for each. After a miss among `all`, it wakes the listener in time. */
  take(request: JobRequest, call: Call): Promise<ClaimedJob[]>;
  /** Replaces or removes the lease if it still has this claim. With no claim, the job must match and have no lease. */
  hold(job: Identity, claim: string | undefined, next: Terms | undefined, call: Call): Promise<boolean>;
  /** Whether a job matches, or would after a patch. */
  matches(job: Entry, changes?: readonly Change[]): boolean;
  /** Whether every match is waiting for a retry. */
  isDrained(call: Call): Promise<boolean>;
  close(): Awaitable<void>;
}

/** A worker's request for jobs. */
export interface JobRequest extends Omit<Terms, 'attempt'> {
  readonly most: number;
  /** `fresh` jobs have no lease, and come in the order of the query, as `all` do. `retries` come by when they fell due. */
  readonly among: 'all' | 'fresh' | 'retries';
}

/** Nobody else takes the job for `duration` milliseconds. With no claim, that is the pause before a retry. */
export interface Terms {
  readonly claim: string | undefined;
  readonly attempt: number;
  readonly duration: number;
}

export interface ClaimedJob {
  /** It has all the fields of the filter. */
  readonly stored: Entry;
  readonly attempt: number;
  /** Set where hooks decide what readers get of it. It gives `undefined` if they keep it from them. */
  readonly show?: ((call: Call) => Promise<Entry | undefined>) | undefined;
}
