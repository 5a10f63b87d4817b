import type { Live } from '../../driver/driver.js';
import type { Workers } from '../../driver/workers.js';
import { discriminatorOf } from '../connection/schema-internals.js';
import { idOf } from '../connection/sdk.js';
import type { Store } from '../model/store.js';
import { serverNow } from '../write/input.js';
import { MongoChanges } from './changes.js';
import { MongoJobs } from './jobs.js';
import { MongoState } from './state.js';

export function mongoWorkers(store: Store, live: Live): Workers {
  const { collection, schema } = store.model;
  const { value, isRoot = true } = discriminatorOf(schema) ?? {};
  return {
    source: isRoot ? collection.name : `${collection.name} of the kind ${idOf(value)}`,
    serverTime: (call) => serverNow(store, call),
    stateAt: (address) => new MongoState(store.remote, address),
    changesOf: (criteria, { position }, listener) => new MongoChanges(store, criteria, position, listener),
    jobsOf: (criteria, listener) => new MongoJobs(store, live, criteria, listener),
  };
}
