import { setTimeout as delay } from 'node:timers/promises';
import { mongo } from 'mongoose';
import { launchCluster } from '../../emulator/mongo/cluster.js';
import { ClusterTraffic } from '../../test/support/cluster-traffic.js';
import { describeError } from './findings.js';
import { log } from './log.js';
import { LONGEST_SILENCE_MS } from './network-faults.js';
import type { Random } from './random.js';
import { idOf, TASK_SLOTS } from './records.js';
import type { Faults } from './saboteur.js';

export interface SoakCluster {
  readonly uri: string;
  /** Dealt among the other faults on MongoDB. */
  readonly faults: Faults;
  /** These go on beside them. */
  readonly migrations: Faults;
}

interface Chunk {
  readonly namespace: string;
  /** An id that lies in it. */
  readonly _id: mongo.ObjectId;
  shard: string;
}

/** MongoDB's own, which the emulator shortens. */
const DEFAULT_NOOP_SECONDS = 10;
/** The first slot of each chunk. Each of the two hot owners, which come first, is in a chunk of its own. */
const CHUNK_STARTS = {
  'test.tasks': [0, 50, 100, 150, 200, 250],
  'test.owners': [TASK_SLOTS, TASK_SLOTS + 1, TASK_SLOTS + 10],
};

/**
 * Three shards. The soak's collections are sharded by ranges of `_id`, which move between the first two. The third holds
 * none of them, and is idle as soon as the background traffic stops. The servers end with this process.
 */
export async function startSoakCluster(): Promise<SoakCluster> {
  const cluster = await launchCluster({ shards: 3, noopSeconds: DEFAULT_NOOP_SECONDS });
  const admin = new mongo.MongoClient(cluster.uri).db('admin');
  await deleteMovedRangesSoon(admin);
  const chunks = await shardCollections(admin);
  const traffic = new ClusterTraffic(cluster.uri);
  traffic.resume();

  async function idle(): Promise<void> {
    await traffic.pause();
    await delay(LONGEST_SILENCE_MS);
    traffic.resume();
  }

  async function moveSome(random: Random): Promise<void | 'failed'> {
    try {
      await move(admin, random.pick(chunks));
    } catch (error) {
      // Its router may have restarted, or a transaction that was cut off may hold a lock.
      log(`the chunk may not have moved: ${describeError(error)}`);
      return 'failed';
    }
  }

  return {
    uri: cluster.uri,
    faults: { 'a router restarts': (random) => cluster.restartRouter(random.integer(0, 1)), 'a shard idles': idle },
    migrations: { 'a chunk moves': moveSome },
  };
}

/** A chunk cannot return to a shard that still has its old copy, which by default is kept for many minutes. */
async function deleteMovedRangesSoon(admin: mongo.Db): Promise<void> {
  const { shards } = (await admin.command({ listShards: 1 })) as { shards: { host: string }[] };
  for (const { host } of shards) {
    await using shard = new mongo.MongoClient(`mongodb://${host.slice(host.indexOf('/') + 1)}`);
    await shard.db('admin').command({ setParameter: 1, orphanCleanupDelaySecs: 2 });
  }
}

async function shardCollections(admin: mongo.Db): Promise<Chunk[]> {
  // It would merge neighbouring chunks.
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: 'test', primaryShard: 'shard0' });
  const chunks: Chunk[] = [];
  for (const [namespace, starts] of Object.entries(CHUNK_STARTS)) {
    await admin.command({ shardCollection: namespace, key: { _id: 1 } });
    const own = starts.map((slot) => ({ namespace, _id: new mongo.ObjectId(idOf(slot, 0)), shard: 'shard0' }));
    for (const { _id } of own.slice(1)) await admin.command({ split: namespace, middle: { _id } });
    chunks.push(...own);
  }
  for (const chunk of chunks.filter((_, index) => index % 2)) await move(admin, chunk);
  return chunks;
}

async function move(admin: mongo.Db, chunk: Chunk): Promise<void> {
  const to = chunk.shard === 'shard0' ? 'shard1' : 'shard0';
  await admin.command({ moveChunk: chunk.namespace, find: { _id: chunk._id }, to });
  chunk.shard = to;
}
