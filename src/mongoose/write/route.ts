import { AsyncLocalStorage } from 'node:async_hooks';
import { warnOnce } from '../../base/warnings.js';
import type { AnyDocument } from '../connection/sdk.js';
import { updateHooksOf, type WritingQuery } from '../model/hooks.js';
import type { Store } from '../model/store.js';

export type UpdateQuery = 'findOneAndUpdate' | 'updateOne' | 'updateMany';

/** A model, with the choices that one repository has made about how to write to it. */
export interface Writer {
  readonly store: Store;
  readonly updates: 'save' | 'query' | undefined;
  readonly deletes: ((document: AnyDocument) => unknown) | undefined;
}

const insideHooks = new AsyncLocalStorage<true>();

/** Whether the caller is a hook of a write that is under way, and so must not wait in line behind that write. */
export function isInHook(): boolean {
  return insideHooks.getStore() === true;
}

export function runningHooks<T>(mayHaveHooks: boolean, work: () => PromiseLike<T>): Promise<T> {
  // A query starts when it is awaited, which must happen inside.
  const start = async (): Promise<T> => await work();
  return mayHaveHooks ? insideHooks.run(true, start) : start();
}

/** Whether no code of the user's would notice if a patch were one command. */
export function isPlain({ store, updates }: Writer): boolean {
  return updates === undefined && !store.hooks.onChange;
}

/** Whether records are read through middleware, which may hide some from this caller. */
export function looksUpThroughHooks({ hooks }: Store): boolean {
  return hooks.onFind || hooks.onFindOneAlone;
}

/** Whether a record can only be deleted through its loaded document. */
export function needsDocument({ store, deletes }: Writer): boolean {
  return deletes !== undefined || store.hooks.onDocumentDelete;
}

/** The query by which a change goes to the server, or `undefined` if a document is saved. */
export function updateQueryOf({ store, updates }: Writer, isBulk: boolean): UpdateQuery | undefined {
  const { queries, onSave, onValidate } = store.hooks;
  if (updates === 'save' || (!updates && updateHooksOf(store.hooks).length === 0)) return undefined;
  if (!updates && (onSave || onValidate)) {
    const wayOut = "Set updates: 'query' to run those instead, or updates: 'save' to keep it so";
    warnOfSkipped(
      store,
      'updates',
      `a change saves the document, so the model's update-query hooks do not run. ${wayOut}`,
    );
    return undefined;
  }
  const ofOne = (['findOneAndUpdate', 'updateOne'] as const).find((name) => queries[name].length > 0);
  if (isBulk && (queries.updateMany.length > 0 || !ofOne)) return 'updateMany';
  if (!updates && ofOne === 'findOneAndUpdate' && hasHooksBeyond(store, 'updateOne', ofOne)) {
    const wayOut = "Register one function for both, or set updates: 'query' to keep it so";
    warnOfSkipped(
      store,
      'updates',
      `a change runs the hooks of findOneAndUpdate, and not those of updateOne. ${wayOut}`,
    );
  }
  return ofOne ?? 'findOneAndUpdate';
}

/** `set` is an `overwrite` and a `save`, whatever other hooks the model has. */
export function warnOfReplacing({ store, updates }: Writer): void {
  const { queries, onSave } = store.hooks;
  const skipped = [...queries.replaceOne, ...queries.findOneAndReplace, ...updateHooksOf(store.hooks)];
  if (updates || onSave || skipped.length === 0) return;
  const wayOut = 'Use update(), add a save hook, or set "updates" to keep it so';
  warnOfSkipped(store, 'set', `it saves the document, so the model's update and replace hooks do not run. ${wayOut}`);
}

export function warnOfDeleting({ store, deletes }: Writer, isBulk: boolean): void {
  const { onDocumentDelete } = store.hooks;
  if (deletes) return;
  if ('delete' in store.model.schema.methods) {
    const wayOut = 'Set deletes: (doc) => doc.delete() to use it, or (doc) => doc.deleteOne() to keep it so';
    warnOfSkipped(store, 'deletes', `records are destroyed, though the model has its own delete(). ${wayOut}`);
  } else if (hasHooksBeyond(store, 'findOneAndDelete', 'deleteOne')) {
    const wayOut = 'Set deletes: (doc) => Model.findByIdAndDelete(doc._id) to run them, or (doc) => doc.deleteOne()';
    warnOfSkipped(store, 'deletes', `a delete does not run the model's findOneAndDelete hooks. ${wayOut}`);
  } else if (isBulk && onDocumentDelete && hasHooksBeyond(store, 'deleteMany', 'deleteOne')) {
    const wayOut = 'Set deletes: (doc) => doc.deleteOne() to keep it so';
    warnOfSkipped(store, 'deleteMany', `it deletes each document, so the deleteMany hooks do not run. ${wayOut}`);
  }
}

function hasHooksBeyond({ hooks }: Store, skipped: WritingQuery, run: WritingQuery): boolean {
  return hooks.queries[skipped].some((hook) => !hooks.queries[run].includes(hook));
}

function warnOfSkipped({ model }: Store, subject: string, message: string): void {
  warnOnce('LIVEREPO_HOOKS_SKIPPED', `${model.modelName} (${subject})`, message);
}
