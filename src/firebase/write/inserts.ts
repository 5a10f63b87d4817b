import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { idInUse, inInput } from '../../base/fault.js';
import type { Fields } from '../../base/values.js';
import type { NewRecord } from '../../driver/writes.js';
import { ALWAYS, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { compareKeys } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { readRecords } from '../read/by-key.js';
import type { Child, Splitter } from './blind.js';
import { explaining, WHY_AN_INSERT_READS } from './grants.js';
import { writeWithTimes } from './node/record-watch.js';
import { routeOf } from './route.js';
import type { Wire } from './wire.js';

const FEWEST_KEYS_FOR_A_RANGE = 100;

interface Encoded {
  readonly record: NewRecord;
  readonly identity: Identity;
  readonly fields: Fields;
  readonly node: unknown;
}

/** Stores records under ids that are not in use. */
export class Inserts {
  constructor(
    private readonly store: Store,
    private readonly wire: Wire,
    private readonly splitter: Splitter,
  ) {}

  one(record: NewRecord, call: Call, view: View): Promise<Entry> {
    const encoded = this.#encode(record);
    return writeWithTimes(this.store, { ...encoded, view }, encoded.fields, call, () => this.#send(encoded, call));
  }

  /** Writes the records up to the first whose id is in use. */
  async many(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    const encoded = records.map((record) => {
      try {
        return this.#encode(record);
      } catch (error) {
        throw inInput(record.index, error);
      }
    });
    const clash = await explaining(this.#firstClash(encoded.filter(isChosen), call), WHY_AN_INSERT_READS);
    const writable = clash ? encoded.slice(0, encoded.indexOf(clash)) : encoded;

    const fresh = writable.filter((each) => !isChosen(each));
    const children = fresh.map(({ identity, node }): Child => [identity.key as string, node]);
    await this.splitter.write(children, call, onWritten);
    await pool(writable.filter(isChosen), Infinity, call, async (each) => {
      await this.#send(each, call);
      onWritten(1);
    });
    if (clash) throw idInUse(clash.identity.id, clash.record.scope !== ALWAYS);
    return encoded.map(({ identity }) => identity.id);
  }

  #encode(record: NewRecord): Encoded {
    const { identity = this.store.newIdentity(), data } = record;
    const fields = this.store.encoder(identity).record(data);
    return { record, identity, fields, node: this.store.layout.toStored(fields) };
  }

  /** Under a chosen id the write is conditional, so it never replaces what another client has just stored. */
  async #send({ record: { isIdNew, scope }, identity, node }: Encoded, call: Call): Promise<void> {
    const { store, wire } = this;
    const key = identity.key as string;
    if (routeOf('create', { hasWire: wire.isDirect, isIdNew }) === 'blind')
      return wire.updateBlindly(store.path, { [key]: node }, call);
    const inserting = wire.swap([...store.path, key], null, node, call);
    if (!(await explaining(inserting, WHY_AN_INSERT_READS))) throw idInUse(identity.id, scope !== ALWAYS);
  }

  async #firstClash(records: readonly Encoded[], call: Call): Promise<Encoded | undefined> {
    const keys = records.map(({ identity }) => identity.key as string);
    const stored = (await this.#isRangeEmpty(keys, call)) ? [] : await readRecords(this.store, keys, call);
    const taken = new Set(stored.map(({ key }) => key));
    return records.find(({ identity: { key } }) => taken.has(key) || !taken.add(key));
  }

  /** An import usually goes where nothing is stored yet, and then one request spares a read of each id. */
  async #isRangeEmpty(keys: readonly string[], call: Call): Promise<boolean> {
    const { ref } = this.store;
    if (keys.length < FEWEST_KEYS_FOR_A_RANGE) return false;
    const sorted = keys.toSorted(compareKeys);
    const range = ref
      .orderByKey()
      .startAt(sorted[0] as string)
      .endAt(sorted.at(-1) as string);
    try {
      return !(await this.store.get(range.limitToFirst(1), call)).exists();
    } catch {
      // The rules may let this client read single records only.
      call.check();
      return false;
    }
  }
}

function isChosen({ record }: Encoded): boolean {
  return !record.isIdNew;
}
