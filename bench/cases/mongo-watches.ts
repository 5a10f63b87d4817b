import { MongooseRepository } from 'liverepo/mongoose';
import type { ConnectOptions } from 'mongoose';
import { readFlights } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { flightModel, seedMongo, withObjectIds } from '../fixtures/mongo.js';
import {
  Arrivals,
  during,
  followInserts,
  followWatch,
  together,
  type Listening,
  type OnFlight,
} from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { timed, type Side } from '../harness/trial.js';
import { inSeries, spaced } from '../support/lists.js';

type WatchOrigin = (origin: string, onFlight: OnFlight) => Promise<Listening>;

const WATCHES = 200;
const INSERTS = 1000;

/** A watch for each of 200 airports, and a bulk insert, by another client, of flights that each match one. */
export async function mongoWatches(bench: Bench): Promise<void> {
  const data = await readFlights();
  const origins = [...new Set(data.map(({ origin }) => origin))].slice(0, WATCHES);
  const watched = data.filter(({ origin }) => origins.includes(origin));
  const inserts = withObjectIds(spaced(watched, INSERTS));
  const writer = flightModel(await bench.connectMongo());
  await writer.init();
  const insert = (): Promise<unknown> => writer.collection.insertMany(inserts);

  const connection = await bench.connectMongo();
  const flights = new MongooseRepository(flightModel(connection));
  const liveWatch: WatchOrigin = (origin, onFlight) => followWatch(flights.watch({ where: { origin } }), onFlight);

  async function nativeWatch(options: ConnectOptions): Promise<WatchOrigin> {
    const model = flightModel(await bench.connectMongo(options));
    return (origin, onFlight) => followInserts(model, { 'fullDocument.origin': origin }, onFlight);
  }

  async function watchAll(watch: WatchOrigin, onFlight: OnFlight): Promise<Listening> {
    return together(await Promise.all(origins.map((origin) => watch(origin, onFlight))));
  }

  function deliveryTo(listen: (onFlight: OnFlight) => Promise<Listening>): Side {
    return async () => {
      await writer.deleteMany({});
      const arrivals = new Arrivals(INSERTS);
      return during(await listen(arrivals.add), () => arrivals.time(insert));
    };
  }

  const delivery = (watch: WatchOrigin): Side => deliveryTo((onFlight) => watchAll(watch, onFlight));
  const unfiltered = flightModel(await bench.connectMongo());
  const oneStream = deliveryTo((onFlight) => followInserts(unfiltered, {}, onFlight));

  // Each waiting stream holds a connection, and the default pool has 100.
  const roomyPool = { maxPoolSize: WATCHES + 50 };
  await bench.compare({
    work: 'Mongo, 200 filtered watches, 1,000 inserts',
    liverepo: delivery(liveWatch),
    baselines: [
      { name: 'a change stream each, default pool', run: delivery(await nativeWatch({})) },
      { name: 'a change stream each, a pool that fits', run: delivery(await nativeWatch(roomyPool)) },
      // The server can deliver the inserts no faster than this.
      { name: 'the floor: one change stream, with no filters', target: 0.8, run: oneStream },
    ],
    warmUp: 3,
    rounds: 9,
  });

  const archiveModel = flightModel(connection, 'archive');
  const archive = new MongooseRepository(archiveModel);
  const ids = await seedMongo(archiveModel, spaced(data, 500));
  const read = timed(() => inSeries(ids, (id) => archive.get(id)), inOrder);
  await writer.deleteMany({});
  await bench.compare({
    work: 'Mongo, 500 `get` calls beside those watches',
    liverepo: async () => during(await watchAll(liveWatch, () => {}), read),
    // "As fast as when idle", less the noise between two runs of the same work.
    baselines: [{ name: 'the same when idle', target: 0.95, run: read }],
    warmUp: 3,
    rounds: 15,
  });
}
