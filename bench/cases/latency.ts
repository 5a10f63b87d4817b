import type { Reference } from 'firebase-admin/database';
import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightLine, type Identified } from '../fixtures/answers.js';
import { flightRepository, fromSnapshot, keyOf, toStored } from '../fixtures/firebase.js';
import { flightModel, withObjectIds } from '../fixtures/mongo.js';
import {
  during,
  followInserts,
  followLookUps,
  followWatch,
  type Listening,
  type OnFlight,
} from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { median, quantile } from '../harness/statistics.js';
import type { Side, Trial } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { spaced } from '../support/lists.js';

/** A client other than the consumer's, in the same process so that both read one clock. */
interface Writer {
  readonly writes: readonly (() => Promise<unknown>)[];
  clear(): Promise<unknown>;
}

interface Arrival {
  readonly at: number;
  readonly flight: Identified<Flight>;
}

const WRITES = 500;
const TARGET = 0.85;
const SUMMARIES = { median, '99th percentile': (durations: readonly number[]) => quantile(durations, 0.99) };

export async function mongoLatency(bench: Bench): Promise<void> {
  const other = flightModel(await bench.connectMongo());
  await other.init();
  const documents = withObjectIds(spaced(await readFlights(), WRITES));
  const writer: Writer = {
    writes: documents.map((document) => () => other.collection.insertOne(document)),
    clear: () => other.collection.deleteMany({}),
  };
  const model = flightModel(await bench.connectMongo());
  const flights = new MongooseRepository(model);
  const raw = latencies(writer, (onFlight) => followInserts(model, {}, onFlight));
  await bench.compare({
    work: 'Mongo, write to consumer',
    liverepo: latencies(writer, (onFlight) => followWatch(flights.watch(), onFlight)),
    baselines: [{ name: 'a raw change stream', target: TARGET, run: raw }],
    summaries: SUMMARIES,
    warmUp: 2,
    rounds: 9,
  });
}

export async function mongoUpdateLatency(bench: Bench): Promise<void> {
  const other = flightModel(await bench.connectMongo());
  const documents = withObjectIds(spaced(await readFlights(), WRITES));
  await other.collection.insertMany(documents);
  const writer: Writer = {
    writes: documents.map(
      (document) => () => other.collection.updateOne({ _id: document._id }, { $set: { delay: 1 } }),
    ),
    clear: () => other.collection.updateMany({}, { $set: { delay: 0 } }),
  };
  const model = flightModel(await bench.connectMongo());
  const flights = new MongooseRepository(model);
  const raw = latencies(writer, (onFlight) => followLookUps(model, onFlight));
  await bench.compare({
    work: 'Mongo, write to consumer, a small change to a held record',
    liverepo: latencies(writer, (onFlight) => followWatch(flights.watch(), onFlight)),
    baselines: [{ name: 'a raw stream with look-ups', target: 0.9, run: raw }],
    warmUp: 2,
    rounds: 7,
  });
}

export async function rtdbLatency(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  const other = firebaseClient(url).ref('flights');
  const records = spaced(await readFlights(), WRITES).map(toStored);
  const writer: Writer = {
    writes: records.map((record, index) => () => other.child(keyOf(index)).set(record)),
    clear: () => other.remove(),
  };
  const database = firebaseClient(url);
  const flights = flightRepository(database);
  const raw = latencies(writer, (onFlight) => followChildren(database.ref('flights'), onFlight));
  await bench.compare({
    work: 'RTDB, write to consumer',
    liverepo: latencies(writer, (onFlight) => followWatch(flights.watch(), onFlight)),
    baselines: [{ name: 'a raw `child_added`', target: TARGET, run: raw }],
    summaries: SUMMARIES,
    warmUp: 4,
    rounds: 15,
  });
}

/** One write at a time, each timed from the call until the consumer holds the record. */
function latencies(writer: Writer, listen: (onFlight: OnFlight) => Promise<Listening>): Side {
  let onArrival: (arrival: Arrival) => void = () => {};

  async function writeEach(): Promise<Trial> {
    const durations: number[] = [];
    const answer: string[] = [];
    for (const write of writer.writes) {
      const arrival = new Promise<Arrival>((resolve) => (onArrival = resolve));
      const start = performance.now();
      const [{ at, flight }] = await Promise.all([arrival, write()]);
      durations.push(at - start);
      answer.push(flightLine(flight));
    }
    return { durations, answer };
  }

  return async () => {
    await writer.clear();
    return during(await listen((flight) => onArrival({ at: performance.now(), flight })), writeEach);
  };
}

async function followChildren(ref: Reference, onFlight: OnFlight): Promise<Listening> {
  const listener = ref.on('child_added', (child) => onFlight(fromSnapshot(child)));
  await ref.once('value');
  return { [Symbol.asyncDispose]: () => Promise.resolve(ref.off('child_added', listener)) };
}
