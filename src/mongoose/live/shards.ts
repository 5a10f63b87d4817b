// What a change stream needs besides, when a router merges it from several shards.
import { now } from '../../base/timers.js';
import { getOrCreate, ignore } from '../../base/values.js';
import type { Link } from '../connection/link.js';
import { idOf, type Timestamp } from '../connection/sdk.js';
import { ROUTER_WAIT, type Reply, type ServerEvent } from './change-cursor.js';
import type { Clock } from './clock.js';

/** One request serves all the streams of a connection. */
const askedAt = new WeakMap<Link, number>();
const ASK_EVERY = 400;

/**
 * A router gives a change only once every shard has written something later, which an idle one does every ten seconds.
 * So when the stream stays behind a time that we have heard of, the shards are asked to move on.
 * Their no-ops look like any other write from here, so on a quiet cluster this goes on for as long as the stream does.
 */
export class Stragglers {
  #awaited: { readonly time: Timestamp; readonly since: number } | undefined;
  #isAsking = false;

  constructor(
    private readonly clock: Clock,
    private readonly link: Link,
  ) {}

  /** Gives the milliseconds for which a change may have been kept waiting. */
  check(passed: Timestamp | undefined): number {
    const { latest } = this.clock;
    if (!passed || !latest) return 0;
    if (this.#awaited?.time.lessThanOrEqual(passed)) this.#awaited = undefined;
    if (latest.greaterThan(passed)) this.#awaited ??= { time: latest, since: now() };
    const delay = this.#awaited ? now() - this.#awaited.since : 0;
    const isDue = now() - (askedAt.get(this.link) ?? -Infinity) >= ASK_EVERY;
    if (delay >= ROUTER_WAIT / 2 && isDue && !this.#isAsking) void this.#ask();
    return delay;
  }

  async #ask(): Promise<void> {
    this.#isAsking = true;
    askedAt.set(this.link, now());
    // An outage shows in the stream itself.
    await this.clock.askShards().catch(ignore);
    this.#isAsking = false;
  }
}

/** One write, or the events of one transaction that have come so far. */
export interface Unit {
  readonly events: readonly ServerEvent[];
  readonly transaction: string | undefined;
  readonly seenAt: number;
  /** The time by which every shard has committed the transaction. */
  readonly endsBy?: Timestamp | undefined;
}

/** The shards are told to commit at the same moment, and get this many milliseconds to do so. */
const COMMIT_SPREAD = 200;
/** A stream that is far behind need not catch up first. */
const LONGEST_SPREAD_SECONDS = 5;

/**
 * Each shard logs its part of a transaction at a time of its own, so half a transfer can come in one reply and half in
 * the next. This holds a transaction back, with all that follows it, until the stream is past its end. Its later events
 * move up to its first, which keeps the order for each document, since those were locked in between.
 */
export function wholeTransactions(
  held: readonly Unit[],
  reply: Reply,
  latest: Timestamp | undefined,
): Pick<Reply, 'events' | 'passed'> & { readonly held: readonly Unit[] } {
  const { passed } = reply;
  const units = gather(held, reply.events).map((unit) =>
    unit.transaction && now() - unit.seenAt >= COMMIT_SPREAD ? { ...unit, endsBy: unit.endsBy ?? latest } : unit,
  );
  const isWhole = (unit: Unit): boolean =>
    !unit.transaction ||
    !passed ||
    passed.t - startOf(unit).t > LONGEST_SPREAD_SECONDS ||
    (unit.endsBy?.lessThanOrEqual(passed) ?? false);
  const open = units.findIndex((unit) => !isWhole(unit));
  const rest = open < 0 ? [] : units.splice(open);
  const events = units.flatMap((unit) => unit.events);
  // Nothing is known to have passed but the writes before the first that is held.
  const reached = rest.length === 0 ? passed : units.at(-1)?.events[0]?.clusterTime;
  return { events, passed: reached, held: rest };
}

function gather(held: readonly Unit[], events: readonly ServerEvent[]): Unit[] {
  type Growing = Unit & { readonly events: ServerEvent[] };
  const units = new Map<unknown, Growing>(
    held.map((unit) => [unit.transaction ?? unit, { ...unit, events: [...unit.events] }]),
  );
  const seenAt = now();
  for (const event of events) {
    const transaction = event.transaction?.map(idOf).join();
    getOrCreate(units, transaction ?? event, () => ({ events: [], transaction, seenAt })).events.push(event);
  }
  return [...units.values()];
}

function startOf({ events }: Unit): Timestamp {
  return (events[0] as ServerEvent).clusterTime;
}
