import type { Query } from 'mongoose';
import { childOf, clone, type Fields } from '../../../base/values.js';
import { divertQuery } from '../../connection/document-internals.js';
import type { WriteOptions } from '../../connection/remote.js';
import { beforeSending } from '../../connection/schema-internals.js';
import type { AnyModel } from '../../connection/sdk.js';
import type { GuardedWrite } from '../guard/guarded-write.js';
import type { Job, UpdateQuery } from '../route.js';

interface QueryRequest {
  readonly model: AnyModel;
  /** As the hooks are to see it. */
  readonly filter: Fields;
  readonly update: Fields;
  readonly options: { readonly runValidators: boolean; readonly upsert?: true };
  /** Is shown the update as the hooks have left it, before Mongoose casts it. */
  readonly afterHooks?: (update: Fields) => void;
}

type UpdateMethod = (filter: Fields, update: Fields, options: Fields) => PromiseLike<unknown>;

/** Sends an update through the model, so that its query hooks, casts and timestamps apply. */
export function sendUpdate(job: Job, request: QueryRequest, guard: GuardedWrite): Promise<unknown> {
  const { store, route, call } = job;
  return store.remote.write(call, (options) => {
    const query = buildUpdate(job, route.query ?? 'updateOne', request, options);
    divertQuery(query, guard.wrap);
    return call.userCode.run(query);
  });
}

export function buildUpdate(
  { route }: Job,
  name: UpdateQuery,
  request: QueryRequest,
  writing: WriteOptions,
): PromiseLike<unknown> {
  const { model, filter, update, options, afterHooks } = request;
  const method = (model as unknown as Record<UpdateQuery, UpdateMethod>)[name];
  const result = name === 'findOneAndUpdate' ? { returnDocument: 'after' } : {};
  // Hooks change the update in place, and it may be sent again.
  const query = method.call(model, filter, clone(update), { ...writing, ...options, ...result });
  if (!route.query || !(query instanceof model.base.Query)) return query;
  const own = query as Query<unknown, unknown>;
  const settle = showAtTopLevel(own);
  beforeSending(own, () => {
    settle();
    afterHooks?.(own.getUpdate() as Fields);
  });
  return query;
}

/**
 * Hand-written code passes either `{ pin }` or `{ $set: { pin } }`, and a hook usually knows only one of the two. If it
 * looked in the wrong place, it would let a password through unhashed. So each field shows in both places, until a hook
 * has changed it in one. Returns what carries a `delete update.pin` over to `$set`.
 */
function showAtTopLevel(query: Query<unknown, unknown>): () => void {
  const update = query.getUpdate() as Fields;
  const given = { ...(update.$set as Fields | undefined) };
  const takeOut = (name: string): boolean => delete (update.$set as Fields | undefined)?.[name];
  for (const [name, value] of Object.entries(given)) {
    Object.defineProperty(update, name, {
      configurable: true,
      get: () => (childOf(update.$set, name) === value ? value : undefined),
      set(next: unknown) {
        takeOut(name);
        Object.defineProperty(update, name, { configurable: true, enumerable: true, writable: true, value: next });
      },
    });
  }
  const [get, set] = [query.get.bind(query), query.set.bind(query)];
  query.get = (name): unknown => get(name) ?? childOf((query.getUpdate() as Fields | null)?.$set, name);
  query.set = (name, value): typeof query => {
    // Mongoose's `set` deletes the field from the top level, which does not mean that the hook wants it left out.
    if (typeof name === 'string') delete given[name];
    return set(name, value);
  };
  return () => {
    for (const name of Object.keys(given)) if (!Object.hasOwn(update, name)) takeOut(name);
  };
}
