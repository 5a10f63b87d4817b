import type { Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Types, type Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightLine, idOf, inOrder, type Identified } from '../fixtures/answers.js';
import { flightRepository, keyOf, seedFirebase } from '../fixtures/firebase.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import { during, followChangeStream, together } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import type { Trial } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { cycle, spaced, times } from '../support/lists.js';

/** Sets the delay of the flight at a place in the result, through another client. */
type SetDelay = (place: number, delay: number) => Promise<unknown>;

/** Gives each of the consumers its next result. */
interface Results extends AsyncDisposable {
  next(): Promise<(readonly Identified<Flight>[])[]>;
}

interface Update {
  readonly documentKey: { readonly _id: Types.ObjectId };
  readonly updateDescription: { readonly updatedFields: Partial<Flight> };
}

const RECORDS = 20_000;
const CONSUMERS = 10;
const CHANGES = 20;

export async function mongoFrozen(bench: Bench): Promise<void> {
  const writer = flightModel(await bench.connectMongo());
  const ids = (await fillMongo(writer, bench.scaled(RECORDS))).sort();
  const model = flightModel(await bench.connectMongo());
  const setDelay: SetDelay = (place, delay) =>
    writer.collection.updateOne({ _id: new Types.ObjectId(cycle(ids, place)) }, { $set: { delay } });
  await compareWithCopies(bench, 'Mongo', new MongooseRepository(model), setDelay, () => byHand(model));
}

/** The least that gives each change a frozen result of its own: it neither filters, nor sorts, nor checks a record. */
async function byHand(model: Model<Flight>): Promise<Results> {
  let list: readonly Identified<Flight>[] = await model.find().sort({ _id: 1 }).lean();
  const places = new Map(list.map((flight, place) => [idOf(flight), place]));
  let [isNew, wake] = [true, (): void => {}];
  const stream = await followChangeStream<Update>(model, [], ({ documentKey, updateDescription }) => {
    const [changed, place] = [[...list], places.get(String(documentKey._id)) ?? NaN];
    changed[place] = Object.freeze({ ...cycle(list, place), ...updateDescription.updatedFields });
    list = Object.freeze(changed);
    isNew = true;
    wake();
  });
  return {
    ...stream,
    async next() {
      if (!isNew) await new Promise<void>((resolve) => (wake = resolve));
      isNew = false;
      return times(CONSUMERS, () => list);
    },
  };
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
  floor?: () => Promise<Results>,
): Promise<void> {
  const size = bench.scaled(RECORDS);
  const places = spaced(
    times(size, (place) => place),
    CHANGES,
  );

  function live(frozen: boolean): Results {
    const consumers = times(CONSUMERS, () => flights.live({}, { frozen }));
    const next: Results['next'] = async () =>
      (await Promise.all(consumers.map((consumer) => consumer.next()))).map(({ value = [] }) => value);
    return { ...together(consumers), next };
  }

  async function follow(open: () => Results | Promise<Results>): Promise<Trial> {
    await Promise.all(places.map((place) => setDelay(place, 0)));
    const source = await open();
    return during(source, async () => {
      let results = await source.next();
      const [durations, answer]: [number[], string[]] = [[], []];
      for (const place of places) {
        const start = performance.now();
        const writing = setDelay(place, 1);
        results = await source.next();
        durations.push(performance.now() - start);
        answer.push(...results.map((result) => flightLine(result[place])));
        await writing;
      }
      return { durations, answer: answer.concat(inOrder(cycle(results, CONSUMERS - 1))) };
    });
  }
  await bench.compare({
    work: `${database}, a change under ${figure(size)} records and ten consumers, with \`frozen\``,
    liverepo: () => follow(() => live(true)),
    baselines: [
      { name: 'the same with copies', target: 50, run: () => follow(() => live(false)) },
      ...(floor ? [{ name: 'the floor: a raw stream and one new array', target: 0.8, run: () => follow(floor) }] : []),
    ],
    warmUp: 1,
    rounds: 3,
  });
}
