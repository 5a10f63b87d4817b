// Only this file looks at a model's hooks, at `updates` and at the deployment. The other files do what it has decided.

import type { Call } from '../../async/call.js';
import type { Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { BulkStep, Confined, Target, WriteKind } from '../../driver/writes.js';
import type { AnyDocument } from '../connection/sdk.js';
import { idsRoam, type Sharding } from '../connection/sharding.js';
import { updateHooksOf, type Hooks, type WritingQuery } from '../model/hooks.js';
import type { Store } from '../model/store.js';
import type { CommandTraits } from './command/patch-command.js';

/** A model, with the choices that one repository has made about how to write to it. */
export interface Writer {
  readonly store: Store;
  readonly updates: 'save' | 'query' | undefined;
  readonly deletes: ((document: AnyDocument) => unknown) | undefined;
  /** The stored paths of its `hidden` option. */
  readonly hidden: readonly Path[];
}

/** One write on its way. */
export interface Job extends Writer, Situation, Confined {
  readonly route: Route;
  readonly call: Call;
  /** For the end of a worker's job: the claim that its lease must have, and whether the write removes that. */
  readonly lease?: { readonly claim: string; readonly isReleased: boolean } | undefined;
}

export interface Placement extends Sharding {
  /** Whether text is compared by a collation, under which it names no shard. */
  readonly isCollated?: boolean;
}

interface Situation extends Omit<Writer, 'store' | 'hidden'>, Placement {
  readonly hooks: Hooks;
  readonly isInTransaction?: boolean;
}

export interface WriteRequest {
  readonly kind: WriteKind;
  readonly bulk?: Target['bulk'];
  /** Whether it has a condition beyond its scope. */
  readonly isConditional?: boolean;
  readonly isScoped?: boolean;
  /** Whether it depends on the lease of a job, which only a guard can test. */
  readonly isClaimed?: boolean;
  /** Whether it is a part of an upsert. */
  readonly isUpsert?: boolean;
  /** Whether the patch could be added up with others. */
  readonly isSummable?: boolean;
  /** Whether a new record has no id, and the schema makes none. */
  readonly lacksId?: boolean;
  /** Whether its `where` leaves one value for each field of the shard key. */
  readonly namesShardKey?: boolean;
  /** Whether its id may be stored in another form too, such as an ObjectId as text. */
  readonly hasOtherForms?: boolean;
  /** The patch as one command, if it can be one. It is asked for only where it counts, since making it runs setters. */
  readonly command?: () => Partial<CommandTraits> | undefined;
}

/** The table of routes in src/core/write/README.md says what each does. */
type Step =
  | ('sum' | 'upsert' | 'command' | 'save' | 'query')
  | ('insert' | 'joint-save' | 'insert-many' | 'bulk-save' | 'save-each')
  | ('delete-query' | 'delete-document')
  | BulkStep;

export type UpdateQuery = 'findOneAndUpdate' | 'updateOne' | 'updateMany';

interface Route extends Addressing {
  /** In the order in which they are tried. All but the last are shortcuts, which may decline. */
  readonly steps: readonly Step[];
  /** The query that carries a command or a `query` step. `undefined` if no hook of a query is meant to see it. */
  readonly query?: UpdateQuery | undefined;
  /** The hooks that the user may expect to run, and that will not. */
  readonly skipped?: Skipped | undefined;
}

/** How the commands of a write find the shard of their record. */
interface Addressing {
  /** The fields by which a command names that shard, once it knows their values. */
  readonly shardKey?: readonly string[] | undefined;
  /** Whether a router reads the filter. It takes a field that is named twice for one that is not named. */
  readonly isRouted?: boolean | undefined;
  /** Whether the server would refuse a command that gives the document back, so that a transaction has to read it. */
  readonly readsImageApart?: boolean;
  /** Whether the id of a new record may be in use on another shard, which the server would not notice. */
  readonly checksIds?: boolean;
}

const SKIPPED = {
  updateHooks: [
    'updates',
    "a change saves the document, so the model's update-query hooks do not run. Set updates: 'query' to run those instead, or updates: 'save' to keep it so",
  ],
  updateOneHooks: [
    'updates',
    "a change runs the hooks of findOneAndUpdate, and not those of updateOne. Register one function for both, or set updates: 'query' to keep it so",
  ],
  replaceHooks: [
    'set',
    `it saves the document, so the model's update and replace hooks do not run. Use update(), add a save hook, or set "updates" to keep it so`,
  ],
  ownDelete: [
    'deletes',
    'records are destroyed, though the model has its own delete(). Set deletes: (doc) => doc.delete() to use it, or (doc) => doc.deleteOne() to keep it so',
  ],
  findOneAndDeleteHooks: [
    'deletes',
    "a delete does not run the model's findOneAndDelete hooks. Set deletes: (doc) => Model.findByIdAndDelete(doc._id) to run them, or (doc) => doc.deleteOne()",
  ],
  deleteManyHooks: [
    'deleteMany',
    'it deletes each document, so the deleteMany hooks do not run. Set deletes: (doc) => doc.deleteOne() to keep it so',
  ],
} as const;

type Skipped = keyof typeof SKIPPED;

export function routeOf(situation: Situation, request: WriteRequest): Route {
  const route = wayOf(situation, request);
  const { isSharded, shardKey } = situation;
  if (!isSharded && !shardKey) return route;
  const readsImageApart = !reachesRecord(situation, shardKey !== undefined);
  return { ...route, shardKey, isRouted: isSharded, readsImageApart, checksIds: idsRoam(situation) };
}

/** Whether the server takes every kind of command for one record. */
function reachesRecord({ needsShardKey, isCollated }: Situation, namesShardKey = false): boolean {
  return !needsShardKey || (namesShardKey && !isCollated);
}

function wayOf(situation: Situation, request: WriteRequest): Route {
  switch (request.kind) {
    case 'create':
    case 'createMany':
      return createRoute(situation, request);
    case 'set':
      return setRoute(situation);
    case 'update':
    case 'merge':
    case 'modify':
      return changeRoute(situation, request);
    case 'upsert':
      return upsertRoute(situation, request);
    case 'updateMany':
      return updateManyRoute(situation, request);
    case 'delete':
    case 'take':
    case 'deleteMany':
      return deleteRoute(situation, request);
  }
}

function createRoute(situation: Situation, { kind, lacksId, isUpsert }: WriteRequest): Route {
  const { hooks, isInTransaction } = situation;
  const { query, skipped } = isUpsert ? queryOf(situation, false) : {};
  if (query) return { steps: ['query'], query, skipped };
  const insert = !hooks.onSave && !hooks.onValidate && !hooks.onInsertMany && !hooks.needsDocuments;
  if (kind === 'create')
    return { steps: hooks.onSave || isInTransaction ? ['save'] : [...when(insert, 'insert'), 'joint-save'], skipped };
  // A hook may supply the id. If none does, a bulk insert would make an ObjectId, where `save` refuses.
  if (lacksId || hooks.replacesSave) return { steps: ['save-each'] };
  // `insertMany` runs no save hooks.
  return { steps: hooks.onSave ? ['bulk-save'] : [...when(insert, 'insert'), 'insert-many'] };
}

/** `set` is an `overwrite` and a `save`, whatever other hooks the model has. */
function setRoute({ hooks, updates }: Situation): Route {
  const others = [...hooks.queries.replaceOne, ...hooks.queries.findOneAndReplace, ...updateHooksOf(hooks)];
  const skipped = !updates && !hooks.onSave && others.length > 0 ? 'replaceHooks' : undefined;
  return { steps: ['save'], skipped };
}

function changeRoute(situation: Situation, request: WriteRequest): Route {
  const { kind, bulk, isConditional, isScoped, isUpsert, isSummable, namesShardKey, hasOtherForms, command } = request;
  const { hooks, isSharded, isInTransaction } = situation;
  const { query, skipped } = queryOf(situation, bulk !== undefined);
  const plain = isPlain(situation);
  const sum = plain && isSummable && !isConditional && !isInTransaction && !hooks.judgesEachIncrement;
  const needsNoLookUp = plain || (query !== undefined && !looksUpThroughHooks(hooks));
  const isReached = reachesRecord(situation, namesShardKey);
  const traits = needsNoLookUp && isReached && bulk !== 'misfit' ? command?.() : undefined;
  // An upsert that misses its record on one shard would make a second on another.
  const hasOnePlace = !idsRoam(situation) && !(isSharded && hasOtherForms);
  const mayInsert = kind === 'merge' && !isConditional && hasOnePlace && !hooks.needsDocuments && traits?.canInsert;
  // An upsert whose guard fails ends with a duplicate key, which would abort a transaction.
  const upsert = mayInsert && !((traits.hasGuards || isScoped) && isInTransaction);
  // After a miss the record is loaded, and the hooks of the query would run a second time.
  const update = traits && (plain || (kind === 'update' && !isUpsert && !traits.isChoosy && !traits.needsParent));
  const shortcuts = [...when(sum, 'sum'), ...when(upsert, 'upsert'), ...when(update, 'command')];
  return { steps: [...shortcuts, query ? 'query' : 'save'], query, skipped };
}

/** With no steps, or once they have declined, the core makes an `update` or a `create` of it. */
function upsertRoute(situation: Situation, { lacksId, namesShardKey, hasOtherForms, command }: WriteRequest): Route {
  const { isSharded, isInTransaction } = situation;
  // A router must be sure of the shard, and no shard would notice that another has the id.
  const hasOnePlace = !isSharded || (namesShardKey && !hasOtherForms && (lacksId || !idsRoam(situation)));
  const traits = isPlain(situation) && hasOnePlace && reachesRecord(situation, namesShardKey) ? command?.() : undefined;
  if (!traits) return { steps: [] };
  return { steps: [traits.canInsert && !(traits.hasGuards && isInTransaction) ? 'upsert' : 'command'] };
}

function updateManyRoute(situation: Situation, { command }: WriteRequest): Route {
  const { hooks, updates, isSharded, shardKey = [] } = situation;
  const { query, skipped } = queryOf(situation, true);
  // Hooks that only find records have had their say once the matches are listed.
  const isUnseen = !updates && !hooks.seesChanges;
  const traits = isUnseen || query === 'updateMany' ? command?.() : undefined;
  const mayHide = looksUpThroughHooks(hooks);
  // The server changes the shard key of one document at a time.
  const movesRecords = isSharded && shardKey.some((name) => traits?.writes?.(name));
  const fits =
    traits &&
    !traits.isBounded &&
    !traits.writesUnique &&
    !movesRecords &&
    !(isUnseen && mayHide && traits.replacesMixed);
  return { steps: [...when(fits && !mayHide, 'unlisted'), ...when(fits, 'listed'), 'each'], query, skipped };
}

/** Whether a change goes by a query, as opposed to `save`. */
function queryOf({ hooks, updates }: Situation, isBulk: boolean): Pick<Route, 'query' | 'skipped'> {
  const { queries } = hooks;
  if (updates === 'save' || (!updates && updateHooksOf(hooks).length === 0)) return {};
  if (!updates && (hooks.onSave || hooks.onValidate)) return { skipped: 'updateHooks' };
  const ofOne = (['findOneAndUpdate', 'updateOne'] as const).find((name) => queries[name].length > 0);
  if (isBulk && (queries.updateMany.length > 0 || !ofOne)) return { query: 'updateMany' };
  const skips = !updates && ofOne === 'findOneAndUpdate' && hasHooksBeyond(hooks, 'updateOne', ofOne);
  return { query: ofOne ?? 'findOneAndUpdate', skipped: skips ? 'updateOneHooks' : undefined };
}

function deleteRoute(situation: Situation, { kind, namesShardKey, isClaimed }: WriteRequest): Route {
  const { hooks, deletes, isSharded } = situation;
  const { deleteOne, deleteMany } = hooks.queries;
  const needsDocument = deletes !== undefined || hooks.onDocumentDelete;
  const isUnseen = !needsDocument && !looksUpThroughHooks(hooks) && deleteOne.length === 0;
  const skipped = deletes ? undefined : skippedByDelete(hooks, kind === 'deleteMany');
  if (kind !== 'deleteMany') {
    const command = isUnseen && kind === 'delete' && !isClaimed && reachesRecord(situation, namesShardKey);
    // On a sharded collection, only a look-up can tell that a command has not missed a record that is there.
    const loaded = when(!command || isSharded, needsDocument ? 'delete-document' : 'delete-query');
    return { steps: [...when(command, 'command'), ...loaded], skipped };
  }
  // `Model.deleteMany` must not go past code of the user's that the delete of one record runs.
  const hasOwnWay = hooks.replacesOnlyDeleteOne || (deleteOne.length > 0 && deleteMany.length === 0);
  if (needsDocument || hooks.onFindOneAlone || hasOwnWay) return { steps: ['each'], skipped };
  return { steps: [...when(isUnseen && deleteMany.length === 0, 'unlisted'), 'listed'], skipped };
}

function skippedByDelete(hooks: Hooks, isBulk: boolean): Skipped | undefined {
  if (hooks.hasOwnDelete) return 'ownDelete';
  if (hasHooksBeyond(hooks, 'findOneAndDelete', 'deleteOne')) return 'findOneAndDeleteHooks';
  const skips = isBulk && hooks.onDocumentDelete && hasHooksBeyond(hooks, 'deleteMany', 'deleteOne');
  return skips ? 'deleteManyHooks' : undefined;
}

export function warnOfSkipped({ store, route: { skipped } }: Job): void {
  if (!skipped) return;
  const [subject, message] = SKIPPED[skipped];
  warnOnce('LIVEREPO_HOOKS_SKIPPED', `${store.model.modelName} (${subject})`, message);
}

/** Whether any write may run code of the user's. */
export function runsHooks({ store: { hooks }, deletes }: Writer): boolean {
  return hooks.onWrite || deletes !== undefined;
}

/** How a record is read before a write, and after it. */
interface Loading {
  /** Whether the hooks of `find`, or those that only `findOne` has, may hide it from this caller. */
  readonly byFind: boolean;
  readonly byFindOne: boolean;
  /** Whether query hooks change what readers get, so that a stored document alone does not tell. */
  readonly isShaped: boolean;
  /** Whether `init` hooks run on its document, which must then be the one that is shown. */
  readonly runsInit: boolean;
  /** A save hook may have to undo what a post hook of `findById` has done, such as decrypting a field. */
  readonly savesShown: boolean;
  /** What an `init` hook has done, such as masking a field, is not to be stored, unless a save hook may undo it. */
  readonly discardsInit: boolean;
  /** Whether a hook or a validator may read its fields. */
  readonly isWatched: boolean;
  /** Whether the setter of a virtual may leave its work to a hook that only a save runs. */
  readonly hasSaveHooks: boolean;
  /** Whether validating a document runs code of the user's. */
  readonly validatesByHand: boolean;
}

export function loadingOf({ hooks, hooksSelect }: Store): Loading {
  return {
    byFind: hooks.onFind,
    byFindOne: hooks.onFindOneAlone,
    isShaped: hooks.afterFind || hooks.afterFindOne || hooksSelect,
    runsInit: hooks.onInit,
    savesShown: hooks.afterFindOne && hooks.onSave,
    discardsInit: hooks.onInit && !hooks.onSave,
    hasSaveHooks: hooks.onSave || hooks.onValidate,
    validatesByHand: hooks.onValidate || hooks.needsDocuments,
    isWatched: hooks.onFind || hooks.seesChanges,
  };
}

/** Whether no code of the user's would notice if a patch were one command. */
function isPlain({ hooks, updates }: Situation): boolean {
  return !updates && !hooks.onFind && !hooks.seesChanges;
}

function looksUpThroughHooks(hooks: Hooks): boolean {
  return hooks.onFind || hooks.onFindOneAlone;
}

function hasHooksBeyond({ queries }: Hooks, skipped: WritingQuery, run: WritingQuery): boolean {
  return queries[skipped].some((hook) => !queries[run].includes(hook));
}

function when(isTaken: boolean | undefined, step: Step): Step[] {
  return isTaken ? [step] : [];
}
