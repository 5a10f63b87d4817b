import type { Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Types } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightLine, inOrder } from '../fixtures/answers.js';
import { flightRepository, keyOf, seedFirebase } from '../fixtures/firebase.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import { during, together } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import type { Trial } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { cycle, spaced, times } from '../support/lists.js';

/** Sets the delay of the flight at a place in the result, through another client. */
type SetDelay = (place: number, delay: number) => Promise<unknown>;

const RECORDS = 20_000;
const CONSUMERS = 10;
const CHANGES = 20;

export async function mongoFrozen(bench: Bench): Promise<void> {
  const writer = flightModel(await bench.connectMongo());
  const ids = (await fillMongo(writer, bench.scaled(RECORDS))).sort();
  const flights = new MongooseRepository(flightModel(await bench.connectMongo()));
  await compareWithCopies(bench, 'Mongo', flights, (place, delay) =>
    writer.collection.updateOne({ _id: new Types.ObjectId(cycle(ids, place)) }, { $set: { delay } }),
  );
}

export async function rtdbFrozen(bench: Bench): Promise<void> {
  const url = await bench.startFirebase();
  await seedFirebase(url, 'flights', await readFlights(), bench.scaled(RECORDS));
  const writer = firebaseClient(url).ref('flights');
  await compareWithCopies(bench, 'RTDB', flightRepository(firebaseClient(url)), (place, delay) =>
    writer.child(`${keyOf(place)}/delay`).set(delay),
  );
}

/** Each change is timed from the call that writes it until every consumer holds the new result. */
async function compareWithCopies(
  bench: Bench,
  database: string,
  flights: Pick<Repository<Flight>, 'live'>,
  setDelay: SetDelay,
): Promise<void> {
  const size = bench.scaled(RECORDS);
  const places = spaced(
    times(size, (place) => place),
    CHANGES,
  );

  async function follow(frozen: boolean): Promise<Trial> {
    await Promise.all(places.map((place) => setDelay(place, 0)));
    const consumers = times(CONSUMERS, () => flights.live({}, { frozen }));
    const nextResults = async (): Promise<(readonly (Flight & { id: string })[])[]> =>
      (await Promise.all(consumers.map((consumer) => consumer.next()))).map(({ value = [] }) => value);

    return during(together(consumers), async () => {
      let results = await nextResults();
      const [durations, answer]: [number[], string[]] = [[], []];
      for (const place of places) {
        const start = performance.now();
        const writing = setDelay(place, 1);
        results = await nextResults();
        durations.push(performance.now() - start);
        answer.push(...results.map((result) => flightLine(result[place])));
        await writing;
      }
      return { durations, answer: answer.concat(inOrder(cycle(results, CONSUMERS - 1))) };
    });
  }
  await bench.compare({
    work: `${database}, a change under ${figure(size)} records and ten consumers, with \`frozen\``,
    liverepo: () => follow(true),
    baselines: [{ name: 'the same with copies', target: 50, run: () => follow(false) }],
    warmUp: 1,
    rounds: 3,
  });
}
