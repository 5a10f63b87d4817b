import type { Model } from 'mongoose';
import { now } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import { warnIfRefused } from './faults.js';

const ASK_AGAIN_AFTER = 2000;
const builds = new WeakMap<object, { wait(): Promise<void> }>();

/** Until its unique indexes are built, a collection takes duplicates. Mongoose keeps quiet about a failed build. */
export function whenIndexed<T>(model: Model<T>): Promise<unknown> {
  const own = getOrCreate(builds, model, () => new IndexBuild(model)).wait();
  const base = model.baseModelName === undefined ? undefined : model.db.models[model.baseModelName];
  return base ? Promise.all([own, whenIndexed(base)]) : own;
}

class IndexBuild<T> {
  #isOver = false;
  #askedAt = now();
  #patience = ASK_AGAIN_AFTER;
  #finish = ignore;
  readonly #over = new Promise<void>((resolve) => (this.#finish = resolve));

  constructor(private readonly model: Model<T>) {
    const isUnique = model.schema.indexes().some(([, options]) => options.unique);
    void this.#endWith(isUnique ? model.init() : undefined);
  }

  /**
   * Mongoose asks once. If that socket has gone silent, every write would wait for ever, so a later write asks again.
   * For a build that is merely slow this is harmless: the server answers both requests when it is done.
   */
  wait(): Promise<void> {
    if (this.#isOver || now() - this.#askedAt < this.#patience) return this.#over;
    this.#askedAt = now();
    this.#patience *= 2;
    const { schema, db, base } = this.model;
    const config = db.config as { autoIndex?: boolean };
    const autoIndex: unknown = schema.get('autoIndex') ?? config.autoIndex ?? base.get('autoIndex');
    void this.#endWith(autoIndex === false ? undefined : this.model.createIndexes());
    return this.#over;
  }

  async #endWith(request: Promise<unknown> | undefined): Promise<void> {
    const consequence = 'a unique field may take duplicates. Await Model.init() to see why';
    await request?.catch((error: unknown) => warnIfRefused(error, this.model.modelName, 'indexes', consequence));
    this.#isOver = true;
    this.#finish();
  }
}
