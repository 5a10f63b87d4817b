import { Reader } from '../api/reader.js';
import { Repository } from '../api/repository.js';
import { invalid } from '../base/fault.js';
import { Collection, construct, openCollection, type RepositoryOptions } from '../core/collection.js';
import type { FieldPath, Hiding } from '../query/paths.js';
import type { HiddenOption } from '../query/types.js';
import type { ScopeOption } from '../records/scope-types.js';
import { checkRef, Definition, firebaseDriver, nestedDefinitions, OPTIONS } from './definition.js';
import type { FieldKind } from './model/declarations.js';
import { FirebaseReads } from './read/reads.js';

/** A reference from `firebase-admin`, or from a `@firebase/rules-unit-testing` context. */
export interface DatabaseReference {
  readonly key: string | null;
  child(path: string): unknown;
  orderByKey(): unknown;
}

/** The options of a {@link FirebaseRepository}. */
export interface FirebaseRepositoryOptions<
  T = Record<string, unknown>,
  Input = T,
  Hidden extends string = string,
> extends RepositoryOptions<T, Input> {
  /** Confines the repository as `scope()` does. A function is asked at each call, and when a live query is made. */
  readonly scope?: NoInfer<ScopeOption<T>>;
  /** Fields that records leave out. They can be written and filtered by, and a one-shot read gives one with `reveal`. */
  readonly hidden?: HiddenOption<T, Hidden> | undefined;
  /** The fields that have an `.indexOn` in the rules. `indexRules` writes those rules. */
  readonly indexes?: readonly NoInfer<FieldPath<T>>[] | undefined;
  /** What JSON or RTDB would lose, by path. A `*` stands for any key or array index. */
  readonly fields?: NoInfer<{ readonly [Path in FieldPath<T> | `${string}*${string}`]?: FieldKind }> | undefined;
  /** `'escaped'` stores ids such as e-mail addresses under percent-encoded keys. */
  readonly ids?: 'escaped' | undefined;
  /** Each child is a bare value, such as a score, and reads as a record that has it in this field. */
  readonly valueField?: NoInfer<Exclude<keyof T & string, 'id'>> | undefined;
  /** How many records a query may read beyond those it returns. Defaults to 10,000. */
  readonly maxScan?: number | undefined;
}

/**
 * The children of an RTDB reference, as records whose ids are their keys.
 *
 * @example
 * const flights = new FirebaseRepository<Flight>(db.ref('flights'), { indexes: ['delay'], fields: { date: 'date' } });
 */
export class FirebaseRepository<
  T extends object = Record<string, unknown>,
  Input = T,
  Hidden extends string = string,
> extends Repository<Hiding<T, Hidden>, Input> {
  constructor(ref: DatabaseReference, options: FirebaseRepositoryOptions<T, Input, Hidden> = {}) {
    super(construct('FirebaseRepository', options, OPTIONS, () => makeCollection(ref, options)));
  }

  /**
   * A read-only view of the records that the node at `ref` names: by its keys, as in `{ a: true }`, or with
   * `{ by: 'values' }` by its values, as in `['a', 'b']`. It follows both the node and the records.
   *
   * @example
   * const feed = await posts.indexedBy(db.ref(`feeds/${userId}`)).find({ orderBy: { id: 'desc' }, limit: 20 });
   * const top = await posts.indexedBy(db.ref('topstories'), { by: 'values' }).find({ limit: 10 });
   */
  indexedBy(
    ref: DatabaseReference,
    options: { readonly by?: 'keys' | 'values' | undefined } = {},
  ): Reader<Hiding<T, Hidden>> {
    const own = Collection.of(this);
    const { store, indexes, maxScan } = own.driver.reads as FirebaseReads;
    return construct('indexedBy', options, ['by'], () => {
      const { by } = options;
      if (![undefined, 'keys', 'values'].includes(by)) throw invalid('by', `must be 'keys' or 'values'`);
      const driver = firebaseDriver(new FirebaseReads(store, indexes, maxScan, checkRef(ref), by));
      return new Reader<Hiding<T, Hidden>>(own.through(driver));
    });
  }
}

function makeCollection(ref: unknown, options: RepositoryOptions): Collection {
  const definition = nestedDefinitions.get(options) ?? new Definition(options);
  return openCollection(firebaseDriver(definition.readsAt(checkRef(ref))), options, definition.lifetime);
}
