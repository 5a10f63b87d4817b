import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightRepository, seedFirebase } from '../fixtures/firebase.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { liveHeap, settledHeap } from '../support/heap.js';

/** Fills a collection with `size` flights, and gives the way to stream it. */
type Fill = (name: string, size: number) => Promise<() => AsyncIterable<Flight>>;

// A prime, so that the samples fall at many different points of a batch.
const SAMPLES = 37;

export async function mongoStreamHeap(bench: Bench): Promise<void> {
  const connection = await bench.connectMongo();
  await compareSizes(bench, 'Mongo', 1_000_000, async (name, size) => {
    const model = flightModel(connection, name);
    await fillMongo(model, size);
    return () => new MongooseRepository(model).stream();
  });
}

export async function rtdbStreamHeap(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  const database = firebaseClient(url);
  await compareSizes(bench, 'RTDB', 200_000, async (name, size) => {
    await seedFirebase(url, name, await readFlights(), size);
    return () => flightRepository(database, name).stream();
  });
}

async function compareSizes(bench: Bench, database: string, size: number, fill: Fill): Promise<void> {
  const [streamSmall, streamLarge] = [await fill('small', size / 10), await fill('large', size)];
  // The first pass loads and compiles code, which would count against whichever size came first.
  await peakHeap(streamSmall(), size / 10);
  const idle = await settledHeap();
  const small = await peakHeap(streamSmall(), size / 10);
  const large = await peakHeap(streamLarge(), size);
  if (large.miles !== 10 * small.miles) throw new Error('The large stream did not give the small one ten times over.');
  const work = `${database} \`stream\`, a tenth and all of ${figure(size)} records`;
  bench.results.push({ kind: 'growth', work, idle, small: small.peak, large: large.peak, target: 1.2 });
}

async function peakHeap(flights: AsyncIterable<Flight>, size: number): Promise<{ peak: number; miles: number }> {
  const stride = Math.floor(size / SAMPLES);
  let [count, miles, peak] = [0, 0, 0];
  for await (const { distance } of flights) {
    miles += distance;
    if (++count % stride === 0) peak = Math.max(peak, liveHeap());
  }
  if (count !== size) throw new Error(`The stream gave ${count} of ${size} records.`);
  return { peak, miles };
}
