import type { Driver } from '../driver/driver.js';
import { FirebaseLive } from './live/live.js';
import type { FirebaseReads } from './read/reads.js';
import { FirebaseAggregates } from './read/aggregates.js';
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
    live: new FirebaseLive(reads),
  };
}
