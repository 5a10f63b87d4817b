import { count, gather, gt, one } from 'liverepo';
import { startFirebaseEmulator, startMongoEmulator } from 'liverepo/emulator';
import { readAirports, readFlights } from '../data/datasets.js';
import { calculateBoards, settlesOn } from './check.js';
import { connect } from './client.js';
import { replay } from './replay.js';
import { Screen } from './screen.js';

async function demo(signal: AbortSignal): Promise<boolean> {
  const files = await gather({ airports: readAirports, flights: readFlights });
  await using firebase = await startFirebaseEmulator({ rules: { rules: { flights: { '.indexOn': ['delay'] } } } });
  await using mongo = await startMongoEmulator();

  // Two clients that share nothing but the databases. One only writes, and the other only listens.
  await using writer = await connect(firebase, mongo);
  await using viewer = await connect(firebase, mongo);
  const { flights, airports, departures } = viewer;
  using screen = new Screen(files.flights.length);

  // Flights are in Firebase. The names of their airports come from MongoDB.
  await using worstDelays = flights.live({
    where: { delay: gt(0) },
    orderBy: { delay: 'desc' },
    limit: 10,
    include: { from: one(airports, 'origin', { select: ['name'] }) },
  });
  // Departures are in MongoDB. Nobody keeps a counter: the totals follow the records.
  await using busiestAirports = departures.liveAggregate({
    groupBy: { id: 'airport' },
    compute: { departures: count() },
    orderBy: { departures: 'desc', id: 'desc' },
    limit: 10,
  });

  const { isRight } = await gather(
    {
      delays: async () => {
        for await (const delays of worstDelays) screen.show({ delays });
      },
      busiest: async () => {
        for await (const rows of busiestAirports) {
          const named = await airports.getMany(rows.map(({ id }) => id));
          screen.show({ busiest: rows.map((row, index) => ({ ...row, name: named[index]?.name })) });
        }
      },
      isRight: async (signal) => {
        await replay(files, writer, { signal, onProgress: (done) => screen.progress(done) });
        const isRight = await settlesOn(calculateBoards(files), () => screen.boards, signal);
        await Promise.all([worstDelays.return(), busiestAirports.return()]); // Ends the two loops above.
        return isRight;
      },
    },
    { signal },
  );
  return isRight;
}

const interrupt = new AbortController();
process.on('SIGINT', () => interrupt.abort());

try {
  console.log('Starting a Firebase Realtime Database emulator and MongoDB...');
  const isRight = await demo(interrupt.signal);
  console.log(`Both boards equal a plain calculation over the files: ${isRight ? 'yes' : 'NO'}`);
  process.exitCode = isRight ? 0 : 1;
} catch (error) {
  if (!interrupt.signal.aborted) throw error;
  console.log('Interrupted. Both servers are stopped.');
  process.exitCode = 130;
}
