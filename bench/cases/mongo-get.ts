import DataLoader from 'dataloader';
import { MongooseRepository } from 'liverepo/mongoose';
import { Types, type Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { bareFind, flightModel, seedMongo, type FlightDocument } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { timed } from '../harness/trial.js';
import { inSeries, spaced } from '../support/lists.js';

export async function mongoGet(bench: Bench): Promise<void> {
  const model = flightModel(await bench.connectMongo());
  const ids = spaced(await seedMongo(model, await readFlights()), 500);
  const flights = new MongooseRepository(model);
  const findEach = timed(() => inSeries(ids, (id) => model.findById(id).lean()), inOrder);
  await bench.compare({
    work: 'Mongo `get`, 500 one after another',
    liverepo: timed(() => inSeries(ids, (id) => flights.get(id)), inOrder),
    baselines: [{ name: '`findById().lean()`', target: 0.95, run: findEach }],
    warmUp: 5,
    rounds: 15,
  });
}

export async function mongoConcurrentGet(bench: Bench): Promise<void> {
  const model = flightModel(await bench.connectMongo());
  const ids = spaced(await seedMongo(model, await readFlights()), 1000);
  const flights = new MongooseRepository(model);
  const work = 'Mongo `get`, 1,000 at once';
  const liverepo = timed(() => Promise.all(ids.map((id) => flights.get(id))), inOrder);
  const findEach = timed(() => Promise.all(ids.map((id) => model.findById(id).lean())), inOrder);
  const load = timed(() => loadAll(model, ids), inOrder);

  // Apart, since the garbage of the slow baseline would swamp the difference between the two quick sides.
  await bench.compare({
    work,
    liverepo,
    baselines: [{ name: 'DataLoader over `$in`', target: 0.9, run: load }],
    warmUp: 20,
    rounds: 51,
  });
  await bench.compare({
    work,
    liverepo,
    baselines: [
      { name: 'the floor: one `find` command', run: timed(() => findAll(model, ids), inOrder) },
      { name: '`findById().lean()` each', target: 15, run: findEach },
    ],
    warmUp: 3,
    rounds: 11,
  });
}

async function findAll(model: Model<Flight>, ids: readonly string[]): Promise<(FlightDocument | undefined)[]> {
  const found = await bareFind(model, { filter: { _id: { $in: ids.map((id) => new Types.ObjectId(id)) } } });
  const byId = new Map(found.map((flight) => [flight._id.toHexString(), flight]));
  return ids.map((id) => byId.get(id));
}

/** With a loader for each request, as in a server, so that no round is answered from a cache. */
function loadAll(model: Model<Flight>, ids: readonly string[]): Promise<(FlightDocument | undefined)[]> {
  const loader = new DataLoader(async (keys: readonly string[]) => {
    const found = await model.find({ _id: { $in: [...keys] } }, null, { batchSize: keys.length + 1 }).lean();
    const byId = new Map(found.map((flight) => [flight._id.toHexString(), flight]));
    return keys.map((key) => byId.get(key));
  });
  return Promise.all(ids.map((id) => loader.load(id)));
}
