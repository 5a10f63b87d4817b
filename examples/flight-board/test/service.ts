import { randomUUID } from 'node:crypto';
import type { Database } from 'firebase-admin/database';
import {
  startFirebaseEmulator,
  startMongoEmulator,
  type FirebaseEmulator,
  type MongoEmulator,
} from 'liverepo/emulator';
import mongoose, { type Connection } from 'mongoose';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { FLIGHT_RULES, type Flight } from '../flights.js';
import { startServer, type Server } from '../http/server.js';
import { openRepositories, type Repositories } from '../repositories.js';

export interface Service extends Repositories {
  readonly server: Server;
  /** Stops the whole service, lets another client write, and starts a new one on the same data. */
  restart(meanwhile: (other: Repositories) => Promise<unknown>): Promise<Service>;
}

const AIRPORTS = [
  { id: 'SFO', name: 'San Francisco International', city: 'San Francisco', state: 'CA' },
  { id: 'LAX', name: 'Los Angeles International', city: 'Los Angeles', state: 'CA' },
  { id: 'SEA', name: 'Seattle-Tacoma Intl', city: 'Seattle', state: 'WA' },
];

/**
 * Starts the emulators once for a test file, and gives a function that starts the service for one test. Each test has
 * its own RTDB path and its own MongoDB database, so none sees the data of another and nothing needs wiping.
 */
export function useService(): (options?: { graceMs?: number }) => Promise<Service> {
  let firebase: FirebaseEmulator;
  let mongo: MongoEmulator;
  let database: Database;
  let connection: Connection;

  beforeAll(async () => {
    // The wildcard gives the path of every test the same indexes as in production.
    firebase = await startFirebaseEmulator({ rules: { rules: { $test: FLIGHT_RULES } } });
    mongo = await startMongoEmulator();
    database = firebase.database();
    connection = await mongoose.createConnection(mongo.uri).asPromise();
  });

  afterAll(async () => {
    await connection?.close();
    await Promise.all([firebase?.stop(), mongo?.stop()]);
  });

  const open = (name: string): Repositories => openRepositories(database.ref(name), connection.useDb(name));

  async function start(name: string, options?: { graceMs?: number }): Promise<Service> {
    const repositories = open(name);
    const server = await startServer(repositories, options);
    const copying = repositories.longDelays.copyFrom(repositories.flights);
    async function stop(): Promise<void> {
      await server.stop();
      await repositories[Symbol.asyncDispose]();
      await copying;
    }
    async function restart(meanwhile: (other: Repositories) => Promise<unknown>): Promise<Service> {
      await stop();
      await using other = open(name);
      await meanwhile(other);
      return await start(name, options);
    }
    onTestFinished(stop);
    return { ...repositories, server, restart };
  }

  return async (options) => {
    const service = await start(randomUUID(), options);
    await service.airports.createMany(AIRPORTS);
    return service;
  };
}

/** A flight that left `minute` minutes after 08:00. Its id is `f` and that number. */
export function flight(minute: number, fields: Partial<Flight> = {}): Flight & { id: string } {
  const date = new Date(Date.UTC(2001, 0, 1, 8, minute));
  return { id: `f${minute}`, date, origin: 'SFO', destination: 'SEA', distance: 679, delay: 0, ...fields };
}
