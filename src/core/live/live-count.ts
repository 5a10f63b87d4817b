import { counting } from '../../query/aggregation.js';
import type { Criteria } from '../../query/criteria.js';
import type { Tally } from '../aggregates/tally.js';
import type { Collection } from '../collection.js';
import { countIn } from './aggregates.js';
import type { LiveQuery, Subscription } from './live-query.js';
import { tallyOf } from './topics.js';

/** A `countOf` relation of one parent in a live result. */
export class LiveCount {
  isReady = false;
  readonly #subscription: Subscription<Tally>;

  constructor(collection: Collection, criteria: Criteria, liveQuery: LiveQuery, onChange: () => void) {
    const topic = tallyOf(collection.driver, counting(criteria), liveQuery.limits);
    this.#subscription = liveQuery.subscribe(collection, topic, () => {
      this.isReady = true;
      onChange();
    });
  }

  get value(): number {
    return countIn(this.#subscription.state.rows());
  }

  close(): void {
    void this.#subscription.close();
  }
}
