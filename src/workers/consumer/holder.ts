import { Bell } from '../../async/bell.js';
import { Call } from '../../async/call.js';
import { now } from '../../base/timers.js';
import { chunks, ignore, mapAll } from '../../base/values.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import { NEWS_SIZE, type ChangeLog, type News, type Tables } from '../../driver/workers.js';
import { ID_ONLY } from '../../driver/writes.js';
import type { Entry } from '../../query/dialect.js';
import type { ConsumerSettings } from '../options.js';
import { STOPPED, type Shift } from '../shift.js';
import type { EventHandler } from './events.js';
import { parseRow } from './forms.js';
import { Runs } from './runs.js';
import { sightOf } from './sight.js';
import type { Term } from './term.js';

/** With so many records taken up, it reads no more until some have finished. */
const MOST_ACTIVE = 8000;
const CUT_SHORT =
  'its first start with initial: false was cut short, so it leaves out the records that exist now. ' +
  'Handle those that have been made since that start by other means';
const NO_ROWS: ReadonlyMap<string, string> = new Map();

/** Finds the records that differ from their rows, for one term: from the log, or after a gap by comparing all. */
export class Holder {
  /** Stops when it is to take up no more. */
  readonly #reading = new Call();
  #isWaitingForNews = false;
  #isLive = false;
  readonly #bell = new Bell();
  readonly #runs: Runs;
  readonly #log: ChangeLog;

