import type { Member } from '../async/batcher.js';
import type { Call } from '../async/call.js';
import type { Claim, Turn } from '../async/lines.js';
import { AGAIN, retry } from '../async/retry.js';
import { Fault } from '../base/fault.js';
import { sameValue, type Awaitable, type Fields } from '../base/values.js';
import { ALWAYS, conjuncts, join, type Field, type Predicate, type View } from '../query/criteria.js';
import type { Entry, Identity } from '../query/dialect.js';
import type { Change } from '../records/changes.js';
import type { Edit } from '../records/edits.js';

/** A driver decides by which route a write goes, and sends it. The core decides when, through the driver's lines. */
export interface Writes {
  /** The same value for all drivers that one `commit` can reach. */
  readonly database: unknown;
  /** Whether the caller is in a transaction, which has one line for all of its writes. */
  readonly isInTransaction: boolean;
  /** Absent where only the id is unique, and an upsert is a grouped patch. */
  readonly upserts?: Upserts;
  /** The way to run the work of a call in the transaction of a caller's session. `undefined` if that is in none. */
  joinerOf?(session: unknown, call: Call): (<T>(work: () => T) => T) | undefined;
  /** Names a record, in the same way for every repository that reaches it. */
  placeOf(identity: Identity): string;
  /** Runs `work` in its turn, in the lines that hold for the caller. */
  inTurn<T>(claim: Claim, work: (turn: Turn) => Awaitable<T>): Promise<T>;

  create(record: NewRecord, call: Call, view: View): Promise<Entry>;
  /** Calls `onWritten` for what it has stored, also when it then fails. */
  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]>;

  /** A `pipelined` write need not wait for the answers to others of that pace. Only a patch can be `grouped`. */
  paceOf(write: Write): 'alone' | 'pipelined' | 'grouped';
  /** Makes a write that is not grouped. */
  write(write: Write, call: Call, turn: Turn): Promise<Outcome>;
  /** Whether `next` can travel in the group that `first`, a write of this driver's, leads. */
  joins(first: PatchWrite, next: GroupMember): boolean;
  /** Gives the members the outcomes that they would have had one by one. Any that it leaves waiting stay in line. */
  writeGroup(members: readonly GroupMember[]): Promise<void>;

  /** The ways to make a bulk write, in the order in which they are to be tried. */
  stepsOf(write: BulkWrite): readonly BulkStep[];
  /** Writes the matches among `identities`, or all. Gives those that are still to be written one by one. */
  writeMany(write: BulkWrite, identities: readonly Identity[] | undefined, call: Call): Promise<Identity[] | Declined>;

  /** Applies all of the writes or none. No two are about the same record. */
  commit(batch: readonly BatchWrite[], call: Call, turn: Turn): Promise<void>;
}

/** Upserts by other keys than the id, and as one command. */
export interface Upserts<Prepared extends object = object> {
  /** Refuses a key that the database does not keep unique. */
  checkKey(upsert: Upsert, call: Call): Awaitable<void>;
  one(upsert: Upsert, call: Call): Promise<Written | Declined>;
  /** Its part of a command for many. `undefined` if it has to go alone. */
  prepare(upsert: Upsert, call: Call): Promise<Prepared | undefined>;
  /** A quicker way to prepare the records of one run, which are then neither split into a key and a patch nor checked twice. */
  shortcutFor(by: readonly Field[], scope: Predicate, call: Call): Promise<Shortcut<Prepared> | undefined>;
  /** Makes them in order, and may stop at one that has to go alone. It calls `onWritten`, also when it then fails. */
  many(prepared: readonly Prepared[], call: Call, onWritten: (counts: UpsertCounts) => void): Promise<void>;
}

/** `undefined` for a record that has to go the long way. */
export type Shortcut<Prepared = object> = (record: NewRecord) => Prepared | undefined;

/** The record as it was written or deleted, or else `no-match`: there is none, or it does not meet the condition. */
export type Outcome = Written | 'no-match';
/** `isNew`: an upsert has made the record. */
export type Written = Entry & { readonly isNew?: boolean };
/** `overtaken`: another writer came first, and nothing was written. */
export type Attempt = Outcome | 'overtaken';
/** A shortcut has found that it does not fit, and has written nothing. */
export type Declined = 'declined';

export interface Confined {
  /** Equalities that every record must still pass once it is written, whatever setters and hooks make of the input. */
  readonly scope: Predicate;
}

/** The record that a write is about. */
export interface Target extends Confined {
  readonly identity: Identity;
  /** A stored record is written only if it matches, scope included. `set` and `merge` also make one where none is. */
  readonly where: Predicate;
  /** What the caller will look at in the result. `needs: []` is nothing but the id. */
  readonly view: View;
  /** Set if it is a part of a bulk write. A `misfit` is a match that the command for them all has left alone. */
  readonly bulk?: 'match' | 'misfit' | undefined;
  /** For the end of a job. It is written only while its lease has this claim, and a patch removes the lease. */
  readonly claim?: string | undefined;
}

export type WriteKind = Write['kind'] | 'create' | 'createMany' | 'upsert' | 'updateMany' | 'deleteMany';
export type BatchableWrite = SetWrite | PatchWrite | DeleteWrite;
export type Write = BatchableWrite | ModifyWrite;

/** A write that may replace hidden values which it leaves out. */
interface Covering {
  /** Set if it may. The driver must then read the record, and make the write that this gives for it. */
  readonly over?: ((entry: Entry) => SetWrite | PatchWrite) | undefined;
}

