import { startMongoEmulator } from '../../emulator/index.js';
import { ClusterTraffic } from './cluster-traffic.js';
import { prepareCluster, SHARD_KEY } from './sharding.js';

export default async function setup(project) {
  if (process.env.LIVEREPO_TEST_BACKEND === 'firebase' || process.env.LIVEREPO_TEST_MONGO_URI) return undefined;
  const mongo = await startMongoEmulator(SHARD_KEY ? { shards: 2 } : {});
  project.provide('mongoUri', mongo.uri);
  if (!SHARD_KEY) return () => mongo.stop();

  await prepareCluster(mongo.uri);
  const traffic = new ClusterTraffic(mongo.uri);
  traffic.resume();
  return () => traffic.close().finally(() => mongo.stop());
}