  constructor(
    private readonly tree: QueryTree,
    private readonly shift: Shift<ConsumerSettings>,
    private readonly term: Term,
    private readonly tables: Tables,
    handler: EventHandler,
  ) {
    const { ring } = this.#bell;
    const from = { position: term.progress.position, maxRecords: shift.settings.maxRecords };
    const connected = (isConnected: boolean): void => shift.connected(this, isConnected || this.#reading.stopped);
    this.#runs = new Runs({ shift, term, tables, handler, taking: this.#reading, onProgress: ring });
    this.#log = tree.collection.driver.workers.changesOf(tree.criteria, from, {
      wake: ring,
      connected,
      fail: shift.fail,
    });
  }

  /** Resolves when the lease has been lost, or given up. */
  async hold(): Promise<void> {
    const { shift, term } = this;
    const stop = (): void => this.#reading.stop(STOPPED);
    const cancel = shift.onStop(stop);
    term.onSuperseded = stop;
    term.onRenewal = () => {
      term.progress.isIdle = (this.#isLive && this.#isIdle) || undefined;
      this.#runs.collect().catch(this.#runs.fail);
    };
    term.lease.call.wait(ignore).catch(stop);
    shift.enter('catching-up');
    await Promise.all([this.#follow(), this.#watchProgress()].map((loop) => loop.catch(this.#runs.fail)));
    cancel();
    const closing = this.#log.close();
    try {
      await term.lease.call.race(this.#runs.ended());
      await shift.lastly(
        term.lease.call,
        this.#runs.flush().then(() => term.release()),
      );
    } catch (error) {
      this.#runs.fail(error);
    } finally {
      term.lease.end();
      shift.connected(this, true);
      await closing;
    }
  }

  get #isIdle(): boolean {
    return this.#hasReadAll && this.#runs.hasOnlyRetries;
  }

  get #hasReadAll(): boolean {
    return this.#isWaitingForNews && !this.#log.hasNews;
  }

  async #watchProgress(): Promise<void> {
    const { shift } = this;
    const until = (isMet: () => boolean): Promise<void> => this.#bell.until(this.#reading, isMet);
    const catchUp = (): Promise<void> => this.#reading.race(this.#log.catchUp());
    let ends = this.#runs.ends;
    await catchUp();
    await until(() => this.#hasReadAll);
    await until(this.#runs.noteBacklog());
    this.#isLive = true;
    shift.enter('live');
    if (!shift.settings.endsWhenIdle) return;
    // A handler may have written to the records, so it is idle only if none has ended since it last caught up.
    for (await until(() => this.#isIdle); ends !== this.#runs.ends; await until(() => this.#isIdle)) {
      ends = this.#runs.ends;
      await Promise.all([catchUp(), this.#runs.collect()]);
    }
    shift.stop();
  }

  async #follow(): Promise<void> {
    // On RTDB nothing can be read before the first news.
    await Promise.all([this.#runs.collect(), this.#bell.until(this.#reading, () => this.#log.hasNews)]);
    for (;;) {
      await this.#makeRoom();
      const news = this.#log.take();
      if (news === 'gap') await this.#compareAll();
      else if (news) await this.#takeUp(news);
      else await this.#awaitNews();
    }
  }

  async #awaitNews(): Promise<void> {
    this.#isWaitingForNews = true;
    this.#bell.ring();
    await this.#bell.until(this.#reading, () => this.#log.hasNews || this.#runs.hasDue);
    this.#isWaitingForNews = false;
  }

  /** Before each batch of new records, one of those that are due again has its turn. */
  async #makeRoom(): Promise<void> {
    const hasRoom = (): boolean => this.#runs.active < MOST_ACTIVE;
    await this.#bell.until(this.#reading, hasRoom);
    const due = this.#runs.takeDue(NEWS_SIZE);
    if (due.length > 0) await this.#examine(due, now());
  }

  async #takeUp({ ids, since, position }: News): Promise<void> {
    await this.#examine(this.#runs.withoutOpen(ids), since);
    const advance = (): void => void (this.term.progress.position = position);
    if (position !== undefined) this.#runs.commit().then(advance, this.#runs.fail);
  }

  async #examine(ids: readonly string[], since: number): Promise<void> {
    if (ids.length === 0) return;
    const [entries, rows] = await Promise.all([this.#read((call) => this.#log.read(ids, call)), this.#rowsOf(ids)]);
    await this.#compare(ids, (id) => entries.get(id), rows, since);
  }

  async #compare(
    ids: readonly string[],
    entryOf: (id: string, index: number) => Entry | undefined,
    rows: ReadonlyMap<string, string>,
    since: number,
    isSeeding = false,
  ): Promise<void> {
    const { tree, shift } = this;
    const sights = await mapAll(ids, (id, index) => {
      const entry = entryOf(id, index);
      return entry && sightOf(tree, entry, shift.settings.previous);
    });
    this.#reading.check();
    const findings = ids.map((id, index) => {
      const row = rows.get(id);
      return { id, sight: sights[index], row: row === undefined ? undefined : parseRow(row) };
    });
    this.#runs.admit(findings, since, isSeeding);
  }

  /** Holds one batch of records at a time, and then one of rows. */
  async #compareAll(): Promise<void> {
    const { term, tables } = this;
    const [since, isSeeding] = [now(), term.progress.isSeeding === true];
    const isFresh = this.#runs.isUnused && (await this.#read((call) => tables.idsAfter(undefined, call))).length === 0;
    if (isSeeding && term.number > 1) this.shift.warn('LIVEREPO_HISTORY_LOST', CUT_SHORT);
    this.shift.trace('reread');
    const scan = this.#log.scan(isSeeding);
    for (let next = this.#read(scan), batch = await next; batch.length > 0; batch = await next) {
      (next = this.#read(scan)).catch(ignore);
      await this.#makeRoom();
      const entries = this.#runs.withoutOpen(batch, ({ id }) => id);
      const ids = entries.map(({ id }) => id);
      const rows = isFresh && !this.#runs.hasFoundMarks ? NO_ROWS : await this.#rowsOf(ids);
      await this.#compare(ids, (_, index) => entries[index], rows, since, isSeeding);
    }
    if (!isFresh) await this.#findRemoved(since);
    if (!isSeeding) return;
    await this.#runs.commit();
    term.progress.isSeeding = undefined;
    await term.save();
  }

  async #findRemoved(since: number): Promise<void> {
    const idsAfter = (last?: string): Promise<string[]> => this.#read((call) => this.tables.idsAfter(last, call));
    for (let known = await idsAfter(); known.length > 0; known = await idsAfter(known.at(-1))) {
      for (const ids of chunks(known, NEWS_SIZE)) {
        await this.#makeRoom();
        const found = await this.#read((call) => this.#log.read(ids, call, ID_ONLY));
        await this.#examine(this.#runs.withoutOpen(ids.filter((id) => !found.has(id))), since);
      }
    }
  }

  #rowsOf(ids: readonly string[]): Promise<ReadonlyMap<string, string>> {
    return this.#read((call) => this.tables.rows(ids, call));
  }

  #read<T>(request: (call: Call) => Promise<T>): Promise<T> {
    return this.shift.patiently(this.#reading, request);
  }
}
