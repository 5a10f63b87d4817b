import type { Reference } from 'firebase-admin/database';
import type { Connection } from 'mongoose';
import { AirportRepository } from './airports.js';
import { FlightRepository } from './flights.js';
import { LongDelayRepository } from './long-delays.js';

export interface Repositories extends AsyncDisposable {
  readonly airports: AirportRepository;
  readonly flights: FlightRepository;
  readonly longDelays: LongDelayRepository;
}

/** The caller says where the data lives, which lets each test have a place of its own. */
export function openRepositories(flightsRef: Reference, connection: Connection): Repositories {
  const airports = new AirportRepository(connection);
  const flights = new FlightRepository(flightsRef, airports);
  const longDelays = new LongDelayRepository(connection);
  return {
    airports,
    flights,
    longDelays,
    async [Symbol.asyncDispose]() {
      // This waits for the consumer of the flights, whose last runs still write to `longDelays`.
      await flights.close();
      await Promise.all([airports.close(), longDelays.close()]);
    },
  };
}
