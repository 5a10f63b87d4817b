import mongoose from 'mongoose';
import { test, vi } from 'vitest';
import { Random } from '../../../bench/soak/random.js';
import { launchReplicaSet } from '../../../emulator/mongo/replica-set.js';
import { mongodbAt } from './databases.js';
import { ConsumerScene, open, QueueScene } from './scene.js';

const SEED = Number(process.env.LIVEREPO_SEED ?? 1);
const scenesOn = (...args) => [new ConsumerScene(...args), new QueueScene(...args)];

/** Faults fall wherever the processes happen to be, where the other tests choose the moment. */
export function testChaos(database, fleet) {
  test(`consume and work come through faults in a random order (seed ${SEED})`, async (context) => {
    const random = new Random(SEED, 'faults');
    const scenes = scenesOn(database, fleet, context);
    const [consumers, queue] = scenes;
    const each = (step) => Promise.all(scenes.map(step));

    /** A process that has a consumer and a worker, each behind a relay. */
    async function enlist() {
      const instance = consumers.borrow();
      const members = await each((scene) => scene.joinByRelay(instance));
      return { instance, members, relays: (action) => members.forEach(({ relay }) => relay[action]()) };
    }

    const services = [await enlist(), await enlist()];
    /** Resolves to the first of these that handles a further event, and is so the holder. */
    async function holderAmong(candidates) {
      const counts = candidates.map(({ members }) => members[0].runs.length);
      const find = () => candidates.find(({ members }, index) => members[0].runs.length > counts[index]);
      await consumers.until(() => find() !== undefined);
      return find();
    }

    const faults = {
      stop: [({ instance }) => instance.stop(), ({ instance }) => instance.resume()],
      cut: [({ relays }) => relays('down'), ({ relays }) => relays('restore')],
      stall: [({ relays }) => relays('stall'), ({ relays }) => relays('restore')],
      deafen: [({ relays }) => relays('deafen'), ({ relays }) => relays('restore')],
    };
    for (const [inflict, undo] of random.shuffle(Object.values(faults))) {
      const holder = await holderAmong(services);
      await queue.untilWritten(random.integer(0, 5));
      inflict(holder);
      await holderAmong(services.filter((service) => service !== holder));
      undo(holder);
    }
    // A process that acts late, and dies before it can say so, leaves what nobody can know of. So that must be over.
    await consumers.verdict();
    consumers.startWriting();
    await (await holderAmong(services)).instance.kill();
    await queue.untilWritten(5);
    await each((scene) => scene.verdict());
  });
}

export function testFailover(fleet) {
  test('consume and work come through a change of primary', async (context) => {
    const set = await launchReplicaSet({ members: 2 });
    context.onTestFinished(() => set.stop());
    const connection = await mongoose.createConnection(set.uri, { heartbeatFrequencyMS: 500 }).asPromise();
    context.onTestFinished(() => connection.destroy());
    const admin = connection.getClient().db('admin');
    const primary = async () => (await admin.command({ hello: 1 })).primary;
    await vi.waitFor(() => calmElections(admin), { timeout: 60_000, interval: 250 });

    const scenes = scenesOn(mongodbAt(set.uri, connection), fleet, context);
    const [consumers, queue] = scenes;
    await Promise.all([consumers.put('held', open('A')), queue.add('held')]);
    const holds = scenes.flatMap((scene) =>
      [fleet.ahead, fleet.behind].map((instance) => scene.join(instance).hold('started', ['held'])),
    );
    for (const scene of scenes) await scene.until(() => scene.runs.some(({ id }) => id === 'held'));

    const before = await primary();
    const steppedDown = admin.command({ replSetStepDown: 60, secondaryCatchUpPeriodSecs: 30 });
    for (const hold of holds) hold.open();
    await Promise.all([steppedDown, consumers.put('held', open('B'))]);
    await queue.until(async () => ![before, undefined].includes(await primary()));
    await queue.untilWritten(10);
    await Promise.all(scenes.map((scene) => scene.verdict()));
  });
}

/** The launcher's half second would make a busy machine hold elections of its own. A new set refuses this at first. */
async function calmElections(admin) {
  const { config } = await admin.command({ replSetGetConfig: 1 });
  const settings = { ...config.settings, electionTimeoutMillis: 10_000 };
  await admin.command({ replSetReconfig: { ...config, settings, version: config.version + 1 } });
}
