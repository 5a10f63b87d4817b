import type { Call } from '../async/call.js';
import type { Fields } from '../base/values.js';
import type { Predicate, View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import type { Change } from '../records/changes.js';
import type { Edit } from '../records/edits.js';

export interface Writes {
  /** The same value for all drivers that one `commit` can reach. */
  readonly database: unknown;
  /** The path or the collection within that database. */
  readonly location: string;
  /** Whether the caller is inside a transaction or a hook, for which an earlier write may be waiting. */
  readonly isNested: boolean;
  /** Whether no code of the user's sees a patch, so that the increments of several callers may go out as their sum. */
  readonly addsUpIncrements: boolean;

  create(record: NewRecord, call: Call): Promise<Entry>;
  /** Calls `onWritten` for what it has stored, also when it then fails. */
  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]>;
  set(identity: Identity, data: Fields, call: Call): Promise<Entry | typeof RETRY>;
  /** One attempt at an atomic read-modify-write. `null` if there is no such record, or it does not match `where`. */
  edit(target: EditTarget, editor: Editor, call: Call): Promise<Entry | null | typeof RETRY>;
  /**
   * Applies a patch that no `schema` has to judge, without guarding the fields that it does not depend on. `null` as
   * for `edit`. `undefined` if nothing was written, and `edit` must decide.
   */
  patch(request: PatchRequest, call: Call): Promise<Entry | null | undefined | typeof RETRY>;
  /** The same for records that were found by `where`. `false` if none was written, and each must be patched alone. */
  patchMany?(identities: readonly Identity[], request: BulkPatch, call: Call): Promise<boolean>;
  /** Patches every match without listing them first. `false` as for `patchMany`. */
  patchAll?(request: BulkPatch, call: Call): Promise<boolean>;
  /** Writes fields to a record that need not exist. */
  merge(request: PatchRequest, call: Call): Promise<void | typeof RETRY>;
  delete(identity: Identity, call: Call): Promise<void>;
  /** Deletes a record if it matches, and gives what it was. Of racing callers exactly one gets it, and the others `null`. */
  take(target: TakeTarget, call: Call): Promise<Entry | null | typeof RETRY>;
  /** Deletes records that were found by `where`. */
  deleteMany(identities: readonly Identity[], request: BulkWrite, call: Call): Promise<void>;
  /** Deletes every match without listing them first. `false` if none was deleted, and they must be listed. */
  deleteAll?(request: BulkWrite, call: Call): Promise<boolean>;
  /** Applies all of the writes or none. No two are about the same record. */
  commit(batch: readonly BatchWrite[], call: Call): Promise<void>;
}

/** Another writer came first, and nothing was written. */
export const RETRY = Symbol('retry');

/** The record that a write is about. */
export interface Target {
  readonly identity: Identity;
  /** The write happens only if the record matches at that moment. */
  readonly where: Predicate;
  /** What the caller will look at in the result. `needs: []` is nothing but the id. */
  readonly view: View;
}

export interface EditTarget extends Target {
  /** The patch that the editor applies, if it is one. */
  readonly changes?: readonly Change[];
}

export interface TakeTarget extends Target {
  /** Throws for a record that could not be handed to the caller. It runs before the delete, so that none is lost. */
  readonly checkReadable?: (entry: Entry) => unknown;
}

export interface PatchRequest extends Target {
  readonly changes: readonly Change[];
  /** Lets the next write to this record start, once it can no longer overtake this one. */
  readonly yieldTurn: () => void;
}

export interface BulkWrite {
  readonly where: Predicate;
  /** To be told of the records that have been written, also when the write then fails. */
  readonly onWritten: (count: number) => void;
}

export interface BulkPatch extends BulkWrite {
  readonly changes: readonly Change[];
}

/** `stored` also holds the fields that `entry` hides from readers. */
export type Editor = (entry: Entry, stored: Fields) => Promise<readonly Edit[]>;

export interface NewRecord {
  /** Its place in the caller's input. */
  readonly index: number;
  readonly identity: Identity | undefined;
  /** False if the caller chose the id, which may then be in use. */
  readonly isIdNew: boolean;
  readonly data: Fields;
}

export interface BatchWrite {
  /** Those of the record's own repository. */
  readonly writes: Writes;
  readonly identity: Identity;
  /** A change with an empty path sets or deletes the whole record, and is the only one. */
  readonly changes: readonly Change[];
}
