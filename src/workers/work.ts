import type { Repository } from '../api/repository.js';
import { checkFunction } from '../base/options.js';
import type { Awaitable } from '../base/values.js';
import { Collection } from '../core/collection.js';
import type { OmitPath, SelectPath, Without } from '../query/paths.js';
import type { NoIncludes, Query, Result } from '../query/types.js';
import type { PatchArgument } from '../records/patch.js';
import type { JobContext, JobHandler } from './jobs/attempt.js';
import { Worker } from './jobs/worker.js';
import { jobSettings, type WorkOptions } from './options.js';
import { start } from './start.js';

type Job<T, Selected, Omitted> = Without<Result<T, Selected>, Omitted>;

/**
 * Runs `handler` for each record that matches, spread over all instances. It returns a patch that takes the job out of
 * the query, or `null` to delete it. A job runs at least once, and only its latest claim can finish it.
 * The promise resolves when the repository is closed.
 *
 * @example
 * await work(outbox, { where: { status: 'queued' } }, async (mail, { signal }) => {
 *   await mailer.send(mail.to, mail.text, { idempotencyKey: mail.id, signal });
 *   return null;
 * }, { attempts: 5, onGiveUp: () => ({ status: 'failed' }), signal });
 */
export function work<
  T extends object,
  Input,
  Selected extends SelectPath<T> | undefined = undefined,
  Omitted extends OmitPath<T> = never,
>(
  repository: Repository<T, Input>,
  query: Pick<Query<NoInfer<T>, Selected, NoIncludes, Omitted>, 'where' | 'orderBy' | 'select' | 'omit'> | undefined,
  handler: NoInfer<(job: Job<T, Selected, Omitted>, context: JobContext) => Awaitable<PatchArgument<T, Input> | null>>,
  options?: NoInfer<WorkOptions<Job<T, Selected, Omitted>, PatchArgument<T, Input> | null>>,
): Promise<void> {
  return start(
    'work',
    () => Collection.ofRepository(repository),
    query,
    options,
    (tree) => {
      checkFunction('handler', handler);
      return new Worker(tree, jobSettings(options as never), handler as JobHandler);
    },
  );
}
