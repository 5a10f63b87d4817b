import { isBson } from '../../base/plain.js';
import { queueMicrotask } from '../../base/timers.js';
import type { Fields } from '../../base/values.js';
import type { Driver } from '../../driver/driver.js';
import type { Follower, Observer } from '../../driver/live.js';
import { Window } from '../../driver/window.js';
import type { Aggregation } from '../../query/aggregation.js';
import { NEVER, type Criteria } from '../../query/criteria.js';
import type { Limits } from '../aggregates/prepare.js';
import { Tally } from '../aggregates/tally.js';
import { isEmpty } from '../relations/load.js';

/** Something that a driver keeps up to date: the window of a query, or the tally of an aggregate. */
export interface Topic<State> {
  /** The same text for topics that would hold the same state. */
  readonly key: string;
  open(observer: Observer, onPublish: (changedIds: readonly string[]) => void): { state: State; follower?: Follower };
}

export function windowOf({ model, live }: Driver, criteria: Criteria): Topic<Window> {
  return {
    key: keyOf(criteria),
    open(observer, onPublish) {
      const window = new Window(criteria, model.dialect, onPublish);
      return isEmpty(criteria) ? alwaysEmpty(window) : { state: window, follower: live.follow(window, observer) };
    },
  };
}

export function tallyOf({ aggregates, live }: Driver, aggregation: Aggregation, limits: Limits): Topic<Tally> {
  return {
    key: keyOf([aggregation, limits]),
    open(observer, onPublish) {
      const tally = new Tally(aggregation, aggregates, limits, () => onPublish([]));
      if (aggregation.criteria.where === NEVER) return alwaysEmpty(tally);
      return { state: tally, follower: live.followAll(tally, observer) };
    },
  };
}

function alwaysEmpty<State extends { publish(): void }>(state: State): { state: State } {
  queueMicrotask(() => state.publish());
  return { state };
}

/** JSON alone would make a date or an ObjectId look like its text. */
function keyOf(query: unknown): string {
  return JSON.stringify(query, function (this: Fields, name, json: unknown) {
    const value = this[name];
    if (typeof value === 'bigint') return { bigint: `${value}` };
    if (value instanceof Date) return { date: json };
    return isBson(value) ? { [value._bsontype]: JSON.stringify(json) } : json;
  });
}
