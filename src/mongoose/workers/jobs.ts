import type { mongo } from 'mongoose';
import { startTimer, Call } from '../../async/call.js';
import { delayOf } from '../../async/retry.js';
import { Fault, RELEASED } from '../../base/fault.js';
import { clearTimeout } from '../../base/timers.js';
import { ignore, isList, valueAt, type Fields } from '../../base/values.js';
import type { Follower, Live } from '../../driver/driver.js';
import { attemptIn, checkLeaseFormat, LEASE, LEASE_FORMAT, OWN_KEY } from '../../driver/leases.js';
import { Picker } from '../../driver/picker.js';
import { Window } from '../../driver/window.js';
import type { ClaimedJob, JobListener, JobRequest, Jobs, Terms } from '../../driver/workers.js';
import { BY_ID, matching, testsOf, type Criteria, type Field } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import { compileMatcher } from '../../query/match.js';
import { applyChanges, type Change } from '../../records/changes.js';
import { SERVER_TIME } from '../../records/patch.js';
import { isPassing } from '../connection/faults.js';
import { DECODING, withoutUnset } from '../connection/remote.js';
import { topOf } from '../live/change.js';
import { allOf, toSort } from '../model/filters.js';
import { entryOf } from '../model/ids.js';
import type { Store } from '../model/store.js';
import { WHOLE_REPLY } from '../read/document-cursor.js';
import { effectiveFilter, findByKeys } from '../read/find.js';
import { serverNow, storedChanges } from '../write/input.js';

const UNTIL: Field = { name: `${OWN_KEY}.until`, path: [OWN_KEY, 'until'] };
const CLAIM = `${OWN_KEY}.claim`;
/** A missing value sorts before every date. */
const IS_OVER = { $expr: { $lte: [`$${UNTIL.name}`, '$$NOW'] } };
const IS_DUE = { ...IS_OVER, [`${OWN_KEY}.format`]: { $not: { $gt: LEASE_FORMAT } } };
const AMONG = {
  all: IS_DUE,
  fresh: { [OWN_KEY]: { $exists: false } },
  retries: { ...IS_DUE, [OWN_KEY]: { $exists: true } },
};
const BY_DUE_TIME = [{ field: UNTIL, direction: 1 } as const, ...BY_ID];
const NEXT_ATTEMPT = { $add: [{ $convert: { input: `$${OWN_KEY}.attempt`, to: 'int', onError: 0, onNull: 0 } }, 1] };
/** After so many jobs in a row a worker has a backlog, and following it would cost more than working it off. */
const BUSY_AFTER = 16;

/**
 * Claims one job by a sorted command, and several by a list. After a miss it follows the one match whose lease ends
 * first, or that has none.
 */
export class MongoJobs implements Jobs {
  #first: Window | undefined;
  #follower: Follower | undefined;
  #timer: NodeJS.Timeout | undefined;
  #hits = 0;
  /** Since the first match last changed. */
  #misses = 0;
  readonly #call = new Call();
  readonly #picker: Picker;
  readonly #filtered: readonly Field[];

  constructor(
    private readonly store: Store,
    private readonly live: Live,
    private readonly criteria: Criteria,
    private readonly listener: JobListener,
  ) {
    this.#picker = new Picker(listener);
    this.#filtered = testsOf(criteria.where).map(({ field }) => field);
  }

