import { setTimeout as sleep } from 'node:timers/promises';
import type { Datasets } from '../data/datasets.js';
import type { Client } from './client.js';

const FLIGHTS_PER_STEP = 1000;
/** A fast machine would finish before anyone had seen the boards move. */
const LEAST_STEP_MS = 500;

/** Loads the airports into MongoDB, then in each step writes flights to Firebase and their departures to MongoDB. */
export async function replay(
  files: Datasets,
  { airports, departures, flights }: Client,
  { signal, onProgress }: { signal: AbortSignal; onProgress: (done: number) => void },
): Promise<void> {
  const records = files.airports.map(({ iata, name }) => ({ id: iata, name }));
  await airports.createMany(records, { signal });

  for (let done = 0; done < files.flights.length; done += FLIGHTS_PER_STEP) {
    const step = files.flights.slice(done, done + FLIGHTS_PER_STEP);
    const departed = step.map(({ origin, date }) => ({ airport: origin, date }));
    await Promise.all([
      flights.createMany(step, { signal }),
      departures.createMany(departed, { signal }),
      sleep(LEAST_STEP_MS),
    ]);
    onProgress(done + step.length);
  }
}
