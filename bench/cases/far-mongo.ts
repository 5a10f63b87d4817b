import { gte, increment } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightFields, inAnyOrder, inOrder, type Identified } from '../fixtures/answers.js';
import { farMongo, FEW_ROUNDS } from '../fixtures/far.js';
import { savingFlightModel, seedMongo, withObjectIds, type FlightDocument } from '../fixtures/mongo.js';
import { during, together } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { prepared, type Side, type Trial } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { cycle, inSeries, spaced, times } from '../support/lists.js';

/** About 4,000 of the flights are this late, or later. */
const LATE = 18;
const GIVES_RECORD = { returnDocument: 'after', lean: true } as const;

export async function farMongoCreate(bench: Bench): Promise<void> {
  const { link, model, near } = await farMongo(bench);
  const flights = new MongooseRepository(model);
  const data = spaced(await readFlights(), 1000);
  const stored = async (): Promise<string[]> => (await near.find().lean()).map(flightFields).sort();
  const side = (create: (flight: Flight) => Promise<unknown>): Side =>
    prepared(
      () => near.deleteMany({}),
      link.timed(() => Promise.all(data.map(create)), stored),
    );
  await bench.compare({
    work: 'Mongo, 1,000 `create` calls at once, no hooks',
    liverepo: side((flight) => flights.create(flight)),
    baselines: [{ name: '`Model.create` each', target: 4, run: side((flight) => model.create(flight)) }],
    ...FEW_ROUNDS,
  });
}

export async function farMongoIncrement(bench: Bench): Promise<void> {
  const { link, model, near } = await farMongo(bench);
  const flights = new MongooseRepository(model);
  const id = cycle(await seedMongo(near, spaced(await readFlights(), 1)), 0);
  const side = (add: () => PromiseLike<unknown>): Side =>
    prepared(
      () => near.updateMany({}, { delay: 0 }),
      link.timed(
        () => Promise.all(times(50, add)),
        async () => inOrder(await near.find().lean()),
      ),
    );
  const byHand = side(() => model.findByIdAndUpdate(id, { $inc: { delay: 1 } }, GIVES_RECORD));
  await bench.compare({
    work: 'Mongo, 50 `increment` updates of one record at once',
    liverepo: side(() => flights.update(id, { delay: increment(1) })),
    baselines: [{ name: '`findByIdAndUpdate` each', target: 0.8, run: byHand }],
    ...FEW_ROUNDS,
  });
}

export async function farMongoBulk(bench: Bench): Promise<void> {
  const { link, model, near } = await farMongo(bench);
  const flights = new MongooseRepository(model);
  const documents = withObjectIds(await readFlights());
  const late = documents.filter(({ delay }) => delay >= LATE);
  const filter = { delay: { $gte: LATE } };
  await near.collection.insertMany(documents);
  await near.collection.createIndex({ delay: 1 });

  async function restore(): Promise<void> {
    await near.deleteMany(filter);
    await near.collection.insertMany(late);
  }
  async function outcome(count: number): Promise<string[]> {
    return [`${count} written, ${await near.countDocuments()} left`, ...inAnyOrder(await near.find(filter).lean())];
  }
  const side = (write: () => Promise<number>): Side => prepared(restore, link.timed(write, outcome));

  const updateByHand = side(async () => (await model.updateMany(filter, { distance: 1 })).matchedCount);
  await bench.compare({
    work: `Mongo \`updateMany\` of ${figure(late.length)}, no hooks`,
    liverepo: side(() => flights.updateMany({ where: { delay: gte(LATE) } }, { distance: 1 })),
    baselines: [{ name: "the model's own", target: 0.8, run: updateByHand }],
    ...FEW_ROUNDS,
  });
  const deleteByHand = side(async () => (await model.deleteMany(filter)).deletedCount);
  await bench.compare({
    work: `Mongo \`deleteMany\` of ${figure(late.length)}, no hooks`,
    liverepo: side(() => flights.deleteMany({ where: { delay: gte(LATE) } })),
    baselines: [{ name: "the model's own", target: 0.8, run: deleteByHand }],
    ...FEW_ROUNDS,
  });
}

export async function farMongoUpdate(bench: Bench): Promise<void> {
  const { link, connection, model, near } = await farMongo(bench);
  const saving = savingFlightModel(connection);
  const [plain, hooked] = [new MongooseRepository(model), new MongooseRepository(saving)];
  const ids = await seedMongo(near, spaced(await readFlights(), 5));
  const side = (update: (id: string) => PromiseLike<Identified<Flight> | null | undefined>): Side =>
    prepared(
      () => near.updateMany({}, { delay: 0, origin: 'sfo' }),
      link.timed(
        () => inSeries(ids, update),
        async (given) => inOrder([...given, ...(await near.find().lean())]),
      ),
    );

  const inOneCommand = side((id) => model.findByIdAndUpdate(id, { delay: 60 }, GIVES_RECORD));
  await bench.compare({
    work: 'Mongo `update`, 5 one after another, no hooks',
    liverepo: side((id) => plain.update(id, { delay: 60 })),
    baselines: [{ name: '`findByIdAndUpdate`', target: 0.9, run: inOneCommand }],
    ...FEW_ROUNDS,
  });
  const loadAndSave = side(async (id) => (await saving.findById(id))?.set({ delay: 60 }).save());
  await bench.compare({
    work: 'Mongo `update`, 5 one after another, a save hook',
    liverepo: side((id) => hooked.update(id, { delay: 60 })),
    baselines: [{ name: 'load and `save`', target: 0.9, run: loadAndSave }],
    ...FEW_ROUNDS,
  });
}

export async function farMongoLive(bench: Bench): Promise<void> {
  const { link, connection, model, near } = await farMongo(bench);
  const flights = new MongooseRepository(model);
  await seedMongo(near, await readFlights());
  await near.collection.createIndex({ delay: -1, _id: -1 });

  function live(): Promise<Trial> {
    const queries = times(500, () => flights.live({ orderBy: { delay: 'desc' }, limit: 10 }));
    const firstResults = link.timed(
      () => Promise.all(queries.map((query) => query.next())),
      (results) => results.flatMap(({ value = [] }) => inOrder(value)),
    );
    return during(together(queries), firstResults);
  }
  const find = (): Promise<FlightDocument[]> => model.find().sort({ delay: -1, _id: -1 }).limit(10).lean();
  const findEach = link.timed(
    () => Promise.all(times(500, find)),
    (results) => results.flatMap(inOrder),
  );
  // No live result can come sooner: the read must wait for the time from which changes will be followed.
  const floor = link.timed(
    () => connection.getClient().db().command({ ping: 1 }).then(find),
    (board) => times(500, () => inOrder(board)).flat(),
  );
  await bench.compare({
    work: 'Mongo, 500 equal live top tens, to the first result',
    liverepo: live,
    baselines: [
      { name: 'the floor: a `ping`, then one `find`', target: 0.8, run: floor },
      { name: '500 `find` calls', run: findEach },
    ],
    ...FEW_ROUNDS,
  });
}
