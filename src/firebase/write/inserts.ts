import type { Call } from '../../async/call.js';
import { pool } from '../../async/pool.js';
import { idInUse, inInput } from '../../base/fault.js';
import type { NewRecord } from '../../driver/writes.js';
import type { Identity } from '../../query/dialect.js';
import { fetchRange } from '../connection/fetch.js';
import { retryWhileBusy } from '../connection/retry.js';
import type { Wire } from '../connection/wire.js';
import { compareKeys } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { readRecords } from '../read/by-key.js';
import type { Child, Splitter } from './blind.js';
import { hashOf } from './node/nodes.js';
import { insertByTransaction } from './node/rewrite.js';

const FEWEST_KEYS_FOR_A_RANGE = 100;

interface Encoded {
  readonly identity: Identity;
  readonly isIdNew: boolean;
  readonly node: unknown;
}

/** Stores records under ids that are not in use. */
export class Inserts {
  constructor(
    private readonly store: Store,
    private readonly wire: Wire | undefined,
    private readonly splitter: Splitter,
  ) {}

  /** The write is conditional, so it never replaces what another client has just stored. */
  async one(identity: Identity, node: unknown, call: Call): Promise<void> {
    const { store, wire } = this;
    const isInserted = await retryWhileBusy(call, async () => {
      if (!wire) return insertByTransaction(store, identity, node, call);
      if (!store.link.isConnected) await store.link.whenConnected(call);
      return call.write(() => wire.putIf([...store.path, identity.key as string], hashOf(null), node));
    });
    if (!isInserted) throw idInUse(identity.id);
  }

  /** Writes the records up to the first whose id is in use. */
  async many(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    const encoded = records.map((record) => this.#encode(record));
    const clash = await this.#firstClash(encoded.filter(isChosen), call);
    const writable = clash ? encoded.slice(0, encoded.indexOf(clash)) : encoded;

    const fresh = writable.filter(({ isIdNew }) => isIdNew);
    const children = fresh.map(({ identity, node }): Child => [identity.key as string, node]);
    await this.splitter.write(children, call, onWritten);
    await pool(writable.filter(isChosen), Infinity, call, async ({ identity, node }) => {
      await this.one(identity, node, call);
      onWritten(1);
    });
    if (clash) throw idInUse(clash.identity.id);
    return encoded.map(({ identity }) => identity.id);
  }

  #encode({ identity = this.store.newIdentity(), isIdNew, data, index }: NewRecord): Encoded {
    try {
      return { identity, isIdNew, node: this.store.layout.toStored(this.store.encoder(identity).record(data)) };
    } catch (error) {
      throw inInput(index, error);
    }
  }

  async #firstClash(records: readonly Encoded[], call: Call): Promise<Encoded | undefined> {
    const keys = records.map(({ identity }) => identity.key as string);
    const stored = (await this.#isRangeEmpty(keys, call)) ? [] : await readRecords(this.store, keys, call);
    const taken = new Set(stored.map(({ key }) => key));
    return records.find(({ identity: { key } }) => taken.has(key) || !taken.add(key));
  }

  /** An import usually goes where nothing is stored yet, and then one request spares a read of each id. */
  async #isRangeEmpty(keys: readonly string[], call: Call): Promise<boolean> {
    const { link, ref } = this.store;
    if (keys.length < FEWEST_KEYS_FOR_A_RANGE) return false;
    const sorted = keys.toSorted(compareKeys);
    const range = ref
      .orderByKey()
      .startAt(sorted[0] as string)
      .endAt(sorted.at(-1) as string);
    try {
      return !(await fetchRange(link, (limit) => range.limitToFirst(limit), 1, call)).exists();
    } catch {
      // The rules may let this client read single records only.
      call.check();
      return false;
    }
  }
}

function isChosen({ isIdNew }: Encoded): boolean {
  return !isIdNew;
}
