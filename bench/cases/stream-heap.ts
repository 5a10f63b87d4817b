import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightRepository, seedFirebase } from '../fixtures/firebase.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import { compareSizes, type Pass } from '../fixtures/peak-heap.js';
import type { Bench } from '../harness/bench.js';
import { firebaseClient } from '../support/firebase-client.js';

export async function mongoStreamHeap(bench: Bench): Promise<void> {
  const connection = await bench.connectMongo();
  await compareSizes(bench, 'Mongo `stream`', 1_000_000, async (name, size) => {
    const model = flightModel(connection, name);
    await fillMongo(model, size);
    return through(() => new MongooseRepository(model).stream());
  });
}

export async function rtdbStreamHeap(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  const database = firebaseClient(url);
  await compareSizes(bench, 'RTDB `stream`', 200_000, async (name, size) => {
    await seedFirebase(url, name, await readFlights(), size);
    return through(() => flightRepository(database, name).stream());
  });
}

function through(stream: () => AsyncIterable<Flight>): Pass {
  return async (onFlight) => {
    for await (const flight of stream()) onFlight(flight);
  };
}
