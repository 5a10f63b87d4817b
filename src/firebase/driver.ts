import type { Driver } from '../driver/driver.js';
import { FirebaseFollower } from './live/follower.js';
import { LedgerGoal, WindowGoal } from './live/goals.js';
import { FirebaseAggregates } from './read/aggregates.js';
import type { FirebaseReads } from './read/reads.js';
import { FirebaseWrites } from './write/writes.js';

export function firebaseDriver(reads: FirebaseReads): Driver {
  const { store } = reads;
  return {
    kind: 'firebase',
    name: store.name,
    connection: store.link,
    model: store,
    reads,
    aggregates: new FirebaseAggregates(store),
    writes: new FirebaseWrites(store),
    live: {
      isShareable: true,
      follow: (window, observer) => new FirebaseFollower(reads, new WindowGoal(window), observer),
      followAll: (ledger, observer) => new FirebaseFollower(reads, new LedgerGoal(ledger), observer),
    },
  };
}
