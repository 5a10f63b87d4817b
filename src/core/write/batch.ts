import { Call, standalone } from '../../async/call.js';
import { Collection } from '../collection.js';
import type { BatchWrite } from '../../driver/writes.js';
import { Fault, invalid, publish, shorten, within } from '../../base/fault.js';
import { checkFunction, DEFAULT_TIMEOUT, type CallOptions } from '../../base/options.js';
import type { Identity } from '../../query/dialect.js';
import { checkSameId, parsePatch, type Change } from '../../records/changes.js';
import { combineChanges } from '../../records/combine-changes.js';
import { checkRecord } from '../../records/check-record.js';
import { getOrCreate, type Fields } from '../../base/values.js';
import { acceptFields, acceptMerge, checkExistsIfForeign, requireIdentity } from './accept.js';

interface Writer {
  set(repository: unknown, id: unknown, data: unknown): void;
  merge(repository: unknown, id: unknown, patch: unknown): void;
  delete(repository: unknown, id: unknown): void;
}

interface Planned {
  readonly collection: Collection;
  readonly identity: Identity;
  changes: Change[];
}

export async function runBatch(collect: (writer: Writer) => unknown, options: CallOptions | undefined): Promise<void> {
  const planned = await Call.run(collector, 'batch', options, async () => {
    checkFunction('fn', collect);
    const plan = new Plan();
    try {
      await collect(plan.writer);
    } finally {
      plan.isSealed = true;
    }
    return plan.writes();
  });
  const commit = async (call: Call): Promise<void> => {
    const batch = await Promise.all(planned.map((write) => accept(write, call)));
    await batch[0]?.writes.commit(batch, call);
  };
  await planned[0]?.collection.run('batch', options, commit, { count: () => planned.length });
}

const collector = standalone(DEFAULT_TIMEOUT, 'the function did not finish');

class Plan {
  isSealed = false;
  readonly #records = new Map<string, Planned>();
  readonly #failures: unknown[] = [];

  readonly writer: Writer = {
    set: (repository, id, data) =>
      this.#add(repository, id, () => {
        const record = checkRecord(data);
        checkSameId(record.id, id);
        return [{ path: [], value: record.fields }];
      }),
    merge: (repository, id, patch) => this.#add(repository, id, () => parsePatch(patch, id)),
    delete: (repository, id) => this.#add(repository, id, () => [{ path: [], value: undefined }]),
  };

  writes(): Planned[] {
    if (this.#failures.length > 0) throw this.#failures[0];
    const planned = [...this.#records.values()];
    return planned.filter(({ changes }) => changes.length > 0);
  }

  // A bad write is kept for later, so that the batch fails as a whole even if the caller's function catches errors.
  #add(repository: unknown, id: unknown, parse: () => Change[]): void {
    if (this.isSealed) {
      throw publish('batch', new Fault('closed', 'the function has returned. Add every write before it does'));
    }
    try {
      const collection = Collection.of(repository);
      this.#checkReach(collection);
      const identity = requireIdentity(collection, id);
      const changes = parse();
      collection.driver.model.checkChanges(changes);
      const place = `${collection.driver.writes.location}/${typeof identity.key === 'string' ? identity.key : identity.id}`;
      const planned = getOrCreate(this.#records, place, (): Planned => ({ collection, identity, changes: [] }));
      planned.changes = changes.reduce(combineChanges, planned.changes);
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

async function accept({ collection, identity, changes }: Planned, call: Call): Promise<BatchWrite> {
  const { writes, name } = collection.driver;
  const [whole] = changes.filter(({ path }) => path.length === 0);
  await checkExistsIfForeign(collection, identity, call);
  try {
    if (!whole) return { writes, identity, changes: await acceptMerge(collection, identity, changes, call) };
    const value = whole.value && (await acceptFields(collection, identity.id, whole.value as Fields));
    return { writes, identity, changes: [{ path: [], value }] };
  } catch (error) {
    throw within(`record "${shorten(identity.id)}" of ${name}`, error);
  }
}
