import { ALWAYS, ID, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { ReadOptions } from '../connection/remote.js';
import { entryOf, keysOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { checkWorthRetrying, clausesOf, sendCommand } from './find-command.js';
import { findByIdentities, optionsForGet } from './find.js';

/** A miss of the shortcut costs a second round trip. With this many hits between two, that adds 1% at worst. */
const HITS_BEFORE_SHORTCUT = 100;

/**
 * Reads one record by its id, for a model with no query middleware and outside a transaction.
 *
 * An id may be stored in several forms, such as an ObjectId or its text. To ask for all of them, the server must plan a
 * query, which it need not for a single `_id`. So while records keep turning up in the schema's own form, that form is
 * tried alone first.
 */
export class LoneGets {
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
