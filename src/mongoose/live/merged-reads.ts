import { Batcher, type Member } from '../../async/batcher.js';
import type { Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import { chunks, getOrCreate, type Fields } from '../../base/values.js';
import type { Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { isPassing } from '../connection/faults.js';
import type { ReadOptions } from '../connection/remote.js';
import type { Timestamp } from '../connection/sdk.js';
import { entryOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { directOptions, WHOLE_REPLY } from '../read/document-cursor.js';
import { find, requestFor } from '../read/find.js';
import { CommittedReads, type Reading } from './committed-reads.js';
import type { Feed } from './feed.js';
import { Kin } from './kin.js';

interface Request {
  readonly criteria: Criteria;
  readonly call: Call;
  readonly asOf: Timestamp | undefined;
}

/** With no reading, the caller is to read alone. */
type Waiter = Member<Request, Reading | undefined>;

/** Up to this many commands side by side are faster than one that does their work in turn. */
const SIDE_BY_SIDE = 16;
const LARGEST_UNION = 250;
const KINDS_COMPARED = 32;

const byFeed = new WeakMap<Feed, WeakMap<Store, MergedReads>>();

/**
 * Sends the reads that followers make in one tick in few commands, for a model with no find hooks.
 *
 * Those that differ in one equality become one `$in`. Any others, and those for which that would read far past their
 * limits, become the stages of a `$unionWith`, in which each keeps its own plan.
 */
export class MergedReads {
  readonly #reads: CommittedReads;
  readonly #batcher = new Batcher<Request, Reading | undefined>((waiters) => this.#sendByTime(waiters));

  private constructor(
    private readonly store: Store,
    feed: Feed,
  ) {
    this.#reads = new CommittedReads(store, feed, feed.stream.call);
  }

  static of(store: Store, feed: Feed): MergedReads {
    const byStore = getOrCreate(byFeed, feed, () => new WeakMap<Store, MergedReads>());
    return getOrCreate(byStore, store, () => new MergedReads(store, feed));
  }

  /** `undefined` if the caller is better off alone. */
  read(criteria: Criteria, call: Call, asOf?: Timestamp): Promise<Reading | undefined> {
    return call.race(this.#batcher.add({ criteria, call, asOf }));
  }

  async #sendByTime(waiters: readonly Waiter[]): Promise<void> {
    const groups = new Map<Timestamp | undefined, Waiter[]>();
    // Followers have a time from the same change, and so as the same object.
    for (const waiter of waiters) getOrCreate(groups, waiter.item.asOf, () => []).push(waiter);
    await Promise.all([...groups.values()].map((group) => this.#send(group)));
  }

  async #send(waiters: readonly Waiter[]): Promise<void> {
    if (waiters.length === 1) return waiters[0]?.resolve(undefined);
    const strangers: Waiter[] = [];
    const sending: Promise<void>[] = [];
    for (const kin of kinAmong(waiters, this.store)) {
      const isWorthIt = kin.members.length > (kin.criteria.limit < Infinity ? SIDE_BY_SIDE : 1);
      if (isWorthIt) sending.push(this.#sendKin(kin));
      else for (const member of kin.members) strangers.push(member);
    }
    await Promise.all([...sending, this.#sendUnions(strangers)]);
  }

  async #sendKin(kin: Kin<Waiter>): Promise<void> {
    const isAnswered = await this.#answer(kin.members, async (options) => {
      const criteria = kin.merged();
      const entries = await find(this.store, criteria, options);
      return entries.length < criteria.limit ? kin.shareOut(entries, this.store.dialect) : undefined;
    });
    if (!isAnswered) await this.#sendUnions(kin.members);
  }

  async #sendUnions(waiters: readonly Waiter[]): Promise<void> {
    const size = Math.min(Math.ceil(waiters.length / SIDE_BY_SIDE), LARGEST_UNION);
    const send = async (members: readonly Waiter[]): Promise<void> => {
      const queries = members.map(({ item }) => item.criteria);
      if (members.length > 1 && (await this.#answer(members, (options) => findEach(this.store, queries, options))))
        return;
      for (const { resolve } of members) resolve(undefined);
    };
    await Promise.all(chunks(waiters, Math.max(size, 1)).map(send));
  }

  /** `false` if the members must try another way. One query that is too slow or is refused must not fail the others. */
  async #answer(
    members: readonly Waiter[],
    work: (options: ReadOptions) => Promise<Entry[][] | undefined>,
  ): Promise<boolean> {
    try {
      const isWanted = (): boolean => members.some(({ item }) => !item.call.stopped);
      const { asOf } = (members[0] as Waiter).item;
      const { result, span, log } = await this.#reads.read(async (options) => (isWanted() ? work(options) : []), asOf);
      if (!result) return false;
      members.forEach(({ resolve }, index) => resolve({ result: result[index] ?? [], span, log }));
      return true;
    } catch (error) {
      if (!isPassing(error) || (error instanceof Fault && error.code === 'timeout')) return false;
      for (const { reject } of members) reject(error);
      return true;
    }
  }
}

function kinAmong(waiters: readonly Waiter[], store: Store): Kin<Waiter>[] {
  const all: Kin<Waiter>[] = [];
  for (const waiter of waiters) {
    const { criteria } = waiter.item;
    const projection = store.projectionOf(criteria);
    const own = all.slice(-KINDS_COMPARED).findLast((kin) => kin.takes(waiter, criteria, projection));
    if (!own) all.push(new Kin(waiter, criteria, projection));
  }
  return all;
}

/** The results of several queries, from one command. */
async function findEach(store: Store, queries: readonly Criteria[], options: ReadOptions): Promise<Entry[][]> {
  const { collection } = store.remote;
  const [first = [], ...others] = queries.map((criteria, index) => {
    const { filter, options: clauses } = requestFor(store, criteria, options);
    const stages = Object.entries({ $sort: clauses.sort, $limit: clauses.limit, $project: clauses.projection });
    return [
      { $match: filter },
      ...stages.flatMap(([name, stage]) => (stage ? [{ [name]: stage }] : [])),
      { $replaceWith: { index, document: '$$ROOT' } },
    ];
  });
  const unions = others.map((pipeline) => ({ $unionWith: { coll: collection.collectionName, pipeline } }));
  const settings = { ...directOptions(store.remote, options), batchSize: WHOLE_REPLY };
  const rows = await collection
    .aggregate<{ index: number; document: Fields }>([...first, ...unions], settings)
    .toArray();
  const results = queries.map((): Entry[] => []);
  for (const { index, document } of rows) results[index]?.push(entryOf(document));
  return results;
}
