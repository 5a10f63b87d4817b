import { Call, standalone } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { Fault, inRecord, invalid, publish } from '../../base/fault.js';
import { checkFunction, DEFAULT_TIMEOUT, type CallOptions } from '../../base/options.js';
import { getOrCreate, ignore, isPlainObject, type Fields } from '../../base/values.js';
import { ID_ONLY, type BatchableWrite, type BatchWrite } from '../../driver/writes.js';
import { ALWAYS } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import { checkSameId, combineChanges, parsePatch, type Change } from '../../records/changes.js';
import { checkRecord } from '../../records/check-record.js';
import { Collection } from '../collection.js';
import { acceptWrite, requireIdentity } from './accept.js';

interface Writer {
  set(repository: unknown, id: unknown, data: unknown, options?: unknown): void;
  merge(repository: unknown, id: unknown, patch: unknown, options?: unknown): void;
  delete(repository: unknown, id: unknown, options?: unknown): void;
}

interface Collected {
  readonly collection: Collection;
  readonly identity: Identity;
  /** A change with an empty path sets or deletes the whole record, and is the only one. */
  changes: Change[];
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
      if (typeof (collecting as Partial<PromiseLike<unknown>> | undefined)?.then === 'function') await collecting;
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
    set: (repository, id, data, options) =>
      this.#add(repository, id, options, () => {
        const record = checkRecord(data);
        checkSameId(record.id, id);
        return [{ path: [], value: record.fields }];
      }),
    merge: (repository, id, patch, options) => this.#add(repository, id, options, () => parsePatch(patch, id)),
    delete: (repository, id, options) => this.#add(repository, id, options, () => [{ path: [], value: undefined }]),
  };

  /** By their places. */
  records(): ReadonlyMap<string, Collected> {
    if (this.#failures.length > 0) throw this.#failures[0];
    return new Map([...this.#records].filter(([, { changes }]) => changes.length > 0));
  }

  // A bad write is kept for later, so that the batch fails as a whole even if the caller's function catches errors.
  #add(repository: unknown, id: unknown, options: unknown, parse: () => Change[]): void {
    if (this.isSealed) {
      throw publish('batch', new Fault('closed', 'the function has returned. Add every write before it does'));
    }
    try {
      const collection = Collection.of(repository);
      this.#checkReach(collection);
      const identity = requireIdentity(collection, id);
      checkNoOptions(options);
      const changes = collection.driver.model.prepareChanges(parse());
      const place = collection.driver.writes.placeOf(identity);
      const record = getOrCreate(this.#records, place, (): Collected => ({ collection, identity, changes: [] }));
      for (const change of changes) collection.hidden?.checkCombinable(record.changes, change);
      record.changes = changes.reduce(combineChanges, record.changes);
    } catch (error) {
      this.#failures.push(error);
    }
  }

  #checkReach(collection: Collection): void {
    collection.checkOpen();
    const [first] = this.#records.values();
    if (!first || first.collection.driver.writes.database === collection.driver.writes.database) return;
    const names = `${first.collection.driver.name} and ${collection.driver.name}`;
    throw invalid('', `${names} are on different databases or connections. Use a batch for each`);
  }
}

/** Passed over in silence, a condition would let the write hit a record that it was meant to spare. */
function checkNoOptions(options: unknown): void {
  const [name] = Object.entries(isPlainObject(options) ? options : {}).find(([, value]) => value !== undefined) ?? [];
  if (name === undefined) return;
  throw invalid(name, 'is given to a write in a batch, which takes no options. Make that write outside the batch');
}

async function accept({ collection, identity, changes }: Collected, call: Call): Promise<BatchWrite> {
  const { writes, name } = collection.driver;
  const target = { identity, where: ALWAYS, view: ID_ONLY };
  const whole = changes.find(({ path }) => path.length === 0);
  const data = whole?.value as Fields | undefined;
  const write: BatchableWrite = data
    ? { kind: 'set', ...target, data }
    : whole
      ? { kind: 'delete', ...target }
      : { kind: 'merge', ...target, changes };
  try {
    return { writes, write: await acceptWrite(collection, write, call) };
  } catch (error) {
    throw inRecord(identity.id, error, name);
  }
}
