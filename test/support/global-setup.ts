import { startMongoEmulator } from '../../emulator/index.js';

export default async function setup(project) {
  if (process.env.LIVEREPO_TEST_BACKEND === 'firebase' || process.env.LIVEREPO_TEST_MONGO_URI) return undefined;
  const mongo = await startMongoEmulator();
  project.provide('mongoUri', mongo.uri);
  return () => mongo.stop();
}
