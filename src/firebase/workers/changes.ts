import { Fault } from '../../base/fault.js';
import { now } from '../../base/timers.js';
import { ignore, mapDefined } from '../../base/values.js';
import type { Follower, Ledger, Live } from '../../driver/driver.js';
import { NEWS_SIZE, type ChangeLog, type Listener, type News } from '../../driver/workers.js';
import type { Criteria } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';

/** RTDB has no log to go on from. So this holds every match, and starts with a gap. */
export class HeldMatches implements ChangeLog, Ledger {
  #shown = new Map<string, Entry>();
  /** Where changes go. After `clear` that is a new map, so that half a download is never shown. */
  #entries = this.#shown;
  /** The ids that have changed, and since when. */
  readonly #changed = new Map<string, number>();
  #hasGap = false;
  readonly #follower: Follower;

  constructor(
    live: Live,
    readonly criteria: Criteria,
    readonly maxRecords: number,
    private readonly listener: Listener,
  ) {
    this.clear();
    this.#follower = live.followAll(this, { ...listener, maxScan: undefined, reread: ignore });
  }

  get hasNews(): boolean {
    return this.#hasGap || this.#changed.size > 0;
  }

  take(): News | 'gap' | undefined {
    if (this.#hasGap) {
      this.#hasGap = false;
      return 'gap';
    }
    const [since] = this.#changed.values();
    const ids: string[] = [];
    for (const id of this.#changed.keys()) {
      this.#changed.delete(id);
      if (ids.push(id) === NEWS_SIZE) break;
    }
    return since === undefined ? undefined : { ids, since };
  }

  read(ids: readonly string[]): Promise<ReadonlyMap<string, Entry>> {
    const entries = mapDefined(ids, (id) => this.#shown.get(id));
    return Promise.resolve(new Map(entries.map((entry) => [entry.id, entry])));
  }

  scan(isAsOfGap: boolean): () => Promise<readonly Entry[]> {
    const entries = [...this.#shown.values()].reverse();
    return () => {
      const batch: Entry[] = [];
      while (batch.length === 0 && entries.length > 0) {
        const some = entries.splice(-NEWS_SIZE).reverse();
        batch.push(...(isAsOfGap ? some : mapDefined(some, ({ id }) => this.#shown.get(id))));
      }
      return Promise.resolve(batch);
    };
  }

  async catchUp(): Promise<void> {
    await this.#follower.catchUp?.();
  }

  async close(): Promise<void> {
    await this.#follower.close();
  }

  holds(id: string): boolean {
    return this.#entries.has(id);
  }

  apply(id: string, entry: Entry | undefined): void {
    if (entry) this.#entries.set(id, entry);
    else this.#entries.delete(id);
    if (this.#entries.size > this.maxRecords) throw tooMany(this.maxRecords);
    if (this.#entries === this.#shown && !this.#changed.has(id)) this.#changed.set(id, now());
  }

  clear(): void {
    this.#entries = new Map();
  }

  publish(): void {
    this.#hasGap ||= this.#entries !== this.#shown;
    this.#shown = this.#entries;
    this.listener.wake();
  }
}

function tooMany(maxRecords: number): Fault {
  const problem = `more than ${maxRecords} records match, and on RTDB a consumer holds all of its matches`;
  return new Fault('overflow', `${problem}. Narrow "where", or raise "maxRecords"`);
}
