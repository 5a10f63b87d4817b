import { MongooseRepository } from 'liverepo/mongoose';
import type { Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { flightFields } from '../fixtures/answers.js';
import { flightModel, savingFlightModel } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { timed } from '../harness/trial.js';

interface Inserts {
  readonly label: string;
  readonly model: Model<Flight>;
  readonly data: Flight[];
  readonly baselines: Record<string, () => Promise<unknown>>;
}

export async function mongoCreate(bench: Bench): Promise<void> {
  const connection = await bench.connectMongo();
  const data = await readFlights();
  const flat = flightModel(connection);
  await compareInserts(bench, {
    label: 'a flat schema',
    model: flat,
    data,
    baselines: { '`insertMany`': () => flat.insertMany(data) },
  });

  // `insertMany` runs no save hook. `bulkSave` does, but only `validate()` runs validate hooks and async validators.
  const saving = savingFlightModel(connection);
  const untidy = data.map((flight) => ({ ...flight, origin: flight.origin.toLowerCase() }));
  const baselines = {
    '`validate()` each, then `bulkSave`': async (): Promise<unknown> => {
      const documents = untidy.map((flight) => new saving(flight));
      for (const document of documents) await document.validate();
      return saving.bulkSave(documents, { validateBeforeSave: false });
    },
    '`bulkSave` alone': () => saving.bulkSave(untidy.map((flight) => new saving(flight))),
  };
  await compareInserts(bench, { label: 'with a save hook', model: saving, data: untidy, baselines });
}

async function compareInserts(bench: Bench, { label, model, data, baselines }: Inserts): Promise<void> {
  const flights = new MongooseRepository(model);
  await model.init();

  /** What a side stored. It leaves an empty collection for the next one. */
  async function takeStored(): Promise<string[]> {
    const stored = await model.find().lean();
    if (stored.some(({ origin }) => origin !== origin.toUpperCase())) throw new Error('The save hook has not run.');
    await model.collection.drop();
    await model.createCollection();
    return stored.map(flightFields).sort();
  }

  await bench.compare({
    work: `Mongo \`createMany\`, 20,000 records, ${label}`,
    liverepo: timed(() => flights.createMany(data), takeStored),
    baselines: Object.entries(baselines).map(([name, insert]) => ({
      name,
      target: 0.9,
      run: timed(insert, takeStored),
    })),
    warmUp: 1,
    rounds: 7,
  });
}
