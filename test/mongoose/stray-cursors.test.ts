import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { collect, follow, ids, next, numbered } from '../support/consumers.js';
import { withField } from '../support/relay.js';
import { closing, uniqueName, useMongo } from '../support/servers.js';

const mongo = useMongo();

async function behindRelay(records) {
  const { proxy, client } = await mongo.viaProxy({
    monitorCommands: true,
    serverSelectionTimeoutMS: 300,
    heartbeatFrequencyMS: 500,
  });
  const name = uniqueName();
  const model = client.model(name, new mongoose.Schema({ _id: String, n: Number }), name);
  const repo = closing(new MongooseRepository(model));
  await repo.createMany(records);
  const failed = [];
  client.getClient().on('commandFailed', ({ commandName }) => failed.push(commandName));
  return { proxy, client, repo, failed, cursors: () => mongo.cursorsOn(model) };
}

describe('no cursor stays on the server', () => {
  test('when the answer is lost that tells a second, equal live query whether it is up to date', async () => {
    const { proxy, repo, failed, cursors } = await behindRelay([{ id: 'a', n: 1 }]);
    await follow(repo.live()).until(['a'], ids);
    // A write elsewhere moves the cluster's time past the last reply of the change stream.
    proxy.loseAnswerTo(withField('afterClusterTime'));
    const joinAfterWrite = async () => {
      await mongo.otherClient.db.collection('elsewhere').insertOne({});
      await follow(repo.live()).until(['a'], ids);
      return failed;
    };
    await expect.poll(joinAfterWrite).toContain('aggregate');
    await repo.close();
    await expect.poll(cursors).toEqual([]);
  });

  test('when the first answer of a stream is lost', async () => {
    const { proxy, repo, failed, cursors } = await behindRelay(numbered(2500));
    proxy.loseAnswerTo(withField('find'));
    expect(await collect(repo.stream())).toHaveLength(2500);
    expect(failed).toContain('find');
    await expect.poll(cursors).toEqual([]);
  });

  test.each(['stream', 'live'])('when a %s is ended during an outage', async (method) => {
    const { proxy, client, repo, cursors } = await behindRelay(numbered(5000));
    const records = repo[method]();
    await next(records);
    await expect.poll(cursors).toHaveLength(1);
    let refusals = 0;
    client.getClient().on('serverHeartbeatFailed', () => refusals++);
    proxy.down();
    await records.return();
    await expect.poll(() => refusals).toBeGreaterThan(2);
    proxy.restore();
    await expect.poll(cursors).toEqual([]);
  });
});
