import { createRequire } from 'node:module';
import mongoose from 'mongoose';
import { expect, it } from 'vitest';
import { liverepo, openProject, readJson } from './harness.js';

const require = createRequire(import.meta.url);

it('starts a cluster with --shards, beside imported data, and ends its routers with the command', async () => {
  const app = `
      const { MongoClient } = require(${JSON.stringify(require.resolve('mongoose'))}).mongo;
      const client = new MongoClient(process.env.MONGODB_URI);
      client.db('admin').command({ listShards: 1 }).then(({ shards }) => console.log(shards.length)).then(() => client.close());`;
  const folder = await openProject({ 'in.json': { n: 1 } });
  const data = ['--import', 'in.json', '--export-on-exit', 'out.json'];
  const cli = liverepo(folder, 'emulators', '--shards', '2', ...data, '--', process.execPath, '--eval', app);
  const uri = await cli.variable('MONGODB_URI');
  expect(await cli.finished).toMatchObject({ code: 0, stdout: '2\n' });
  expect(await readJson(folder, 'out.json')).toEqual({ n: 1 });
  const late = new mongoose.mongo.MongoClient(uri, { serverSelectionTimeoutMS: 500 });
  await expect(late.connect()).rejects.toThrow('ECONNREFUSED');
});
