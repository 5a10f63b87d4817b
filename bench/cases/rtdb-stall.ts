import { setTimeout as sleep } from 'node:timers/promises';
import type { DataSnapshot, Reference } from 'firebase-admin/database';
import type { WithId } from 'liverepo';
import type { FirebaseRepository } from 'liverepo/firebase';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { childrenOf, flightRepository, seedFirebase } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import type { Side } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { cycle, times } from '../support/lists.js';

interface Query {
  readonly first: Promise<WithId<Flight>[]>;
  close(): unknown;
}

const LONGEST_STALL_MS = 250;
const MOST_CPU = 1.5;

export async function rtdbStall(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  const origins = times(bench.scaled(10_000), (index) => `airport-${index}`);
  const real = await readFlights();
  const records = origins.map((origin, index) => ({ ...cycle(real, index), origin }));
  await seedFirebase(url, 'flights', records, records.length);
  const [flights, ref] = [flightRepository(firebaseClient(url)), firebaseClient(url).ref('flights')];
  const stalls: number[] = [];
  const work = `RTDB, ${figure(origins.length)} distinct live queries on one path start and close`;
  const raw = startAndClose(origins, (origin) => listener(ref, origin), []);
  await bench.compare({
    work: `${work}, CPU`,
    liverepo: startAndClose(origins, (origin) => liveQuery(flights, origin), stalls),
    baselines: [{ name: 'as many listeners', target: Number((1 / MOST_CPU).toFixed(3)), run: raw }],
    warmUp: 0,
    rounds: 1,
  });
  const baseline = { name: 'the limit', samples: [LONGEST_STALL_MS], traffic: [] };
  bench.results.push({
    kind: 'speed',
    work: `${work}, longest stall`,
    samples: stalls,
    traffic: [],
    baseline,
    target: 1,
  });
}

function liveQuery(flights: FirebaseRepository<Flight>, origin: string): Query {
  const live = flights.live({ where: { origin } }, { timeout: Infinity });
  return { first: live.next().then(({ value }) => value ?? []), close: () => live.return() };
}

function listener(ref: Reference, origin: string): Query {
  const query = ref.orderByChild('origin').equalTo(origin);
  const first = new Promise<DataSnapshot>((resolve, reject) => query.on('value', resolve, reject)).then(childrenOf);
  return { first, close: () => query.off('value') };
}

/** All start in one loop, and close in another. A trial's duration is the CPU time of this process. */
function startAndClose(origins: readonly string[], start: (origin: string) => Query, stalls: number[]): Side {
  async function run(some: readonly string[]): Promise<WithId<Flight>[][]> {
    const queries = some.map(start);
    const results = await Promise.all(queries.map(({ first }) => first));
    await Promise.all(queries.map((query) => query.close()));
    return results;
  }

  return async () => {
    // A warm-up of full size would take the SDK as long again.
    await run(origins.slice(0, origins.length / 10));
    const [cpu, stopWatching] = [process.cpuUsage(), watchStalls()];
    const results = await run(origins);
    // Its result shows that the server has heard of the end of the others.
    await run(['nowhere']);
    stalls.push(await stopWatching());
    const { user, system } = process.cpuUsage(cpu);
    return { durations: [(user + system) / 1000], answer: inOrder(results.flat()) };
  };
}

/** The returned function gives the longest time for which a timer could not run. */
function watchStalls(): () => Promise<number> {
  let [last, longest] = [performance.now(), 0];
  const timer = setInterval(() => {
    longest = Math.max(longest, performance.now() - last);
    last = performance.now();
  }, 1);
  return async () => {
    await sleep(2);
    clearInterval(timer);
    return longest;
  };
}
