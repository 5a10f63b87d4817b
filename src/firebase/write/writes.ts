import type { Call } from '../../async/call.js';
import { pool } from '../../async/pool.js';
import { shorten, within } from '../../base/fault.js';
import { ignore, type Fields } from '../../base/values.js';
import type {
  BatchWrite,
  BulkPatch,
  BulkWrite,
  Editor,
  NewRecord,
  PatchRequest,
  RETRY,
  TakeTarget,
  Target,
  Writes,
} from '../../driver/writes.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { Wire } from '../connection/wire.js';
import type { Store } from '../model/store.js';
import { commit, listAbove, Splitter, valuesOf, type Child } from './blind.js';
import { Inserts } from './inserts.js';
import { writeWithTimes } from './node/record-watch.js';
import { edit, take } from './node/rewrite.js';
import { PatchLines } from './patch/group.js';
import type { Patch } from './patch/needs.js';

/**
 * The core hands over the writes to one record in turn. Patches and merges give up their turn early, so that many can
 * be under way at once, and a write of another kind has to wait for them here.
 */
export class FirebaseWrites implements Writes {
  readonly isNested = false;
  /** Rules and Cloud Functions are to see each step. Increments that wait share their round trips all the same. */
  readonly addsUpIncrements = false;
  readonly database: unknown;
  readonly location: string;
  readonly #lines: PatchLines | undefined;
  /** For each record, the merges that have been sent. A busy server may refuse them, and then they are sent again. */
  readonly #merges = new Map<string, Promise<void>>();
  readonly #splitter: Splitter;
  readonly #inserts: Inserts;

  constructor(readonly store: Store) {
    this.database = store.link;
    this.location = store.name;
    const wire = Wire.of(store.link, store.ref);
    this.#lines = wire && new PatchLines(store, wire);
    this.#splitter = new Splitter(store);
    this.#inserts = new Inserts(store, wire, this.#splitter);
  }

  create({ identity = this.store.newIdentity(), isIdNew, data }: NewRecord, call: Call): Promise<Entry> {
    if (isIdNew) return this.set(identity, data, call);
    return this.#writeWhole(identity, data, call, (node) => this.#inserts.one(identity, node, call));
  }

  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    return this.#inserts.many(records, call, onWritten);
  }

  set(identity: Identity, data: Fields, call: Call): Promise<Entry> {
    return this.#writeWhole(identity, data, call, (node) => this.#update({ [identity.key as string]: node }, call));
  }

  async patch(request: PatchRequest, call: Call): Promise<Entry | null | undefined> {
    if (!this.#lines) return undefined;
    return this.#line(this.#lines, request, 'update', call);
  }

  async patchMany(identities: readonly Identity[], request: BulkPatch, call: Call): Promise<boolean> {
    const lines = this.#lines;
    if (!lines) return false;
    const { where, changes, onWritten } = request;
    await pool(identities, Infinity, call, async (identity) => {
      try {
        if (await lines.add({ identity, where, changes, view: { needs: [] }, kind: 'updateMany' }, call)) onWritten(1);
      } catch (error) {
        throw within(`record "${shorten(identity.id)}"`, error);
      }
    });
    return true;
  }

  async merge(request: PatchRequest, call: Call): Promise<void> {
    const { identity, changes, yieldTurn } = request;
    if (this.#lines && changes.some(({ path, list }) => list ?? listAbove(this.store, path))) {
      return void (await this.#line(this.#lines, request, 'merge', call));
    }
    const values = valuesOf({ store: this.store, identity, changes });
    await this.#afterPatches(identity, call);
    const writing = this.#update(values, call);
    const answered = Promise.allSettled([writing, this.#merges.get(identity.id)]).then(ignore);
    this.#merges.set(identity.id, answered);
    void answered.then(() => this.#merges.get(identity.id) === answered && this.#merges.delete(identity.id));
    if (call.hasSent) yieldTurn();
    await writing;
  }

  async edit(target: Target, editor: Editor, call: Call): Promise<Entry | null | typeof RETRY> {
    await this.#afterEarlier(target.identity, call);
    return edit(this.store, target, editor, call);
  }

  async take(target: TakeTarget, call: Call): Promise<Entry | null | typeof RETRY> {
    await this.#afterEarlier(target.identity, call);
    return take(this.store, target, call);
  }

  async delete(identity: Identity, call: Call): Promise<void> {
    await this.#afterEarlier(identity, call);
    await this.#update({ [identity.key as string]: null }, call);
  }

  deleteMany(identities: readonly Identity[], { onWritten }: BulkWrite, call: Call): Promise<void> {
    const children = identities.map(({ key }): Child => [key as string, null]);
    return this.#splitter.write(children, call, onWritten);
  }

  commit(writes: readonly BatchWrite[], call: Call): Promise<void> {
    const located = writes.map((write) => ({ ...write, store: (write.writes as FirebaseWrites).store }));
    return commit(this.store, located, call);
  }

  async #writeWhole(
    identity: Identity,
    fields: Fields,
    call: Call,
    write: (node: unknown) => Promise<void>,
  ): Promise<Entry> {
    const data = this.store.encoder(identity).record(fields);
    const node = this.store.layout.toStored(data);
    await this.#afterEarlier(identity, call);
    return writeWithTimes(this.store, identity, data, call, () => write(node));
  }

  async #line(lines: PatchLines, request: PatchRequest, kind: Patch['kind'], call: Call): Promise<Entry | null> {
    await this.#afterMerges(request.identity, call);
    const result = lines.add({ ...request, kind }, call);
    request.yieldTurn();
    return result;
  }

  #afterEarlier(identity: Identity, call: Call): Promise<void> | undefined {
    // Each kind waits for the other, so only one can be under way.
    return this.#afterMerges(identity, call) ?? this.#afterPatches(identity, call);
  }

  #afterMerges({ id }: Identity, call: Call): Promise<void> | undefined {
    const answered = this.#merges.get(id);
    return answered && call.race(answered);
  }

  #afterPatches(identity: Identity, call: Call): Promise<void> | undefined {
    const emptied = this.#lines?.emptied(identity);
    return emptied && call.race(emptied);
  }

  #update(values: Fields, call: Call): Promise<void> {
    return this.store.link.update(this.store.ref, values, call);
  }
}
