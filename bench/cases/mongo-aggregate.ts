import { count, max, sum } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Types, type Model } from 'mongoose';
import type { Flight } from '../../examples/data/datasets.js';
import { fillMongo, flightModel } from '../fixtures/mongo.js';
import { followChangeStream } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer, timed, type Side, type Trial } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { settledHeap } from '../support/heap.js';
import { spaced } from '../support/lists.js';

interface Totals {
  readonly origin: string;
  readonly flights: number;
  readonly lost: number;
  readonly worst: number | null;
}

type Results = AsyncIterableIterator<Totals[]> & AsyncDisposable;

/** A collection, and another client that updates it. */
interface Venue {
  readonly model: Model<Flight>;
  readonly writer: Model<Flight>;
  /** The flights to update, which are the same ones at every size. */
  readonly ids: readonly Types.ObjectId[];
}

const RECORDS = 200_000;
const UPDATES = 1000;
const BY_ORIGIN = {
  groupBy: { origin: 'origin' },
  compute: { flights: count(), lost: sum('delay'), worst: max('delay') },
} as const;

export async function mongoAggregate(bench: Bench): Promise<void> {
  const size = bench.scaled(RECORDS);
  const model = flightModel(await bench.connectMongo());
  await fillMongo(model, size);
  const flights = new MongooseRepository(model);
  await bench.compare({
    work: `Mongo \`aggregate\` by origin, ${figure(size)} records`,
    liverepo: timed(() => flights.aggregate(BY_ORIGIN), linesOf),
    baselines: [{ name: 'a hand-written `$group`', target: 0.9, run: timed(() => runPipeline(model), linesOf) }],
    warmUp: 2,
    rounds: 11,
  });
}

export async function mongoLiveAggregate(bench: Bench): Promise<void> {
  const [size, updates] = [bench.scaled(RECORDS), bench.scaled(UPDATES)];
  const [connection, other] = [await bench.connectMongo(), await bench.connectMongo()];

  async function open(name: string, records: number): Promise<Venue> {
    const writer = flightModel(other, name);
    const ids = spaced((await fillMongo(writer, records)).slice(0, size / 10), updates);
    return { model: flightModel(connection, name), writer, ids: ids.map((id) => new Types.ObjectId(id)) };
  }
  const [large, small] = [await open('large', size), await open('small', size / 10)];
  const live = (model: Model<Flight>): Results => new MongooseRepository(model).liveAggregate(BY_ORIGIN);
  await bench.compare({
    work: `Mongo \`liveAggregate\` by origin, ${figure(updates)} updates among ${figure(size)}, write to result`,
    liverepo: latencies(large, live),
    baselines: [
      { name: 'the pipeline again, once for all changes that wait', target: 10, run: latencies(large, rerun) },
      { name: `the same among ${figure(size / 10)}`, target: 0.8, run: latencies(small, live) },
    ],
    warmUp: 1,
    rounds: 5,
  });
}

export async function mongoAggregateHeap(bench: Bench): Promise<void> {
  const size = bench.scaled(RECORDS);
  const model = flightModel(await bench.connectMongo());
  await fillMongo(model, size);
  const flights = new MongooseRepository(model);
  const expected = linesOf(await runPipeline(model));

  async function heapWhileOpen(): Promise<number> {
    await using results = flights.liveAggregate(BY_ORIGIN);
    checkSameAnswer('liverepo', expected, linesOf(await nextOf(results)));
    return await settledHeap();
  }
  const before = await settledHeap();
  const bytesEach = ((await heapWhileOpen()) - before) / size;
  const work = `Mongo, a record in a \`liveAggregate\` of ${figure(size)}`;
  bench.results.push({ kind: 'footprint', work, bytesEach, target: 200 });
}

/**
 * Each update is sent when the last is acknowledged, and is timed until a result holds it. Each adds one minute of
 * delay, so the minutes that a result has gained tell how many updates it holds.
 */
function latencies({ model, writer, ids }: Venue, follow: (model: Model<Flight>) => Results): Side {
  async function updateEach(sentAt: number[]): Promise<void> {
    for (const _id of ids) {
      sentAt.push(performance.now());
      await writer.collection.updateOne({ _id }, { $inc: { delay: 1 } });
    }
  }

  async function timeResults(results: Results, first: Totals[], sentAt: readonly number[]): Promise<Trial> {
    const durations: number[] = [];
    let rows = first;
    while (durations.length < ids.length) {
      rows = await nextOf(results);
      const now = performance.now();
      const held = minutesIn(rows) - minutesIn(first);
      durations.push(...sentAt.slice(durations.length, held).map((sent) => now - sent));
    }
    checkSameAnswer('The last result', linesOf(await runPipeline(writer)), linesOf(rows));
    return { durations, answer: gains(first, rows) };
  }

  return async () => {
    await using results = follow(model);
    const first = await nextOf(results);
    const sentAt: number[] = [];
    const [trial] = await Promise.all([timeResults(results, first, sentAt), updateEach(sentAt)]);
    return trial;
  };
}

function runPipeline(model: Model<Flight>): Promise<Totals[]> {
  return model.aggregate<Totals>([
    { $group: { _id: '$origin', flights: { $sum: 1 }, lost: { $sum: '$delay' }, worst: { $max: '$delay' } } },
    { $sort: { _id: 1 } },
    { $set: { origin: '$_id' } },
  ]);
}

/** The pipeline's result, and again after any change. Changes that come during a run share the next one. */
function rerun(model: Model<Flight>): Results {
  async function* results(): AsyncGenerator<Totals[]> {
    let isStale = true;
    let wake = (): void => {};
    const stream = await followChangeStream(model, [{ $project: { _id: 1 } }], () => {
      isStale = true;
      wake();
    });
    try {
      for (;;) {
        if (!isStale) await new Promise<void>((resolve) => (wake = resolve));
        isStale = false;
        yield await runPipeline(model);
      }
    } finally {
      await stream[Symbol.asyncDispose]();
    }
  }
  const generator = results();
  return Object.assign(generator, { [Symbol.asyncDispose]: async () => void (await generator.return(undefined)) });
}

async function nextOf(results: Results): Promise<Totals[]> {
  const result = await results.next();
  if (result.done) throw new Error('The results ended early.');
  return result.value;
}

function minutesIn(rows: readonly Totals[]): number {
  return rows.reduce((minutes, { lost }) => minutes + lost, 0);
}

/** What the updates added to each origin, which does not depend on the size of the collection. */
function gains(before: readonly Totals[], after: readonly Totals[]): string[] {
  return after.flatMap(({ origin, lost }, index) => {
    const gain = lost - (before[index]?.lost ?? 0);
    return gain === 0 ? [] : `${origin} +${gain}`;
  });
}

function linesOf(rows: readonly Totals[]): string[] {
  return rows.map(({ origin, flights, lost, worst }) => `${origin} ${flights} ${lost} ${worst}`);
}
