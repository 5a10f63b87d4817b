import type { mongo } from 'mongoose';
import { warnOnce } from '../../base/warnings.js';

const WARN_AT = 0.8;
const streamCounts = new WeakMap<mongo.MongoClient, number>();

/**
 * Counts a change stream against the pool of its client, which all `useDb` connections share. Each stream holds a
 * connection while it waits, so with a full pool every other call queues for seconds. Returns the way to uncount it.
 */
export function countStream(client: mongo.MongoClient): () => void {
  const add = (change: number): void => void streamCounts.set(client, (streamCounts.get(client) ?? 0) + change);
  add(1);
  const count = streamCounts.get(client) ?? 0;
  const { maxPoolSize, srvHost, hosts } = client.options;
  if (maxPoolSize > 0 && count >= Math.floor(maxPoolSize * WARN_AT)) {
    warnOnce(
      'LIVEREPO_POOL_SIZE',
      `MongoDB at ${srvHost ?? hosts.join(',')}, with a pool of ${maxPoolSize}`,
      `live queries hold ${count} of its connections, one for each collection that they follow. ` +
        'Once they hold all, other calls wait for seconds. Raise "maxPoolSize" well above the number of such collections',
    );
  }
  return () => add(-1);
}
