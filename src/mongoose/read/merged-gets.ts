import { answerAll, Batcher } from '../../async/batcher.js';
import type { Call } from '../../async/call.js';
import { keyOf } from '../../base/key-of.js';
import { getOrCreate, mapFlat } from '../../base/values.js';
import { ALWAYS, ID, type Predicate, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { ReadOptions } from '../connection/remote.js';
import { entryOf, keysOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { widest } from '../model/views.js';
import { checkWorthRetrying, clausesOf, sendCommand } from './command-cursor.js';
import { findByIdentities, optionsForGet } from './find.js';

interface Get {
  readonly identities: readonly Identity[];
  readonly call: Call;
  readonly view: View;
}

type Found = ReadonlyMap<string, Entry>;

const WHOLE: View = {};
const keys = new WeakMap<Predicate, string>();

/** Sends the reads by id of one tick that have the same condition as one query, for every field that any of them wants. */
export class MergedGets {
  readonly #batchers = new Map<string, Batcher<Get, Found>>();
  readonly #lone: LoneGets;

  constructor(private readonly store: Store) {
    this.#lone = new LoneGets(store);
  }

  /** `where` has only equalities, as a scope does. */
  add(identities: readonly Identity[], call: Call, view = WHOLE, where = ALWAYS): Promise<Found> {
    const { link } = this.store.remote;
    if (!link.isConnected)
      return link.whenConnected(call).then(() => this.#batcherFor(where).add({ identities, call, view }));
    return this.#batcherFor(where).add({ identities, call, view });
  }

  #batcherFor(where: Predicate): Batcher<Get, Found> {
    const key = where === ALWAYS ? '' : getOrCreate(keys, where, () => keyOf(where));
    const read = (gets: readonly Get[]): Promise<Found> => (this.#batchers.delete(key), this.#read(gets, where));
    return getOrCreate(this.#batchers, key, () => new Batcher(answerAll(read)));
  }

  #read(gets: readonly Get[], where: Predicate): Promise<Found> {
    const { store } = this;
    const [first] = gets as [Get];
    if (gets.length === 1 && first.identities.length === 1 && where === ALWAYS) {
      return store.remote.read(first.call, (options) =>
        this.#lone.find(first.identities[0] as Identity, options, first.view),
      );
    }
    const identities = mapFlat(gets, (get) => get.identities);
    const view = widest(gets.map((get) => get.view));
    const calls = gets.map(({ call }) => call);
    return store.remote.readTogether(calls, (options) => findByIdentities(store, identities, options, view, where));
  }
}

/** A miss of the shortcut costs a second round trip. With this many hits between two, that adds 1% at worst. */
const HITS_BEFORE_SHORTCUT = 100;

/**
 * Reads one record by its id, for a model with no query middleware and outside a transaction.
 *
 * An id may be stored in several forms, such as an ObjectId or its text. To ask for all of them, the server must plan a
 * query, which it need not for a single `_id`. So while records keep turning up in the schema's own form, that form is
 * tried alone first.
 */
class LoneGets {
  #hits = 0;

  constructor(private readonly store: Store) {}

  async find(identity: Identity, options: ReadOptions, view: View): Promise<Map<string, Entry>> {
    if (this.#hits >= HITS_BEFORE_SHORTCUT) {
      const entry = await this.#findOwnForm(identity, options, view);
      if (entry?.id === identity.id) return new Map<string, Entry>().set(entry.id, entry);
      this.#hits = 0;
    }
    const found = await findByIdentities(this.store, [identity], options, view);
    const entry = found.get(identity.id);
    this.#hits = entry?.id === identity.id && this.#isOwnForm(entry.key) ? this.#hits + 1 : 0;
    return found;
  }

  /** `undefined` if the ordinary read has to decide. */
  async #findOwnForm(identity: Identity, options: ReadOptions, view: View): Promise<Entry | undefined> {
    const { store } = this;
    const { remote } = store;
    const isOnlyOwnForm = keysOf(identity).every((key) => this.#isOwnForm(key) === (key === identity.key));
    if (!isOnlyOwnForm || store.ownVariant !== ALWAYS) return undefined;
    const clauses = clausesOf(remote, optionsForGet(store, options, view));
    if (!clauses) return undefined;
    const command = { find: remote.collection.collectionName, filter: { _id: identity.key }, singleBatch: true };
    try {
      const document = (await sendCommand(remote, Object.assign(command, clauses), options.ticket)).cursor
        .firstBatch?.[0];
      return document && entryOf(document);
    } catch (error) {
      return void checkWorthRetrying(remote, error, options.ticket);
    }
  }

  #isOwnForm(key: unknown): boolean {
    return this.store.operands.isOwnForm(ID, key);
  }
}
