import type { Call } from '../async/call.js';
import type { Awaitable } from '../base/values.js';
import type { Criteria, Field, Predicate, View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import type { Explanation } from '../query/types.js';

export interface Reads {
  /** The records that exist and match the prepared `where`, by id. There may be more than were asked for. */
  get(identities: readonly Identity[], call: Call, view?: View, where?: Predicate): Promise<ReadonlyMap<string, Entry>>;
  find(criteria: Criteria, call: Call): Promise<Entry[]>;
  /** For each value of `group`, at least the first `offset + limit` matches that have it, in any order. */
  findPerGroup(criteria: Criteria, group: Group, call: Call): Promise<Entry[]>;
  scan(criteria: Criteria): Scan;
  count(criteria: Criteria, call: Call): Promise<number>;
  explain(criteria: Criteria, call: Call): Promise<Explanation>;
}

export interface Group {
  readonly field: Field;
  readonly values: readonly unknown[];
}

export interface Scan {
  /** The next batch in query order, which may be empty, or `undefined` at the end. */
  next(call: Call): Promise<Entry[] | undefined>;
  close(): Awaitable<void>;
}
