import { now } from '../../base/timers.js';
import { getOrCreate } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { idOf, type Timestamp } from '../connection/sdk.js';
import type { Reply, ServerEvent } from './change-cursor.js';
import type { Change } from './change.js';
import type { Clock } from './clock.js';

/** One write, or the events of one transaction that have come so far. */
interface Unit {
  readonly events: readonly ServerEvent[];
  readonly transaction: string | undefined;
  readonly seenAt: number;
  /** The time by which every shard has committed the transaction. */
  readonly endsBy?: Timestamp | undefined;
}

/** What can be given of a reply. It takes effect with `commit`, since a reply that cannot be used is asked for again. */
export interface Portion extends Pick<Reply, 'events' | 'passed'> {
  commit?(): void;
}

/** Some changes, and the time as of which to read their records. */
export interface Moment {
  readonly time: Timestamp;
  readonly changes: readonly Change[];
}

/** The shards are told to commit at the same moment, and get this many milliseconds to do so. */
const COMMIT_SPREAD = 200;
/** A stream that is far behind need not catch up first. */
const LONGEST_SPREAD_SECONDS = 5;
const MOST_REMEMBERED = 10_000;
/** Each costs a read. With more, a stream that has fallen behind would not catch up. */
const MOST_MOMENTS = 64;

/**
 * Keeps the transactions of one change stream whole. A large one fills several replies, and each shard logs its part at a
 * time of its own. So a transaction is held back, with all that follows it, until the stream is past its end. Its later
 * events move up to its first, which keeps the order for each document, since those were locked in between.
 */
export class Transactions {
  #held: readonly Unit[] = [];
  /** The latest that a router has brought, to notice a part that comes after all. */
  readonly #given = new Set<string>();
  #maySpanShards = false;

  constructor(
    private readonly clock: Clock,
    private readonly subject: string,
  ) {}

  get isHolding(): boolean {
    return this.#held.length > 0;
  }

  /** For a stream that starts again with a gap. */
  forget(): void {
    this.#held = [];
  }

  portionOf(reply: Reply): Portion {
    const { isSharded, latest } = this.clock;
    if (!isSharded && !reply.mayGoOn && !this.isHolding) return reply;
    const units = gather(this.#held, reply.events).map((unit) =>
      unit.transaction && now() - unit.seenAt >= COMMIT_SPREAD ? { ...unit, endsBy: unit.endsBy ?? latest } : unit,
    );
    this.#maySpanShards ||= isSharded && units.some(({ transaction }) => transaction);
    const unfinished = reply.mayGoOn ? nameOf(reply.events.at(-1)) : undefined;
    const isOpen = (unit: Unit): boolean =>
      unit.transaction !== undefined && (unit.transaction === unfinished || (isSharded && awaitsShards(unit, reply)));
    const open = units.findIndex(isOpen);
    const held = open < 0 ? [] : units.splice(open);
    return {
      events: units.flatMap(({ events }) => events),
      // Nothing is known to have passed but the writes before the first that is held.
      passed: held.length === 0 ? reply.passed : units.at(-1)?.events[0]?.clusterTime,
      commit: () => {
        this.#held = held;
        if (isSharded) for (const { transaction } of units) if (transaction) this.#remember(transaction);
      },
    };
  }

  /**
   * When to read the records of some changes, so that what is found fits the changes up to `latest`. A snapshot shows a
   * transaction across shards a little before any of them logs it. So where there are such, each record is read as of its
   * own change.
   */
  momentsOf(changes: readonly Change[], latest: Timestamp): Moment[] {
    const together = [{ time: latest, changes }];
    if (!this.#maySpanShards) return together;
    const moments = new Map<string, { time: Timestamp; changes: Change[] }>();
    for (const change of changes) {
      const { time } = change;
      getOrCreate(moments, `${time.t}.${time.i}`, () => ({ time, changes: [] })).changes.push(change);
    }
    return moments.size > MOST_MOMENTS ? together : [...moments.values()];
  }

  #remember(transaction: string): void {
    if (this.#given.has(transaction)) {
      warnOnce(
        'LIVEREPO_PARTIAL_TRANSACTION',
        this.subject,
        `a shard committed a transaction more than ${COMMIT_SPREAD} ms after another, so live results have shown a part of ` +
          'it for that long. They are whole again. Keep records that must change together under one shard key',
      );
    }
    const [oldest] = this.#given.add(transaction);
    if (this.#given.size > MOST_REMEMBERED) this.#given.delete(oldest as string);
  }
}

function awaitsShards({ events, endsBy }: Unit, { passed }: Reply): boolean {
  if (!passed || endsBy?.lessThanOrEqual(passed)) return false;
  return passed.t - (events[0] as ServerEvent).clusterTime.t <= LONGEST_SPREAD_SECONDS;
}

function gather(held: readonly Unit[], events: readonly ServerEvent[]): Unit[] {
  type Growing = Unit & { readonly events: ServerEvent[] };
  const units = new Map<unknown, Growing>(
    held.map((unit) => [unit.transaction ?? unit, { ...unit, events: [...unit.events] }]),
  );
  const seenAt = now();
  for (const event of events) {
    const transaction = nameOf(event);
    getOrCreate(units, transaction ?? event, () => ({ events: [], transaction, seenAt })).events.push(event);
  }
  return [...units.values()];
}

function nameOf(event: ServerEvent | undefined): string | undefined {
  return event?.transaction?.map(idOf).join();
}
