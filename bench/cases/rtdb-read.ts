import type { Database, Reference } from 'firebase-admin/database';
import type { WithId } from 'liverepo';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { childrenOf, flightRepository, fromSnapshot, keyOf, seedFirebase } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import { timed } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { inSeries, spaced, times } from '../support/lists.js';

const RECORDS = 20_000;

export async function rtdbFind(bench: Bench): Promise<void> {
  const database = await prepare(bench);
  const flights = flightRepository(database);
  const ref = database.ref('flights');
  await bench.compare({
    work: 'RTDB `find`, 20,000 records',
    liverepo: timed(() => flights.find(), inOrder),
    baselines: [{ name: "`once('value')` with `forEach`", target: 0.9, run: timed(() => readAll(ref), inOrder) }],
    warmUp: 2,
    rounds: 11,
  });
}

export async function rtdbGet(bench: Bench): Promise<void> {
  const database = await prepare(bench);
  const flights = flightRepository(database);
  const ref = database.ref('flights');
  const ids = spaced(times(RECORDS, keyOf), 1000);
  const readOne = async (id: string): Promise<WithId<Flight>> => fromSnapshot(await ref.child(id).once('value'));
  await bench.compare({
    work: 'RTDB `get`, 1,000 one after another',
    liverepo: timed(() => inSeries(ids, (id) => flights.get(id)), inOrder),
    baselines: [{ name: "`once('value')`", target: 0.9, run: timed(() => inSeries(ids, readOne), inOrder) }],
    warmUp: 4,
    rounds: 15,
  });
}

async function prepare(bench: Bench): Promise<Database> {
  const url = await bench.startFirebase();
  await seedFirebase(url, 'flights', await readFlights(), RECORDS);
  return firebaseClient(url);
}

async function readAll(ref: Reference): Promise<WithId<Flight>[]> {
  return childrenOf(await ref.once('value'));
}
