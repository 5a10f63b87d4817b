import { Bell } from '../../async/bell.js';
import type { Call } from '../../async/call.js';
import { Queue } from '../../async/queue.js';
import { Slots } from '../../async/slots.js';
import { now } from '../../base/timers.js';
import { chunks, ignore, isPlainObject } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { OWN_KEY } from '../../driver/leases.js';
import { NEWS_SIZE, type ChangeLog, type Listener, type News } from '../../driver/workers.js';
import { testsOf, type Criteria, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { ResumeToken } from '../connection/client-internals.js';
import type { ReadOptions } from '../connection/remote.js';
import type { Timestamp } from '../connection/sdk.js';
import { CatchUp } from '../live/catch-up.js';
import { ChangeStream } from '../live/change-stream.js';
import { topOf, type Change } from '../live/change.js';
import { Clock } from '../live/clock.js';
import { CommittedReads } from '../live/committed-reads.js';
import { hasComputedDefaults } from '../model/defaults.js';
import type { Store } from '../model/store.js';
import { find, findByIdentities } from '../read/find.js';
import { following } from '../read/nearest-first.js';

/** With more ids than this waiting, the rest stays in the oplog. */
const MOST_WAITING = 20_000;
const PAGE = { first: 100, most: 4000, bytes: 2 ** 21 };

/** A change stream of its own, from a saved resume token. It tells only ids, and records are read as they are now. */
export class MongoChanges implements ChangeLog {
  passed: Timestamp | undefined;
  #news = new Queue<News>();
  #waiting = 0;
  /** The position after the last reply, until it has been taken. */
  #latest: string | undefined;
  #hasGap = false;
  #gapAt: Timestamp | undefined;
  #hadPosition: boolean;
  #hasAskedTime = false;
  /** The few documents whose `_id` is an object, which their id does not lead back to. */
  readonly #compound = new Map<string, Identity>();
  readonly #bell = new Bell();
  readonly #clock: Clock;
  readonly #stream: ChangeStream;
  readonly #catchUp: CatchUp;
  readonly #reads: CommittedReads;

  constructor(
    private readonly store: Store,
    private readonly criteria: Criteria,
    position: string | undefined,
    private readonly listener: Listener,
  ) {
    const isFull = (): boolean => this.#waiting > MOST_WAITING;
    this.#hadPosition = position !== undefined;
    this.#clock = new Clock(store.remote.link);
    this.#stream = new ChangeStream(store, this.#clock, {
      starting: ignore,
      started: (time) => this.#onGap(time),
      complete: ignore,
      answered: (changes, passed) => this.#onReply(changes, passed),
      connected: (isConnected, isAnswering = false) => listener.connected(isConnected || isAnswering || isFull()),
      failed: (error) => listener.fail(error),
      pace: { isFull, whenEmptier: (call) => this.#bell.until(call, () => !isFull()) },
    });
    if (position !== undefined) this.#stream.origin = { resumeAfter: { _data: position } };
    this.#catchUp = new CatchUp(store, this.#clock, this.#stream, this);
    this.#reads = new CommittedReads(
      store,
      { clock: this.#clock, log: {}, readSlots: new Slots(1) },
      this.#stream.call,
    );
  }

  get hasNews(): boolean {
    return this.#hasGap || this.#news.size > 0 || this.#latest !== undefined;
  }

  take(): News | 'gap' | undefined {
    if (this.#hasGap) {
      this.#hasGap = false;
      return 'gap';
    }
    if (!this.hasNews) return undefined;
    const taken: News[] = [];
    for (const end = this.#waiting - NEWS_SIZE; this.#news.size > 0 && this.#waiting > end;) {
      taken.push(this.#news.shift() as News);
      this.#waiting -= taken.at(-1)?.ids.length ?? 0;
    }
    let position = taken.findLast((news) => news.position)?.position;
    if (this.#news.size === 0) [position, this.#latest] = [this.#latest, undefined];
    this.#bell.ring();
    return { ids: [...new Set(taken.flatMap(({ ids }) => ids))], since: taken[0]?.since ?? now(), position };
  }

  read(ids: readonly string[], call: Call, view: View = this.criteria): Promise<ReadonlyMap<string, Entry>> {
    const { store, criteria } = this;
    const identities = ids.map((id) => this.#compound.get(id) ?? store.identify(id) ?? store.identifyForeign(id));
    return this.#read(call, (options) => findByIdentities(store, identities, options, view, criteria.where));
  }

  /** By keyset, since a cursor would not outlast a slow handler. */
  scan(isAsOfGap: boolean): (call: Call) => Promise<readonly Entry[]> {
    const { store } = this;
    const asOf = isAsOfGap ? this.#gapAt : undefined;
    let rest: Criteria | undefined = { ...this.criteria, limit: PAGE.first };
    const next = async (call: Call): Promise<readonly Entry[]> => {
      const page = rest;
      if (!page) return [];
      const entries = await this.#read(call, (options) => find(store, page, options), asOf);
      const { dialect } = store;
      call.check();
      this.#noteCompound(entries);
      rest = undefined;
      if (entries.length < page.limit) return entries;
      // Under a schema's collation 'a' and 'A' tie, and the next page would start after both. So it gets the last ids.
      const { key: last } = entries.at(-1) as Entry;
      const given = dialect.isCollated ? entries.filter(({ key }) => dialect.compareKeys(key, last) !== 0) : entries;
      if (given.length === 0) {
        rest = { ...page, limit: 2 * page.limit };
        return next(call);
      }
      rest = { ...following(page, given, dialect), limit: this.#pageSizeAfter(given) };
      return given;
    };
    return next;
  }

  catchUp(): Promise<void> {
    return this.#catchUp.request();
  }

  skipTo(time: Timestamp): void {
    if (!this.passed?.greaterThan(time)) this.passed = time;
  }

  close(): Promise<void> {
    return this.#stream.close();
  }

  /** The last holder may have read a newer state than this stream has reached, so the first read asks for the time. */
  async #read<T>(call: Call, work: (options: ReadOptions) => Promise<T>, asOf?: Timestamp): Promise<T> {
    await this.store.remote.link.whenConnected(call);
    if (!this.#hasAskedTime) this.#clock.advance(await call.race(this.#clock.now()));
    this.#hasAskedTime = true;
    return (await this.#reads.readNow(work, call, asOf)).result;
  }

  #noteCompound(identities: readonly Identity[]): void {
    for (const { id, key } of identities) if (isPlainObject(key)) this.#compound.set(id, { id, key });
  }

  #pageSizeAfter(entries: readonly Entry[]): number {
    const { BSON } = this.store.model.base.mongo;
    const samples = [entries[0], entries[entries.length >> 1], entries.at(-1)] as Entry[];
    const largest = Math.max(...samples.map(({ data }) => BSON.calculateObjectSize(data)));
    return Math.min(Math.ceil(PAGE.bytes / largest), PAGE.most);
  }

  #onGap(time: Timestamp): void {
    if (this.#hadPosition) warnOfGap(this.store);
    this.#clock.advance(time);
    [this.#news, this.#waiting, this.#latest] = [new Queue(), 0, undefined];
    [this.#hasGap, this.#gapAt, this.#hadPosition] = [true, time, true];
  }

  #onReply(changes: readonly Change[], passed: Timestamp | undefined): void {
    const { resumeAfter } = this.#stream.origin as { resumeAfter?: ResumeToken };
    const ids = changes.filter(this.#relevance()).map(({ id }) => id);
    for (const { time } of changes) this.#clock.advance(time);
    this.#noteCompound(changes);
    // The cluster's time is in whole seconds.
    const behind = changes[0] && this.#clock.latest ? Math.max(this.#clock.latest.t - changes[0].since.t - 1, 0) : 0;
    const parts = chunks(ids, NEWS_SIZE);
    for (const part of parts) {
      const position = part === parts.at(-1) ? resumeAfter?._data : undefined;
      this.#news.push({ ids: part, since: now() - behind * 1000, position });
    }
    this.#waiting += ids.length;
    this.#latest = resumeAfter?._data;
    if (passed) this.skipTo(passed);
    this.#catchUp.answered();
    this.listener.wake();
  }

  /** An edit to fields that nobody looks at needs no read. A hook or a default may look at any but the lease of a job. */
  #relevance(): (change: Change) => boolean {
    const { store } = this;
    const { needs, where } = this.criteria;
    const isSeenWhole = store.hooks.onFind || store.hooks.onInit || hasComputedDefaults(store.model.schema);
    const fields = needs && [
      ...needs.map((field) => store.storedField(field)),
      ...testsOf(where).map(({ field }) => field),
    ];
    const seen = isSeenWhole ? undefined : fields?.map(topOf);
    return (change) =>
      change.kind !== 'edited' || [...change.fields.keys()].some((name) => seen?.includes(name) ?? name !== OWN_KEY);
  }
}

function warnOfGap({ subject }: Store): void {
  const problem =
    'the oplog no longer reaches back to where a consumer was, or its collection has been dropped or renamed';
  const outcome = 'So it compares every record, and takes those that it has handled and that are missing for removed';
  warnOnce('LIVEREPO_HISTORY_LOST', subject, `${problem}. ${outcome}. If the oplog is the cause, make it larger`);
}
