import type { Caller } from '../async/call.js';
import type { DatabaseKind } from '../base/tracing.js';
import type { Aggregates } from './aggregates.js';
import type { Live } from './live.js';
import type { RecordModel } from './model.js';
import type { Reads } from './reads.js';
import type { Writes } from './writes.js';

/**
 * All that the core needs from a database, in the parts that each driver has a folder for. Input is checked before it
 * gets here, and failures leave as `Fault`s.
 */
export interface Driver {
  readonly kind: DatabaseKind;
  /** Names the repository in errors, traces and page cursors. */
  readonly name: string;
  readonly connection: Pick<Caller, 'expired'>;
  readonly model: RecordModel;
  readonly reads: Reads;
  readonly aggregates: Aggregates;
  readonly writes: Writes;
  readonly live: Live;
}
