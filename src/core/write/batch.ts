import { Call, standalone } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { Fault, idInUse, inRecord, invalid, publish } from '../../base/fault.js';
import { checkFunction, DEFAULT_TIMEOUT, type CallOptions } from '../../base/options.js';
import { getOrCreate, ignore, isPlainObject, isThenable, sameValue, type Fields } from '../../base/values.js';
import type { BatchableWrite, BatchWrite } from '../../driver/writes.js';
import { NEVER } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import { checkSameId, combineChanges, isRemoval, parsePatch, type Change } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import { Collection } from '../collection.js';
import { acceptWrite, mergeOf, requireIdentity, setOf, targetOf } from './accept.js';

interface Writer {
  create(repository: unknown, data: unknown, options?: unknown): string;
  set(repository: unknown, id: unknown, data: unknown, options?: unknown): void;
  merge(repository: unknown, id: unknown, patch: unknown, options?: unknown): void;
  delete(repository: unknown, id: unknown, options?: unknown): void;
}

interface Collected {
  readonly collection: Collection;
  readonly identity: Identity;
  /** A change with an empty path sets or deletes the whole record, and is the only one. */
  changes: Change[];
  /** Set if its first write is a `create`: whether we have made the id, or the caller has chosen it. */
  readonly newId: 'made' | 'chosen' | undefined;
}

const COLLECTING = standalone(DEFAULT_TIMEOUT, 'the function did not finish');

export async function runBatch(collect: (writer: Writer) => unknown, options: CallOptions | undefined): Promise<void> {
  let committing: Promise<void> | undefined;
  await Call.run(COLLECTING, 'batch', options, async (call) => {
    checkFunction('fn', collect);
    const collector = new Collector();
    try {
      const collecting = collect(collector.writer);
      // Unless its function makes it wait, the batch must be in line before the caller's next write.
      if (isThenable(collecting)) await collecting;
    } finally {
      collector.isSealed = true;
    }
    call.check();
    committing = commit(collector.records(), options);
    committing?.catch(ignore);
  });
  await committing;
}

function commit(records: ReadonlyMap<string, Collected>, options: CallOptions | undefined): Promise<void> | undefined {
  const [first] = records.values();
  if (!first) return undefined;
  const { writes } = first.collection.driver;
  async function send(call: Call, turn: Turn): Promise<void> {
    await writes.commit(await Promise.all(Array.from(records.values(), (each) => accept(each, call))), call, turn);
  }
  const awaitsUser = [...records.values()].some(({ collection }) => collection.schema);
  const claim = { places: [...records.keys()], owner: { name: 'batch' }, isPipelined: true, awaitsUser };
  const work = (call: Call): Promise<void> => writes.inTurn({ ...claim, call }, (turn) => call.race(send(call, turn)));
  return first.collection.run('batch', options, work, { count: () => records.size });
}

class Collector {
  isSealed = false;
  readonly #records = new Map<string, Collected>();
  readonly #failures: unknown[] = [];

  readonly writer: Writer = {
    create: (repository, data, options) =>
      this.#collect(repository, options, (collection) => this.#create(collection, data)) ?? '',
    set: (repository, id, data, options) =>
      this.#collect(repository, options, (collection) => {
        const record = this.#recordOf(collection, requireIdentity(collection, id));
        const { id: ownId, fields } = checkRecord(data);
        checkSameId(ownId, id);
        add(record, [{ path: [], value: fields }]);
      }),
    merge: (repository, id, patch, options) =>
      this.#collect(repository, options, (collection) => {
        add(this.#recordOf(collection, requireIdentity(collection, id)), parsePatch(patch, id));
      }),
    delete: (repository, id, options) =>
      this.#collect(repository, options, (collection) => {
        add(this.#recordOf(collection, requireIdentity(collection, id)), [{ path: [], value: undefined }]);
      }),
  };

  /** By their places. */
  records(): ReadonlyMap<string, Collected> {
    if (this.#failures.length > 0) throw this.#failures[0];
    return new Map([...this.#records].filter(([, { changes }]) => changes.length > 0));
  }

  // A bad write is kept for later, so that the batch fails as a whole even if the caller's function catches errors.
  #collect<T>(repository: unknown, options: unknown, work: (collection: Collection) => T): T | undefined {
    if (this.isSealed) {
      throw publish('batch', new Fault('closed', 'the function has returned. Add every write before it does'));
    }
    try {
      const collection = Collection.ofRepository(repository).settled;
      this.#checkReach(collection);
      checkNoOptions(options);
      return work(collection);
    } catch (error) {
      return void this.#failures.push(error);
    }
  }

  #create(collection: Collection, data: unknown): string {
    const { id, fields } = checkRecord(data);
    const identity = id === undefined ? collection.driver.model.newIdentity() : requireIdentity(collection, id);
    if (!identity) throw invalid('id', 'is required in a batch, since the model makes none');
    const record = this.#recordOf(collection, identity, id === undefined ? 'made' : 'chosen');
    if (!record.changes.every((change) => change.path.length === 0 && isRemoval(change))) throw idInUse(identity.id);
    add(record, [{ path: [], value: fields }]);
    return identity.id;
  }

  #recordOf(collection: Collection, identity: Identity, newId?: Collected['newId']): Collected {
    const place = collection.driver.writes.placeOf(identity);
    if (this.#records.get(place)?.changes.length === 0) this.#records.delete(place);
    const record = getOrCreate(this.#records, place, (): Collected => ({ collection, identity, changes: [], newId }));
    // The writes of a record become one, which can have only one scope.
    if (sameValue(record.collection.scope.where, collection.scope.where)) return record;
    throw inRecord(identity.id, invalid('', 'it is written through two scopes. Use one repository for it'));
  }

  #checkReach(collection: Collection): void {
    collection.checkOpen();
    const [first] = this.#records.values();
    if (!first || first.collection.driver.writes.database === collection.driver.writes.database) return;
    const [one, other] = [first.collection.driver.name, collection.driver.name];
    const names = one === other ? `two repositories of ${one}` : `${one} and ${other}`;
    throw invalid('', `${names} are on different databases or connections. Use a batch for each`);
  }
}

function add(record: Collected, given: readonly Change[]): void {
  const { driver, hidden } = record.collection;
  const changes = driver.model.prepareChanges(given);
  for (const change of changes) hidden?.checkCombinable(record.changes, change);
  record.changes = changes.reduce(combineChanges, record.changes);
}

/** Passed over in silence, a condition would let the write hit a record that it was meant to spare. */
function checkNoOptions(options: unknown): void {
  const [name] = Object.entries(isPlainObject(options) ? options : {}).find(([, value]) => value !== undefined) ?? [];
  if (name === undefined) return;
  throw invalid(name, 'is given to a write in a batch, which takes no options. Make that write outside the batch');
}

async function accept(record: Collected, call: Call): Promise<BatchWrite> {
  const { collection, identity } = record;
  const { writes, name } = collection.driver;
  try {
    return { writes, write: await acceptWrite(collection, writeOf(record), call) };
  } catch (error) {
    throw inRecord(identity.id, error, name);
  }
}

function writeOf({ collection, identity, changes, newId }: Collected): BatchableWrite {
  // A record that is to be new matches nothing that is stored.
  const target = { ...targetOf(collection, identity), ...(newId && { where: NEVER }) };
  const whole = changes.find(({ path }) => path.length === 0);
  if (!whole) return mergeOf(collection, target, changes);
  if (!whole.value) return { kind: 'delete', ...target };
  return { ...setOf(collection, target, whole.value as Fields), isIdNew: newId === 'made' };
}
