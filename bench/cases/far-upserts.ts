import { MongooseRepository } from 'liverepo/mongoose';
import { Schema, type Connection, type Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightFields } from '../fixtures/answers.js';
import { FEW_ROUNDS } from '../fixtures/far.js';
import { flightSchema } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { prepared, type Side } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { cycle, inSeries, times } from '../support/lists.js';

type Row = Flight & { code: string };

const UPSERT = { upsert: true, returnDocument: 'after', lean: true } as const;

function rowModel(connection: Connection): Model<Row> {
  const schema = new Schema<Row>({ code: { type: String, unique: true } }).add(flightSchema());
  return connection.model('rows', schema, 'rows');
}

export async function farMongoUpsert(bench: Bench): Promise<void> {
  const near = rowModel(await bench.connectMongo());
  const { link, connection } = await bench.connectFarMongo({});
  const model = rowModel(connection);
  await Promise.all([near.init(), model.init()]);
  const repository = new MongooseRepository(model);
  const flights = await readFlights();
  const rowsOf = (size: number): Row[] => times(size, (index) => ({ ...cycle(flights, index), code: `F${index}` }));
  const stored = async (): Promise<string[]> =>
    (await near.find().lean()).map((row) => `${row.code} ${flightFields(row)}`).sort();
  /** Every second row is there already, with another delay. */
  function side(rows: readonly Row[], work: () => PromiseLike<unknown>): Side {
    const old = (): Row[] => rows.filter((_, index) => index % 2 === 0).map((row) => ({ ...row, delay: -999 }));
    return prepared(() => near.deleteMany({}).then(() => near.collection.insertMany(old())), link.timed(work, stored));
  }

  const few = rowsOf(6);
  const upsertEach = (rows = repository): Promise<unknown> =>
    inSeries(few, ({ code, ...rest }) => rows.upsert({ code }, rest));
  const byHand = side(few, () => inSeries(few, ({ code, ...rest }) => model.findOneAndUpdate({ code }, rest, UPSERT)));
  await bench.compare({
    work: 'Mongo `upsert`, 6 one after another, half of them new',
    liverepo: side(few, () => upsertEach()),
    baselines: [{ name: '`findOneAndUpdate` with `upsert`', target: 0.9, run: byHand }],
    ...FEW_ROUNDS,
  });

  const many = rowsOf(bench.scaled(20_000));
  const bulkWrite = (): Promise<unknown> =>
    model.bulkWrite(
      many.map(({ code, ...$set }) => ({ updateOne: { filter: { code }, update: { $set }, upsert: true } })),
    );
  await bench.compare({
    work: `Mongo \`upsertMany\` of ${figure(many.length)}, half of them new`,
    liverepo: side(many, () => repository.upsertMany(many, { by: ['code'] })),
    baselines: [{ name: "the model's `bulkWrite`", target: 0.9, run: side(many, bulkWrite) }],
    ...FEW_ROUNDS,
  });

  const watched = await bench.connectMongo({ monitorCommands: true });
  const counted = new MongooseRepository(rowModel(watched));
  await upsertEach(counted);
  let commands = 0;
  watched.getClient().on('commandStarted', () => commands++);
  await side(few, () => upsertEach(counted))();
  const [work, context] = ['Mongo `upsert` on a plain model', `for each of ${few.length}, half of them new`];
  bench.results.push({ kind: 'count', work, unit: 'commands', count: commands / few.length, target: 1, context });
}
