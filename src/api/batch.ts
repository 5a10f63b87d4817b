import type { WriteOptions } from '../base/options.js';
import { runBatch } from '../core/write/batch.js';
import type { Id } from '../query/paths.js';
import type { Draft, PatchArgument } from '../records/patch.js';
import type { Repository } from './repository.js';

/** Collects the writes of a {@link batch}. Writes to the same record take effect in order. */
export interface Batch {
  /** Stores a new record, and gives its id at once, for the other writes to refer to. An `id` in use is a `conflict`. */
  create<T extends object, Input>(repository: Repository<T, Input>, data: NoInfer<Draft<Input>>): string;
  /** Creates or replaces a record. */
  set<T extends object, Input>(repository: Repository<T, Input>, id: Id, data: NoInfer<Draft<Input>>): void;
  /** Writes fields, without checking that the record exists. */
  merge<T extends object, Input>(
    repository: Repository<T, Input>,
    id: Id,
    patch: NoInfer<PatchArgument<T, Input>>,
  ): void;
  /** Deletes a record, if it exists. */
  delete<T extends object, Input>(repository: Repository<T, Input>, id: Id): void;
}

/**
 * Commits several writes to one database, all or nothing: one multi-path update on RTDB, one transaction on MongoDB.
 *
 * @example
 * await batch((b) => {
 *   b.merge(accounts, 'ada', { balance: increment(-5) });
 *   b.merge(accounts, 'bob', { balance: increment(5) });
 * });
 */
export function batch(collect: (batch: Batch) => unknown, options?: WriteOptions): Promise<void> {
  return runBatch(collect, options);
}
