import { MongooseRepository } from 'liverepo/mongoose';
import type { Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inAnyOrder } from '../fixtures/answers.js';
import { bareFind, flightModel, guardedFlightModel, seedMongo, type FlightDocument } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { timed } from '../harness/trial.js';
import { collect } from '../support/lists.js';

interface Variant {
  readonly label: string;
  readonly model: Model<Flight>;
  readonly target: number | undefined;
}

// The baselines ask for no order, which is the server's fastest plan. liverepo always gives one, and with
// that sort not even a bare command is twice as fast as `lean()`. So `find` is judged by that floor.

export async function mongoFind(bench: Bench): Promise<void> {
  for (const { label, model, target } of await prepare(bench, undefined)) {
    const flights = new MongooseRepository(model);
    await bench.compare({
      work: `Mongo \`find\`, 20,000 records, ${label}`,
      liverepo: timed(() => flights.find(), inAnyOrder),
      baselines: [
        {
          name: 'the floor: one `find` command, sorted by id',
          target: 0.8,
          run: timed(() => bareFind(model, { sort: { _id: 1 } }), inAnyOrder),
        },
        { name: '`lean()`', target, run: timed(() => model.find().lean(), inAnyOrder) },
      ],
      warmUp: 3,
      rounds: 15,
    });
  }
}

export async function mongoStream(bench: Bench): Promise<void> {
  for (const { label, model, target } of await prepare(bench, 1.5)) {
    const flights = new MongooseRepository(model);
    const cursor = (): AsyncIterable<FlightDocument> => model.find().lean().cursor({ batchSize: 1000 });
    await bench.compare({
      work: `Mongo \`stream\`, 20,000 records, ${label}`,
      liverepo: timed(() => collect(flights.stream()), inAnyOrder),
      baselines: [{ name: '`lean().cursor()`', target, run: timed(() => collect(cursor()), inAnyOrder) }],
      warmUp: 3,
      rounds: 15,
    });
  }
}

async function prepare(bench: Bench, plainTarget: number | undefined): Promise<Variant[]> {
  const connection = await bench.connectMongo();
  const model = flightModel(connection);
  await seedMongo(model, await readFlights());
  return [
    { label: 'no middleware', model, target: plainTarget },
    { label: 'query middleware', model: guardedFlightModel(connection), target: 0.9 },
  ];
}
