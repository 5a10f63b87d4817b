import { startMongoEmulator } from '../../emulator/index.js';
import { prepareCluster, SHARD_KEY } from './sharding.js';

export default async function setup(project) {
  if (process.env.LIVEREPO_TEST_BACKEND === 'firebase' || process.env.LIVEREPO_TEST_MONGO_URI) return undefined;
  const mongo = await startMongoEmulator(SHARD_KEY ? { shards: 2 } : {});
  if (SHARD_KEY) await prepareCluster(mongo.uri);
  project.provide('mongoUri', mongo.uri);
  return () => mongo.stop();
}
