import { AsyncResource } from 'node:async_hooks';
import type { Call } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { idInUse, invalid, notFound } from '../../base/fault.js';
import { checkFunction } from '../../base/options.js';
import { clearTimeout, setTimeout } from '../../base/timers.js';
import { idText, ignore, type Fields, type Row } from '../../base/values.js';
import { ID_ONLY, type BatchableWrite, type Outcome, type Target, type WriteKind } from '../../driver/writes.js';
import { NEVER, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { checkSameId, parsePatch } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import type { Collection } from '../collection.js';
import { loadOne, readParent } from '../relations/load.js';
import { parseTree, type QueryTree } from '../relations/query-tree.js';
import {
  acceptNew,
  acceptPatch,
  acceptWrite,
  checkExistsIfForeign,
  keepingHidden,
  mergeOf,
  requireIdentity,
  setOf,
  targetOf,
} from './accept.js';
import { modifyEditor } from './editors.js';
import { inTurn, send } from './line.js';
import { patchWriteOf } from './patch-write.js';
import { acceptUpsert, sendUpsert } from './upsert.js';

// The function of a `modify` may itself write to the same record, and would wait for its own turn for ever. So after
// this many milliseconds, the next write in line may start.
const LONGEST_MODIFY = 50;

/** A write of one record. */
export class Single {
  private readonly collection: Collection;
  /** Set if the options have a condition, or shape the result. */
  readonly #tree: QueryTree | undefined;
  readonly #view: View = {};
  readonly #isConditional: boolean;

  constructor(
    source: Collection,
    kind: WriteKind,
    options: unknown,
    private readonly call: Call,
  ) {
    this.collection = source.settled;
    const { where, select, omit, include } = (options ?? {}) as Fields;
    this.#isConditional = where !== undefined;
    if (where === undefined && select === undefined && omit === undefined && include === undefined) return;
    // Passed over in silence, a condition would let the write hit a record that it was meant to spare.
    if (where !== undefined && ['create', 'set', 'merge', 'upsert'].includes(kind)) {
      throw invalid('where', 'is not an option of this write. Use update(), modify(), delete() or take()');
    }
    const givesRecord = kind !== 'merge' && kind !== 'delete';
    this.#tree = parseTree(this.collection, givesRecord ? { where, select, omit, include } : { where });
    this.#view = { needs: this.#tree.criteria.needs, omits: this.#tree.criteria.omits };
  }

  async create(record: unknown): Promise<Row> {
    const { collection, call } = this;
    const accepted = acceptNew(collection, record);
    const accepting = accepted instanceof Promise ? call.userCode.run(accepted) : undefined;
    // The check may fail while the write still waits for its turn, which would be an unhandled rejection.
    accepting?.catch(ignore);
    const { id } = record as Fields;
    const write = async (): Promise<Entry> =>
      collection.driver.writes.create(await (accepting ?? accepted), call, this.#view);
    return this.#read(await inTurn(collection, id === undefined ? [] : [requireIdentity(collection, id)], call, write));
  }

  async set(id: unknown, record: unknown): Promise<Row> {
    const identity = requireIdentity(this.collection, id);
    const { id: ownId, fields: data } = checkRecord(record);
    checkSameId(ownId, id);
    const outcome = await this.#sendAccepted(setOf(this.collection, this.#targetAt(identity), data));
    if (outcome === 'no-match') throw idInUse(identity.id, true);
    return this.#read(outcome);
  }

  async upsert(key: unknown, patch: unknown, onCreate: unknown): Promise<{ record: Row; created: boolean }> {
    const written = await sendUpsert(acceptUpsert(this.collection, key, patch, onCreate, this.#view), this.call);
    return { record: await this.#read(written), created: written.isNew === true };
  }

  async update(id: unknown, patch: unknown): Promise<Row> {
    const target = this.#targetOf(id);
    const changes = acceptPatch(this.collection, patch, id);
    const write = target && patchWriteOf(this.collection, target, changes, this.call);
    return this.#readFound(id, write && (await send(this.collection, write, this.call)));
  }

  async modify(id: unknown, fn: (record: Row) => unknown): Promise<Row> {
    checkFunction('fn', fn);
    const target = this.#targetOf(id);
    if (!target) return this.#readFound(id);
    const { collection, call } = this;
    // The function is no hook: what it writes joins its caller's lines. But the one line of a transaction is ours by then.
    const caller = collection.driver.writes.isInTransaction ? undefined : new AsyncResource('liverepo.modify');
    let leave = ignore;
    const editor = modifyEditor(collection, call, async (record) => {
      const timer = setTimeout(leave, LONGEST_MODIFY);
      try {
        return await (caller ? caller.runInAsyncScope(fn, undefined, record) : fn(record));
      } finally {
        clearTimeout(timer);
      }
    });
    const write = (turn: Turn): Promise<Outcome> => {
      leave = turn.leave;
      return collection.driver.writes.write({ kind: 'modify', ...target, changes: [], editor }, call, turn);
    };
    return this.#readFound(id, await inTurn(collection, [target.identity], call, write, { awaitsUser: true }));
  }

  async merge(id: unknown, patch: unknown): Promise<void> {
    const identity = requireIdentity(this.collection, id);
    const changes = this.collection.driver.model.prepareChanges(parsePatch(patch, id));
    if (changes.length === 0) return;
    const outcome = await this.#sendAccepted(mergeOf(this.collection, this.#targetAt(identity, ID_ONLY), changes));
    if (outcome === 'no-match') throw idInUse(identity.id, true);
  }

  async delete(id: unknown): Promise<void> {
    const target = this.#targetAt(requireIdentity(this.collection, id), ID_ONLY);
    if (target.where === NEVER) await checkExistsIfForeign(this.collection, target.identity, this.call);
    else await this.#sendAccepted({ kind: 'delete', ...target });
  }

  async take(id: unknown): Promise<Row | null> {
    const target = this.#targetOf(id);
    const checkReadable = (found: Entry): unknown =>
      this.#tree ? readParent(this.#tree, found) : this.collection.read(found, this.#view);
    const outcome = target && (await send(this.collection, { kind: 'take', ...target, checkReadable }, this.call));
    return !outcome || outcome === 'no-match' ? null : this.#read(outcome);
  }

  #sendAccepted(write: BatchableWrite): Promise<Outcome> {
    const { collection, call } = this;
    const isReady = !collection.schema && collection.driver.model.identify(write.identity.id);
    const accept = isReady ? undefined : (): Promise<BatchableWrite> => acceptWrite(collection, write, call);
    return send(collection, keepingHidden(collection, write), call, accept);
  }

  /** `undefined` if no record can match. */
  #targetOf(id: unknown): Target | undefined {
    const identity = this.collection.identify(id);
    const target = identity && this.#targetAt(identity);
    return target?.where === NEVER ? undefined : target;
  }

  #targetAt(identity: Identity, view = this.#view): Target {
    const target = targetOf(this.collection, identity, view);
    return this.#tree && this.#isConditional ? { ...target, where: this.#tree.criteria.where } : target;
  }

  #readFound(id: unknown, outcome: Outcome = 'no-match'): Promise<Row> {
    if (outcome === 'no-match') throw notFound(idText(id) as string, this.#isConditional);
    return this.#read(outcome);
  }

  /** If the result cannot be read, the error says `written: 1`, so that the caller does not repeat a write that landed. */
  async #read(entry: Entry): Promise<Row> {
    try {
      const tree = this.#tree;
      return await (tree ? loadOne(tree, entry, this.call) : this.collection.read(entry, this.#view));
    } catch (error) {
      this.call.written = 1;
      throw error;
    }
  }
}
