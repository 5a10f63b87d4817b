import type { Call } from '../async/call.js';
import type { Aggregation } from '../query/aggregation.js';
import type { Cell } from '../query/cells.js';
import type { Field } from '../query/criteria.js';
import type { Entry } from '../query/dialect.js';

export interface Aggregates {
  /** The way to read a field's stored value as a cell. Refuses a field that cannot be grouped by or computed on. */
  readerOf(field: Field): (entry: Entry) => Cell;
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
