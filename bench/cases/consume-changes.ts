import { MongooseRepository } from 'liverepo/mongoose';
import { consume, forgetConsumer } from 'liverepo/workers';
import type { Model, mongo } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inAnyOrder, type Identified } from '../fixtures/answers.js';
import { countdown } from '../fixtures/jobs.js';
import { flightModel, withObjectIds, type FlightDocument } from '../fixtures/mongo.js';
import type { OnFlight } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { timed, type Side } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { spaced } from '../support/lists.js';

/** Resolves once it will miss no write. `ended` follows when `size` changes are handled, and its place is stored. */
type Follow = (model: Model<Flight>, size: number, onFlight: OnFlight) => Promise<{ ended: Promise<unknown> }>;

const name = 'changes';

/** Half of the changes come from one `updateMany`, and half from one `insertMany`. Each side handles one at a time. */
export async function mongoConsumeChanges(bench: Bench): Promise<void> {
  const size = bench.scaled(20_000);
  const [model, other] = [flightModel(await bench.connectMongo()), flightModel(await bench.connectMongo())];
  await Promise.all([model.init(), other.init()]);
  const documents = withObjectIds(spaced(await readFlights(), size));

  async function write(): Promise<void> {
    await other.collection.updateMany({}, { $inc: { delay: 1 } });
    await other.collection.insertMany(documents.slice(size / 2));
  }
  function side(follow: Follow): Side {
    return async () => {
      await other.collection.deleteMany({});
      await other.collection.insertMany(documents.slice(0, size / 2));
      const handled: Identified<Flight>[] = [];
      const { ended } = await follow(model, size, (flight) => void handled.push(flight));
      return timed(
        () => Promise.all([ended, write()]),
        () => inAnyOrder(handled),
      )();
    };
  }
  await bench.compare({
    work: `Mongo \`consume\`, ${figure(size)} changes in bulk`,
    liverepo: side(followConsumer),
    baselines: [{ name: 'a raw stream that saves its token after each', target: 2, run: side(followStream) }],
    warmUp: 1,
    rounds: 3,
  });
}

const followConsumer: Follow = async (model, size, onFlight) => {
  const flights = new MongooseRepository(model);
  await forgetConsumer(flights, name);
  const [live, all] = [countdown(1), countdown(size)];
  const consuming = consume(
    flights,
    {},
    (event) => {
      if (event.type !== 'removed') onFlight(event.record);
      all.tick();
    },
    { name, initial: false, onStatus: (status) => void (status === 'live' && live.tick()) },
  );
  await Promise.race([live.done, consuming]);
  return { ended: Promise.all([consuming, all.done.then(() => flights.close())]) };
};

const followStream: Follow = async (model, size, onFlight) => {
  type Change = mongo.ChangeStreamInsertDocument<FlightDocument>;
  const tokens = model.db.collection<{ _id: string }>('tokens');
  const stream = model.collection.watch<FlightDocument, Change>([], { fullDocument: 'updateLookup' });
  // Opens the cursor.
  await stream.tryNext();
  async function read(): Promise<void> {
    for (let count = 0; count < size; count++) {
      const { _id: token, fullDocument } = await stream.next();
      onFlight(fullDocument);
      await tokens.updateOne({ _id: name }, { $set: { token } }, { upsert: true });
    }
    await stream.close();
  }
  return { ended: read() };
};
