import type { Ledger } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import type { Criteria, Position } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { allowanceOf, type Plan, type Source } from '../read/planner.js';
import { frontierOf } from '../read/run.js';
import type { SourceListener } from './source-listener.js';

/** What a follower fills, and how much of each source it has to listen to for that. */
export interface Goal {
  readonly criteria: Criteria;
  reset(entries: readonly Entry[]): void;
  apply(changes: ReadonlyMap<string, Entry | undefined>): void;
  publish(): void;
  firstLimit(source: Source, plan: Plan, maxScan: number): number;
  /** Whether a record that is needed may lie beyond a full listener, which holds so many `matches`. */
  needsMore(listener: SourceListener, matches: number): boolean;
  /** By how much each of so many `listeners` may grow, given the matches so far and what is left of `maxScan`. */
  room(listeners: number, matches: number, budget: number): number;
}

export const GROWTH = 4;
const FIRST_FILTERED_LIMIT = 100;

/** A query that the server can answer whole listens to just its window, and any other to the start of its ranges. */
export class WindowGoal implements Goal {
  readonly criteria: Criteria;

  constructor(private readonly window: Window) {
    this.criteria = window.criteria;
  }

  reset(entries: readonly Entry[]): void {
    this.window.reset(entries, true);
  }

  apply(changes: ReadonlyMap<string, Entry | undefined>): void {
    for (const [id, entry] of changes) this.window.apply(id, entry);
  }

  publish(): void {
    this.window.publish();
  }

  firstLimit({ depth }: Source, plan: Plan, maxScan: number): number {
    const { offset, limit, sort } = this.criteria;
    const isExact = plan.remainder.length === 0;
    const affordable = allowanceOf(plan, maxScan) + (limit === Infinity ? 0 : limit) + 1;
    if (isExact && (limit === Infinity || depth === sort.length) && offset <= maxScan) return offset + limit;
    return depth === 0 ? affordable : Math.min(Math.max(GROWTH * (offset + limit), FIRST_FILTERED_LIMIT), affordable);
  }

  needsMore({ source: { depth }, held }: SourceListener, matches: number): boolean {
    const { criteria, order } = this.window;
    const hasEnough = matches >= criteria.offset + criteria.limit;
    if (hasEnough && depth === criteria.sort.length) return false;
    let frontier: Position | undefined;
    for (const entry of depth > 0 ? held.values() : []) {
      const position = entry && frontierOf(entry, order, criteria);
      if (position && (!frontier || order.compare(position, frontier, depth) > 0)) frontier = position;
    }
    return !frontier || !this.window.endsBy(frontier, depth);
  }

  room(_listeners: number, _matches: number, budget: number): number {
    return budget + this.criteria.limit + 1;
  }
}

/** A ledger needs every match. Its listeners have limits only so that too many fail the query before they are downloaded. */
export class LedgerGoal implements Goal {
  readonly criteria: Criteria;

  constructor(private readonly ledger: Ledger) {
    this.criteria = ledger.criteria;
  }

  reset(entries: readonly Entry[]): void {
    this.ledger.clear();
    for (const entry of entries) this.ledger.apply(entry.id, entry);
  }

  /** Removals come first, or a full ledger would refuse a record that only takes another's place. */
  apply(changes: ReadonlyMap<string, Entry | undefined>): void {
    for (const [id, entry] of changes) if (!entry) this.ledger.apply(id, undefined);
    for (const [id, entry] of changes) if (entry) this.ledger.apply(id, entry);
  }

  publish(): void {
    this.ledger.publish();
  }

  firstLimit(_source: Source, plan: Plan, maxScan: number): number {
    const allowance = plan.remainder.length === 0 ? Infinity : allowanceOf(plan, maxScan);
    return Math.ceil((Math.min(this.ledger.maxRecords, allowance) + 1) / plan.sources.length);
  }

  needsMore(): boolean {
    return true;
  }

  room(listeners: number, matches: number, budget: number): number {
    // Growing one record at a time would download the range again for each.
    const forOthers = Math.min(budget, Math.max(this.ledger.maxRecords, FIRST_FILTERED_LIMIT));
    return Math.ceil((Math.max(this.ledger.maxRecords - matches, 0) + forOthers + 1) / listeners);
  }
}