  async take(request: JobRequest, call: Call): Promise<ClaimedJob[]> {
    const { most, among } = request;
    const filter = allOf([await this.#filter(call), AMONG[among]]);
    const { isSharded } = await call.race(this.store.remote.shards.learn());
    // On a sharded collection, a sorted command for one document is a transaction across all shards, or is refused.
    const first = most > 1 || isSharded ? undefined : await this.#claimFirst(request, filter, call);
    const documents = first ?? (await this.#claimListed(request, filter, call));
    this.#hits += documents.length;
    if (documents.length === 0 && among === 'all') this.#onMiss();
    else if (this.#hits >= BUSY_AFTER) void this.#unfollow();
    return documents.map((document) => this.#jobOf(entryOf(document)));
  }

  async hold({ key }: Identity, claim: string | undefined, next: Terms | undefined, call: Call): Promise<boolean> {
    const condition = claim ? [{ [CLAIM]: claim }] : [await this.#filter(call), { [OWN_KEY]: { $exists: false } }];
    return (await this.#update([key], allOf(condition), next ? leasing(next) : [{ $unset: OWN_KEY }], call)) > 0;
  }

  matches(job: Entry, changes: readonly Change[] = []): boolean {
    const { store } = this;
    const decisive = storedChanges(store, changes)
      .filter(({ path }) => this.#filtered.some((field) => topOf(field) === path[0]))
      .map((change) => (change.value === undefined ? change : { path: change.path, value: this.#asStored(change) }));
    const data = decisive.length > 0 ? applyChanges(job.data, decisive) : job.data;
    return compileMatcher(this.criteria.where, store.dialect)({ ...job, data });
  }

  async isDrained(call: Call): Promise<boolean> {
    const filter = allOf([await this.#filter(call), { $or: [{ [CLAIM]: { $exists: true } }, IS_OVER] }]);
    return (await this.#find(this.#unrefused(filter), { limit: 1, projection: { _id: 1 } }, call)).length === 0;
  }

  async close(): Promise<void> {
    this.#call.stop(RELEASED);
    this.#picker.close();
    await this.#unfollow();
  }

  /** With what the find hooks add to it. */
  async #filter(call: Call): Promise<Fields> {
    const { store, criteria } = this;
    await store.remote.link.whenConnected(call);
    if (!store.hooks.onFind) return store.filterOf(criteria);
    return store.remote.read(call, (options) => effectiveFilter(store, criteria, options));
  }

  #shapeFor({ among }: JobRequest): Fields {
    const projection = this.store.projectionOf({ ...this.criteria, keeps: [LEASE, ...this.#filtered] });
    return withoutUnset({ sort: toSort(among === 'retries' ? BY_DUE_TIME : this.criteria.sort), projection });
  }

  get #collation(): Fields {
    return withoutUnset({ collation: this.store.model.schema.get('collation') });
  }

  #jobOf(stored: Entry): ClaimedJob {
    const { store, criteria } = this;
    const show = (call: Call): Promise<Entry | undefined> =>
      store.remote.read(call, async (options) =>
        (await findByKeys(store, [stored.key], { ...options, isPrimary: true }, criteria)).get(stored.id),
      );
    return { stored, attempt: attemptIn(stored.data), show: store.hooks.onFind ? show : undefined };
  }

  /** `undefined` if the server has refused the lease of the first job, and not told which that is. */
  async #claimFirst(request: JobRequest, filter: Fields, call: Call): Promise<Fields[] | undefined> {
    const { remote } = this.store;
    const settings = { ...this.#shapeFor(request), ...this.#collation, ...DECODING, returnDocument: 'after' } as const;
    try {
      const document = await remote.writeCommand(call, (options) =>
        remote.collection.findOneAndUpdate(this.#unrefused(filter), claiming(request), { ...settings, ...options }),
      );
      return document ? [document] : [];
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return undefined;
    }
  }

  async #claimListed(request: JobRequest, filter: Fields, call: Call): Promise<Fields[]> {
    const shape = this.#shapeFor(request);
    for (let { most } = request; ;) {
      const listing = { ...shape, limit: this.#picker.choiceFor(most), projection: { _id: 1 } };
      const jobs = this.#picker.pick(most, await this.#find(this.#unrefused(filter), listing, call)).map(entryOf);
      const keys = jobs.map(({ key }) => key);
      if (keys.length === 0) return [];
      try {
        if ((await this.#update(keys, filter, claiming(request), call)) < keys.length) this.#picker.lost();
      } catch (error) {
        if (!isRefusal(error)) throw error;
        if (jobs.length === 1) this.#picker.refuse(jobs[0] as Entry, error);
        most = 1;
      }
      const documents = await this.#find({ _id: { $in: keys }, [CLAIM]: request.claim }, shape, call);
      if (documents.length > 0) return documents;
    }
  }

  #unrefused(filter: Fields): Fields {
    const { refused } = this.#picker;
    return refused.size > 0 ? allOf([filter, { _id: { $nin: [...refused.values()] } }]) : filter;
  }

  /** Gives how many have met the condition. An older router may refuse a command for one document that names no shard. */
  async #update(keys: readonly unknown[], condition: Fields, update: Fields[], call: Call): Promise<number> {
    const { remote } = this.store;
    const { needsShardKey } = await call.race(remote.shards.learn());
    const isOne = keys.length === 1 && !needsShardKey;
    const filter: Fields = { _id: isOne ? { $eq: keys[0] } : { $in: keys }, $and: [condition] };
    const { matchedCount } = await remote.writeCommand(call, (options) =>
      remote.collection[isOne ? 'updateOne' : 'updateMany'](filter, update, { ...this.#collation, ...options }),
    );
    return matchedCount;
  }

  #find(filter: Fields, shape: mongo.FindOptions, call: Call): Promise<Fields[]> {
    const { remote } = this.store;
    return remote.read(call, (options) =>
      remote.collection
        .find(filter, { ...remote.optionsOf({ ...options, isPrimary: true }), ...shape, batchSize: WHOLE_REPLY })
        .toArray(),
    );
  }

  #asStored({ path, value }: Change): unknown {
    if (value === SERVER_TIME) return new Date();
    const { kind } = this.store.operands.placeAt(path);
    return kind !== 'leaf' || value === null || isList(value) ? value : this.store.operands.formsAt(path, [value])[0];
  }

  #onMiss(): void {
    this.#hits = 0;
    if (this.#call.stopped) return;
    if (this.#follower) return void this.#setTimer(++this.#misses);
    const criteria = { ...matching(this.criteria.where), sort: BY_DUE_TIME, limit: 1, needs: [LEASE] };
    const window = new Window(criteria, this.store.dialect, () => {
      this.#first = window;
      void this.#setTimer((this.#misses = 0));
    });
    this.#follower = this.live.follow(window, { ...this.listener, maxScan: undefined, reread: ignore });
  }

  /** After a miss, a job that looks due may be one that a rival has just taken, or our clock may be a little ahead. */
  async #setTimer(misses: number): Promise<void> {
    const first = (): Entry | undefined => this.#first?.list()[0]?.entry;
    const entry = first();
    clearTimeout(this.#timer);
    if (!entry) return;
    try {
      checkLeaseFormat(entry);
      const until = valueAt(entry.data, UNTIL.path);
      const left = until instanceof Date ? until.getTime() - (await this.#serverTime()) : 0;
      if (first() !== entry) return;
      if (left <= 0 && misses === 0) return this.listener.wake();
      clearTimeout(this.#timer);
      this.#timer = startTimer(left > 0 ? left : delayOf('outage', misses - 1), () => this.listener.wake());
    } catch (error) {
      if (!this.#call.stopped) this.listener.fail(error);
    }
  }

  /** In an outage any lease counts as over, since the claim that follows will wait for the server. */
  #serverTime(): Promise<number> {
    return serverNow(this.store, this.#call).catch((error: unknown) => {
      if (!isPassing(error)) throw error;
      return Infinity;
    });
  }

  async #unfollow(): Promise<void> {
    const follower = this.#follower;
    clearTimeout(this.#timer);
    this.#first = this.#follower = undefined;
    this.listener.connected(true);
    await follower?.close();
  }
}

/** As by a validator that an old document does not pass. */
function isRefusal(error: unknown): error is Fault {
  return error instanceof Fault && error.code === 'invalid';
}

function claiming({ claim, duration }: JobRequest): Fields[] {
  return leasing({ claim, duration, attempt: NEXT_ATTEMPT });
}

/** The update that replaces a lease, in the server's time. */
function leasing({ claim, attempt, duration }: Omit<Terms, 'attempt'> & { readonly attempt: unknown }): Fields[] {
  const lease = { format: LEASE_FORMAT, ...(claim && { claim }), attempt, until: { $add: ['$$NOW', duration] } };
  // Given as an object, it would be merged into the old lease.
  return [{ $set: { [OWN_KEY]: { $mergeObjects: [lease] } } }];
}