export interface SetWrite extends Target, Covering {
  readonly kind: 'set';
  readonly data: Fields;
  /** Whether we have made the id, so that no record can have it. */
  readonly isIdNew?: boolean;
}

/** It does not guard the fields that it does not depend on. */
export interface PatchWrite extends Target, Covering {
  readonly kind: 'update' | 'merge';
  readonly changes: readonly Change[];
  /**
   * What a missing record is made from, before the changes. An `update` that has it is part of an upsert. It makes the
   * record only if it is grouped.
   */
  readonly onCreate?: Fields | undefined;
}

/** Patches the one record that matches `where`, or makes it. `where` has its key and its scope. */
export interface Upsert extends Pick<Target, 'where' | 'view'> {
  /** Whether `identity` is the key. If not, it is only for a new record. */
  readonly isById: boolean;
  readonly identity: Identity | undefined;
  readonly changes: readonly Change[];
  readonly onCreate: Fields;
}

/** What `upsertMany` has done. */
export interface UpsertCounts {
  /** How many records it has made. */
  created: number;
  /** How many it has found, whether or not their values were new. */
  updated: number;
}

/** An atomic read-modify-write. */
export interface ModifyWrite extends Target {
  readonly kind: 'modify';
  readonly editor: Editor;
  /** The patch that the editor applies, if it is one. */
  readonly changes: readonly Change[];
}

/** Of racing callers who `take` a record, or delete it on a condition, exactly one gets it. */
export interface DeleteWrite extends Target {
  readonly kind: 'delete' | 'take';
  /** Throws for a record that could not be handed to the caller. It runs before the delete, so that none is lost. */
  readonly checkReadable?: (entry: Entry) => unknown;
}

/** `stored` also holds the fields that `entry` hides from readers. */
export type Editor = (entry: Entry, stored: Fields) => Promise<readonly Edit[]>;

export interface NewRecord extends Confined {
  /** Its place in the caller's input. */
  readonly index: number;
  readonly identity: Identity | undefined;
  /** False if the caller chose the id, which may then be in use. */
  readonly isIdNew: boolean;
  readonly data: Fields;
  /** The patch of the upsert that it comes of, which the hooks of an update query are to see. */
  readonly upserted?: readonly Change[];
}

export interface GroupMember extends Member<PatchWrite, Outcome> {
  /** Those of its own repository. */
  readonly writes: Writes;
  readonly call: Call;
  /** Also settles when its call stops. */
  readonly outcome: Promise<Outcome>;
  readonly isWaiting: boolean;
  /** To be set if a group has failed in a way that does not tell which member was the cause. */
  goesAlone: boolean;
}

export interface BulkWrite extends Confined {
  readonly where: Predicate;
  /** `undefined` deletes the matches. */
  readonly changes: readonly Change[] | undefined;
  /** To be told of the records that have been written, also when the write then fails. */
  readonly onWritten: (count: number) => void;
}

/**
 * `unlisted` is one `writeMany` for all matches. The others list the matches first, and then take a thousand at a time:
 * in a `writeMany` (`listed`), as single writes that all start at once (`pipelined`), or a few at a time (`each`).
 */
export type BulkStep = 'unlisted' | 'listed' | 'pipelined' | 'each';

/** A `set` or a `merge` whose record does not match fails the batch. Such a `delete` is left out. */
export interface BatchWrite {
  /** Those of the record's own repository. */
  readonly writes: Writes;
  readonly write: BatchableWrite;
}

export const ID_ONLY: View = { needs: [] };

/** What the caller has asked of the record, beyond its scope. Only that keeps a write from the fast routes. */
export function conditionOf({ where, scope }: Target): Predicate {
  if (where === scope) return ALWAYS;
  const parts = [...conjuncts(where)];
  for (const test of conjuncts(scope)) {
    const index = parts.findIndex((part) => sameValue(part, test));
    if (index >= 0) parts.splice(index, 1);
  }
  return join('and', parts);
}

// A write that lost one race and then timed out was held up by the server. Only after more are other writers to blame.
const LOSSES_THAT_BLAME_OTHER_WRITERS = 2;

/** Tries a write again for as long as another writer comes first. */
export function untilDecided(
  link: { expired(timeout: number): Fault },
  call: Call,
  attempt: () => Promise<Attempt>,
): Promise<Outcome> {
  const { lateness } = call;
  return retry<Outcome>(call, 'lostRace', async (failures) => {
    const outcome = await attempt();
    call.lateness = lateness;
    if (outcome !== 'overtaken') return outcome;
    const wayOut = 'Use update() on only the fields that change';
    call.lateness = (ms) => outrun(link.expired(ms), ms, failures + 1, 'the record', wayOut) ?? lateness?.(ms);
    return AGAIN;
  });
}

/** The account of a missed deadline, if other writers are to blame for it. */
export function outrun(
  expired: Fault,
  timeout: number,
  losses: number,
  what: string,
  wayOut: string,
): Fault | undefined {
  if (expired.code !== 'timeout' || losses < LOSSES_THAT_BLAME_OTHER_WRITERS) return undefined;
  const problem = `other writers kept winning: they changed ${what} first in ${losses} tries within ${timeout} ms`;
  return new Fault('timeout', `${problem}. ${wayOut}, or raise "timeout"`);
}

/** Whether a write may try another way after this error. A transaction cannot: it runs again as a whole, or fails. */
export function isRecoverableConflict(error: unknown, isInTransaction: boolean | undefined): error is Fault {
  return error instanceof Fault && error.code === 'conflict' && !isInTransaction;
}
