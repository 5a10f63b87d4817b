import type { Driver } from '../driver/driver.js';
import { MongoLive } from './live/live.js';
import { MongoReads } from './read/reads.js';
import { MongoAggregates } from './read/aggregates.js';
import type { Writer } from './write/route.js';
import { MongoWrites } from './write/writes.js';

export function mongooseDriver(writer: Writer): Driver {
  const { store } = writer;
  return {
    kind: 'mongodb',
    name: store.model.modelName,
    connection: store.remote.link,
    model: store,
    reads: new MongoReads(store),
    aggregates: new MongoAggregates(store),
    writes: new MongoWrites(writer),
    live: new MongoLive(store),
  };
}
