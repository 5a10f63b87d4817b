import { gte, type Query, type Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightRepository, keyOf, seedFirebase } from '../fixtures/firebase.js';
import { flightModel, seedMongo } from '../fixtures/mongo.js';
import { during, together, type Listening } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { firebaseClient } from '../support/firebase-client.js';
import { settledHeap } from '../support/heap.js';
import { spaced, times } from '../support/lists.js';

type Flights = Pick<Repository<Flight>, 'live'>;

const QUERIES = 1000;

export async function mongoIdleHeap(bench: Bench): Promise<void> {
  const model = flightModel(await bench.connectMongo());
  const ids = await seedMongo(model, await readFlights());
  await model.collection.createIndex({ origin: 1 });
  await measure(bench, 'Mongo', new MongooseRepository(model), ids);
}

export async function rtdbIdleHeap(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  const flights = await readFlights();
  await seedFirebase(url, 'flights', flights, flights.length);
  await measure(bench, 'RTDB', flightRepository(firebaseClient(url)), times(flights.length, keyOf));
}

/** No two queries are the same or hold the same record, so nothing is shared that a real service could not share. */
async function measure(bench: Bench, database: string, flights: Flights, ids: readonly string[]): Promise<void> {
  const empty = times(QUERIES, (index) => ({ where: { origin: `elsewhere-${index}` } }));
  const full = spaced(ids, QUERIES).map((id) => ({ where: { id: gte(id) }, limit: 10 }));
  for (const [label, queries, size] of [['no records', empty, 0] as const, ['ten records', full, 10] as const]) {
    // The first pass compiles the code and fills the connection pool.
    await (await openAll(flights, queries, size))[Symbol.asyncDispose]();
    const before = await settledHeap();
    const after = await during(await openAll(flights, queries, size), settledHeap);
    const bytesEach = (after - before) / QUERIES;
    bench.results.push({ kind: 'footprint', work: `${database}, an idle \`live\` with ${label}`, bytesEach });
  }
}

async function openAll(flights: Flights, queries: readonly Query<Flight>[], size: number): Promise<Listening> {
  return together(await Promise.all(queries.map((query) => openIdle(flights, query, size))));
}

/** Leaves a `next()` pending, as a consumer that waits in `for await` does. */
async function openIdle(flights: Flights, query: Query<Flight>, size: number): Promise<Listening> {
  const results = flights.live(query);
  const length = (await results.next()).value?.length;
  if (length !== size) throw new Error(`A live query gave ${length} records, not ${size}.`);
  void results.next();
  return results;
}
