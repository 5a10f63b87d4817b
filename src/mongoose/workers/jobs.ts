import type { mongo } from 'mongoose';
import { startTimer, Call } from '../../async/call.js';
import { delayOf } from '../../async/retry.js';
import { RELEASED } from '../../base/fault.js';
import { clearTimeout } from '../../base/timers.js';
import { ignore, isList, valueAt, type Fields } from '../../base/values.js';
import type { Follower, Live } from '../../driver/driver.js';
import { attemptIn, checkLeaseFormat, LEASE, LEASE_FORMAT, OWN_KEY, Picker } from '../../driver/leases.js';
import { Window } from '../../driver/window.js';
import type { ClaimedJob, Jobs, Listener, Terms } from '../../driver/workers.js';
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
const NEXT_ATTEMPT = { $add: [{ $convert: { input: `$${OWN_KEY}.attempt`, to: 'int', onError: 0, onNull: 0 } }, 1] };
/** After so many jobs in a row a worker has a backlog, and following it would cost more than working it off. */
const BUSY_AFTER = 16;

/** Claims one job by a sorted command, and several by a list. After a miss it follows the one match whose lease ends first, or that has none. */
export class MongoJobs implements Jobs {
  #first: Window | undefined;
  #follower: Follower | undefined;
  #timer: NodeJS.Timeout | undefined;
  #hits = 0;
  /** Since the first match last changed. */
  #misses = 0;
  readonly #call = new Call();
  readonly #picker = new Picker();
  readonly #filtered: readonly Field[];

  constructor(
    private readonly store: Store,
    private readonly live: Live,
    private readonly criteria: Criteria,
    private readonly listener: Listener,
  ) {
    this.#filtered = testsOf(criteria.where).map(({ field }) => field);
  }

  async take(most: number, terms: Omit<Terms, 'attempt'>, call: Call): Promise<ClaimedJob[]> {
    const filter = allOf([await this.#filter(call), IS_DUE]);
    const { isSharded } = await call.race(this.store.remote.shards.learn());
    const update = leasing({ ...terms, attempt: NEXT_ATTEMPT });
    // On a sharded collection, a sorted command for one document is a transaction across all shards, or is refused.
    const documents = await (most > 1 || isSharded
      ? this.#claimListed(most, filter, { update, claim: terms.claim }, call)
      : this.#claimFirst(filter, update, call));
    this.#hits = documents.length > 0 ? this.#hits + documents.length : 0;
    if (this.#hits === 0) this.#onMiss();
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
    return (await this.#find(filter, { limit: 1, projection: { _id: 1 } }, call)).length === 0;
  }

  async close(): Promise<void> {
    this.#call.stop(RELEASED);
    await this.#unfollow();
  }

  /** With what the find hooks add to it. */
  async #filter(call: Call): Promise<Fields> {
    const { store, criteria } = this;
    await store.remote.link.whenConnected(call);
    if (!store.hooks.onFind) return store.filterOf(criteria);
    return store.remote.read(call, (options) => effectiveFilter(store, criteria, options));
  }

  get #shape(): Fields {
    const projection = this.store.projectionOf({ ...this.criteria, keeps: [LEASE, ...this.#filtered] });
    return withoutUnset({ sort: toSort(this.criteria.sort), projection });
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

  async #claimFirst(filter: Fields, update: Fields[], call: Call): Promise<Fields[]> {
    const { remote } = this.store;
    const settings = { ...this.#shape, ...this.#collation, ...DECODING, returnDocument: 'after' } as const;
    const document = await remote.writeCommand(call, (_, options) =>
      remote.collection.findOneAndUpdate(filter, update, { ...settings, ...options }),
    );
    return document ? [document] : [];
  }

  async #claimListed(
    most: number,
    filter: Fields,
    { update, claim }: { update: Fields[]; claim: unknown },
    call: Call,
  ): Promise<Fields[]> {
    for (;;) {
      const listing = { ...this.#shape, limit: this.#picker.choiceFor(most), projection: { _id: 1 } };
      const keys = this.#picker.pick(most, await this.#find(filter, listing, call)).map(({ _id }) => _id);
      if (keys.length === 0) return [];
      const won = await this.#update(keys, filter, update, call);
      if (won < keys.length) this.#picker.lost();
      const documents = won > 0 ? await this.#find({ _id: { $in: keys }, [CLAIM]: claim }, this.#shape, call) : [];
      if (documents.length > 0) return documents;
    }
  }

  /** Gives how many have met the condition. An older router may refuse a command for one document that names no shard. */
  async #update(keys: readonly unknown[], condition: Fields, update: Fields[], call: Call): Promise<number> {
    const { remote } = this.store;
    const { needsShardKey } = await call.race(remote.shards.learn());
    const isOne = keys.length === 1 && !needsShardKey;
    const filter: Fields = { _id: isOne ? { $eq: keys[0] } : { $in: keys }, $and: [condition] };
    const { matchedCount } = await remote.writeCommand(call, (_, options) =>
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
    if (this.#call.stopped) return;
    if (this.#follower) return void this.#setTimer(++this.#misses);
    const sort = [{ field: UNTIL, direction: 1 } as const, ...BY_ID];
    const criteria = { ...matching(this.criteria.where), sort, limit: 1, needs: [LEASE] };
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

/** The update that replaces a lease, in the server's time. */
function leasing({ claim, attempt, duration }: Omit<Terms, 'attempt'> & { readonly attempt: unknown }): Fields[] {
  const lease = { format: LEASE_FORMAT, ...(claim && { claim }), attempt, until: { $add: ['$$NOW', duration] } };
  // Given as an object, it would be merged into the old lease.
  return [{ $set: { [OWN_KEY]: { $mergeObjects: [lease] } } }];
}
