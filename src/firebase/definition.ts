import type { Reference } from 'firebase-admin/database';
import type { Lifetime } from '../async/lifetime.js';
import { describe, invalid } from '../base/fault.js';
import { countOption } from '../base/options.js';
import type { Path } from '../base/values.js';
import { COMMON_OPTIONS, parseIdAlias } from '../core/collection.js';
import type { Driver, Live } from '../driver/driver.js';
import { placeOf } from './connection/link.js';
import { FirebaseFollower } from './live/follower.js';
import { LedgerGoal, WindowGoal } from './live/goals.js';
import { parseMapping, type Mapping } from './model/mapping.js';
import { RecordSize } from './model/record-size.js';
import { Store } from './model/store.js';
import { FirebaseAggregates } from './read/aggregates.js';
import { FirebaseReads } from './read/reads.js';
import { Indexes } from './read/indexes.js';
import { firebaseWorkers } from './workers/index.js';
import { FirebaseWrites } from './write/writes.js';

export const OPTIONS = [...COMMON_OPTIONS, 'indexes', 'fields', 'ids', 'valueField', 'maxScan'];
const DEFAULT_MAX_SCAN = 10_000;

/** The definition of each `nested`, by the object that it gives and by the options that it hands to each repository. */
export const nestedDefinitions = new WeakMap<object, Definition>();

/** The checked options of a repository, and what has been learnt about its indexes and its records. */
export class Definition {
  readonly indexes: Indexes;
  readonly #mapping: Mapping;
  readonly #maxScan: number;
  readonly #recordSize = new RecordSize();

  /** With a `pattern`, it serves all the collections at that path with wildcards, and they end with `lifetime`. */
  constructor(
    options: Partial<Record<'idAlias' | 'indexes' | 'fields' | 'ids' | 'valueField' | 'maxScan', unknown>>,
    readonly pattern?: Path,
    readonly lifetime?: Lifetime,
  ) {
    this.#mapping = parseMapping(options, parseIdAlias(options.idAlias));
    this.#maxScan = countOption('maxScan', options.maxScan as number | undefined, DEFAULT_MAX_SCAN, 0);
    this.indexes = new Indexes(this.#mapping, options.indexes);
  }

  readsAt(ref: Reference): FirebaseReads {
    const store = new Store(ref, this.#mapping, this.#recordSize, this.pattern);
    return new FirebaseReads(store, this.indexes, this.#maxScan);
  }
}

export function checkRef(ref: unknown): Reference {
  const { child, transaction } = (ref ?? {}) as Record<string, unknown>;
  if (typeof child === 'function' && typeof transaction === 'function') return ref as Reference;
  throw invalid(
    'ref',
    `must be a firebase-admin reference with no query, such as db.ref('users'), not ${describe(ref)}`,
  );
}

export function firebaseDriver(reads: FirebaseReads, live = liveOf(reads)): Driver {
  const { store, index, indexBy = 'keys' } = reads;
  return {
    kind: 'firebase',
    name: store.name,
    connection: store.link,
    model: store,
    reads,
    aggregates: new FirebaseAggregates(store),
    writes: new FirebaseWrites(store),
    live,
    workers: firebaseWorkers(store, live, index ? `${store.name} by the ${indexBy} of ${placeOf(index)}` : store.name),
  };
}

function liveOf(reads: FirebaseReads): Live {
  return {
    isShareable: true,
    follow: (window, observer) => new FirebaseFollower(reads, new WindowGoal(window), observer),
    followAll: (ledger, observer) => new FirebaseFollower(reads, new LedgerGoal(ledger), observer),
  };
}
