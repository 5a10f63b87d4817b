import type { Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { consume, forgetConsumer } from 'liverepo/workers';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inAnyOrder, type Identified } from '../fixtures/answers.js';
import { flightRepository, seedFirebase } from '../fixtures/firebase.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import { compareSizes } from '../fixtures/peak-heap.js';
import type { OnFlight } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer, prepared, timed, type Trial } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { bytes, figure } from '../support/format.js';
import { spaced } from '../support/lists.js';

const RECORDS = 200_000;
const name = 'pass';

export async function mongoFirstPass(bench: Bench): Promise<void> {
  const model = flightModel(await bench.connectMongo());
  await fillMongo(model, bench.scaled(RECORDS));
  await compareWithForEach(bench, 'Mongo', new MongooseRepository(model));
}

export async function rtdbFirstPass(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  await seedFirebase(url, 'flights', await readFlights(), bench.scaled(RECORDS));
  await compareWithForEach(bench, 'RTDB', flightRepository(firebaseClient(url)), RECORDS);
}

export async function mongoFirstPassHeap(bench: Bench): Promise<void> {
  const connection = await bench.connectMongo();
  await compareSizes(bench, 'Mongo `consume`, the first pass', RECORDS, async (collection, size) => {
    const model = flightModel(connection, collection);
    await fillMongo(model, size);
    const flights = new MongooseRepository(model);
    return (onFlight) => forgetConsumer(flights, name).then(() => catchUp(flights, onFlight));
  });
}

export async function farMongoRestart(bench: Bench): Promise<void> {
  const size = bench.scaled(RECORDS);
  const near = flightModel(await bench.connectMongo());
  await fillMongo(near, size);

  /** With a new connection, so that it knows only what is stored. */
  async function runInstance(): Promise<Trial> {
    const { link, connection } = await bench.connectFarMongo({});
    await using flights = new MongooseRepository(flightModel(connection));
    return await link.timed(() => gather((onFlight) => catchUp(flights, onFlight)), inAnyOrder)();
  }

  const first = await runInstance();
  const all = await near.find().lean();
  checkSameAnswer('The first pass', inAnyOrder(all), first.answer);
  const changed = { _id: { $in: spaced(all, size / 100).map(({ _id }) => _id) } };
  await near.updateMany(changed, { $inc: { delay: 1 } });
  const restart = await runInstance();
  checkSameAnswer('The restart', inAnyOrder(await near.find(changed).lean()), restart.answer);

  const [count = NaN, whole = NaN] = [restart.traffic?.bytes, first.traffic?.bytes];
  bench.results.push({
    kind: 'count',
    work: `Mongo \`consume\`, bytes for a restart with 1% of ${figure(size)} records changed`,
    unit: 'bytes',
    count,
    target: 0.05 * whole,
    context: `${figure((100 * count) / whole)}% of the ${bytes(whole)} of the first pass`,
  });
}

async function compareWithForEach(
  bench: Bench,
  database: string,
  flights: Repository<Flight>,
  maxRecords?: number,
): Promise<void> {
  const firstPass = timed(() => gather((onFlight) => catchUp(flights, onFlight, maxRecords)), inAnyOrder);
  const forEach = timed(() => gather((onFlight) => flights.forEach({}, onFlight)), inAnyOrder);
  await bench.compare({
    work: `${database} \`consume\`, the first pass over ${figure(bench.scaled(RECORDS))} records`,
    liverepo: prepared(() => forgetConsumer(flights, name), firstPass),
    baselines: [{ name: '`forEach`', target: 0.3, run: forEach }],
    warmUp: 1,
    rounds: 3,
  });
}

/** Runs the consumer until it has nothing left to do. */
function catchUp(flights: Repository<Flight>, onFlight: OnFlight, maxRecords?: number): Promise<void> {
  const options = { name, until: 'idle', maxRecords } as const;
  return consume(flights, {}, (event) => void (event.type !== 'removed' && onFlight(event.record)), options);
}

async function gather(pass: (onFlight: OnFlight) => Promise<unknown>): Promise<Identified<Flight>[]> {
  const flights: Identified<Flight>[] = [];
  await pass((flight) => void flights.push(flight));
  return flights;
}
