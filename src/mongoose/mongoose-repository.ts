import type { HydratedDocument } from 'mongoose';
import { Repository } from '../api/repository.js';
import { describe, invalid } from '../base/fault.js';
import { checkFunction } from '../base/options.js';
import { isList } from '../base/values.js';
import {
  COMMON_OPTIONS,
  construct,
  openCollection,
  parseIdAlias,
  type Collection,
  type RepositoryOptions,
} from '../core/collection.js';
import type { Driver } from '../driver/driver.js';
import type { Hiding } from '../query/paths.js';
import type { HiddenOption, Uninferred } from '../query/types.js';
import type { ScopeOption } from '../records/scope-types.js';
import type { AnyModel } from './connection/sdk.js';
import { MongoLive } from './live/follower.js';
import { warnOfLeftOut } from './model/left-out.js';
import type { Decimals, InputOf, RecordOf, Virtuals, WithAlias } from './model/record-types.js';
import { Store } from './model/store.js';
import { MongoAggregates } from './read/aggregates.js';
import { MongoReads } from './read/reads.js';
import { mongoWorkers } from './workers/index.js';
import type { Writer } from './write/route.js';
import { MongoWrites } from './write/writes.js';

/** A Mongoose model whose documents have the fields of `Doc`. */
export interface MongooseModel<Doc, Loaded = unknown> {
  /** Names the repository in errors and traces. */
  readonly modelName: string;
  /** Gives the type of the documents. */
  castObject(object: never): Doc;
  /** Gives the type of a loaded document, with its methods. */
  hydrate?(object: never): Loaded | object;
}

/** The options of a `MongooseRepository`. `Loaded` is a document of its model. */
export interface MongooseRepositoryOptions<
  T = unknown,
  Input = unknown,
  Loaded = unknown,
  Alias extends string = string,
  Hidden extends string = string,
> extends RepositoryOptions<T, Input> {
  /** Confines the repository as `scope()` does. A function is asked at each call, and when a live query is made. */
  readonly scope?: NoInfer<ScopeOption<WithAlias<T, Alias>>>;
  /** The name under which a stored field that is itself called `id` is read, filtered and written. */
  readonly idAlias?: Alias | undefined;
  /** Fields that records leave out, though the model's hooks still see them. A one-shot read gives one with `reveal`. */
  readonly hidden?: HiddenOption<WithAlias<T, Alias>, Hidden> | undefined;
  /**
   * How `update`, `modify`, `merge` and `updateMany` write. `'save'` loads the document and saves it. `'query'` runs the
   * update-query hooks, and validates only what it writes. By default a model with save hooks saves, and one that has
   * only update-query hooks runs those.
   */
  readonly updates?: 'save' | 'query' | undefined;
  /** Deletes one loaded document in the model's own way, such as `(post) => post.delete()`. Every delete goes through it. */
  readonly deletes?: ((document: Loaded) => unknown) | undefined;
}

const OPTIONS = [...COMMON_OPTIONS, 'updates', 'deletes'];

/**
 * The documents of a Mongoose model, as plain records. The model's casting, defaults, validators and middleware apply.
 * The record type comes from the model's `Doc`, or from the `schema` option.
 *
 * @example
 * const airports = new MongooseRepository(AirportModel);
 */
export class MongooseRepository<
  Doc,
  T extends object = RecordOf<Doc>,
  Input = InputOf<T>,
  Loaded = HydratedDocument<Doc>,
  Alias extends string = string,
  Hidden extends string = string,
> extends Repository<
  Hiding<WithAlias<Uninferred<T>, Alias>, Hidden>,
  WithAlias<Uninferred<Input>, Alias> & Decimals<Doc> & Virtuals<Doc, Loaded>
> {
  constructor(
    model: MongooseModel<Doc, Loaded>,
    options: MongooseRepositoryOptions<T, Input, Loaded, Alias, Hidden> = {},
  ) {
    const build = (): Collection => openCollection(mongooseDriver(writerOf(model, options)), options);
    super(construct('MongooseRepository', options, OPTIONS, build));
  }
}

function writerOf(
  model: unknown,
  { idAlias, hidden, updates, deletes }: MongooseRepositoryOptions<unknown, unknown, never>,
): Writer {
  if (typeof model !== 'function' || !('modelName' in model && 'schema' in model && 'base' in model)) {
    throw invalid('model', `must be a Mongoose model, such as mongoose.model('User', schema), not ${describe(model)}`);
  }
  if (![undefined, 'save', 'query'].includes(updates)) throw invalid('updates', "must be 'save' or 'query'");
  if (deletes !== undefined) checkFunction('deletes', deletes);
  const store = Store.of(model as unknown as AnyModel, parseIdAlias(idAlias));
  warnOfLeftOut(store.model, hidden !== undefined);
  // The collection checks the option, and hides the fields.
  const paths = isList(hidden) ? hidden.map((name) => store.alias.storedPath(String(name).split('.'))) : [];
  return { store, updates, deletes: deletes as Writer['deletes'], hidden: paths };
}

function mongooseDriver(writer: Writer): Driver {
  const { store } = writer;
  const live = new MongoLive(store);
  return {
    kind: 'mongodb',
    name: store.model.modelName,
    connection: store.remote.link,
    model: store,
    reads: new MongoReads(store),
    aggregates: new MongoAggregates(store),
    writes: new MongoWrites(writer),
    live,
    workers: mongoWorkers(store, live),
  };
}
