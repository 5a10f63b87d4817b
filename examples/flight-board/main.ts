import { gather } from 'liverepo';
import { startFirebaseEmulator, startMongoEmulator } from 'liverepo/emulator';
import mongoose, { type Connection } from 'mongoose';
import { readAirports, readFlights } from '../data/datasets.js';
import { FLIGHT_RULES } from './flights.js';
import { startServer } from './http/server.js';
import { replay, seed } from './replay.js';
import { openRepositories } from './repositories.js';

// Each `await using` is undone in reverse: requests finish first, and the databases stop last.
async function run(port: number, signal: AbortSignal): Promise<void> {
  const files = await gather({ airports: readAirports, flights: readFlights });
  await using firebase = await startFirebaseEmulator({ rules: { rules: { flights: FLIGHT_RULES } } });
  await using mongo = await startMongoEmulator();
  await using connection = await connect(mongo.uri);

  await using repositories = openRepositories(firebase.database().ref('flights'), connection);
  await seed(files, repositories, signal);

  await using server = await startServer(repositories, { port });
  console.log(`The flight board is at ${server.url}. Press Ctrl-C to stop.`);
  await gather(
    {
      replay: (signal) => replay(files, repositories, signal),
      copy: () => repositories.longDelays.copyFrom(repositories.flights),
    },
    { signal },
  );
}

async function connect(uri: string): Promise<Connection & AsyncDisposable> {
  const connection = await mongoose.createConnection(uri).asPromise();
  return Object.assign(connection, { [Symbol.asyncDispose]: () => connection.close() });
}

const stop = new AbortController();
process.on('SIGINT', () => stop.abort());
process.on('SIGTERM', () => stop.abort());

try {
  await run(Number(process.env.PORT ?? 3000), stop.signal);
} catch (error) {
  if (!(stop.signal.aborted && error instanceof Error && error.name === 'AbortError')) throw error;
}
console.log('Stopped.');
