import type { Live } from '../../driver/driver.js';
import type { Workers } from '../../driver/workers.js';
import type { Store } from '../model/store.js';
import { HeldMatches } from './changes.js';
import { FirebaseJobs } from './jobs.js';
import { ServerClock } from './server-clock.js';
import { FirebaseState } from './state.js';

export function firebaseWorkers(store: Store, live: Live, source: string): Workers {
  return {
    source,
    async serverTime(call) {
      await store.link.whenConnected(call);
      return ServerClock.of(store.link).now();
    },
    stateAt: (address) => new FirebaseState(store, source, address),
    changesOf: (criteria, { maxRecords }, listener) => new HeldMatches(live, criteria, maxRecords, listener),
    jobsOf: (criteria, listener) => new FirebaseJobs(store, live, criteria, listener),
  };
}
