import { MongooseRepository } from 'liverepo/mongoose';
import type { Model } from 'mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder, type Identified } from '../fixtures/answers.js';
import { flightModel, seedMongo, type FlightDocument } from '../fixtures/mongo.js';
import { during, followChangeStream } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { timed, type Trial } from '../harness/trial.js';
import { cycle, spaced } from '../support/lists.js';

type Board = Identified<Flight>[];

const WRITES = 1000;
/** The last write sets this delay, above any other, so a board that shows it is the final one. */
const LAST_DELAY = 10_000;

/** The time from the start of a bulk update by another client until a side has dealt with all of it. */
export async function mongoTopTen(bench: Bench): Promise<void> {
  const writer = flightModel(await bench.connectMongo());
  await seedMongo(writer, await readFlights());
  await writer.collection.createIndex({ delay: -1, _id: -1 });
  const [before, after] = planWrites(await writer.find().sort({ delay: -1, _id: -1 }).lean());
  const model = flightModel(await bench.connectMongo());
  const flights = new MongooseRepository(model);

  async function timeUntil(finalBoard: Promise<Board>): Promise<Trial> {
    return timed(async () => (await Promise.all([finalBoard, setDelays(writer, after)]))[0], inOrder)();
  }

  async function live(): Promise<Trial> {
    await setDelays(writer, before);
    await using boards = flights.live({ orderBy: { delay: 'desc' }, limit: 10 });
    await boards.next();
    return await timeUntil(lastBoard(boards));
  }

  async function requery(mergesChanges: boolean): Promise<Trial> {
    await setDelays(writer, before);
    let changes = 0;
    let wake = (): void => {};
    const stream = await followChangeStream(model, [{ $project: { _id: 1 } }], () => {
      changes++;
      wake();
    });

    async function follow(): Promise<Board> {
      let board: Board = [];
      for (let handled = 0; handled < WRITES;) {
        if (handled === changes) await new Promise<void>((resolve) => (wake = resolve));
        handled = mergesChanges ? changes : handled + 1;
        board = await model.find().sort({ delay: -1, _id: -1 }).limit(10).lean();
      }
      return board;
    }
    return during(stream, () => timeUntil(follow()));
  }

  await bench.compare({
    work: 'Mongo, a live top ten, 1,000 writes',
    liverepo: live,
    baselines: [
      { name: 're-running the query on each change', target: 5, run: () => requery(false) },
      { name: 'the same, once for all changes that wait', target: 1, run: () => requery(true) },
    ],
    warmUp: 2,
    rounds: 9,
  });
}

/** The flights to update, before and after. Most stay off the board, some enter it, and half its first rows leave. */
function planWrites(worstFirst: readonly FlightDocument[]): [FlightDocument[], FlightDocument[]] {
  const leaders = spaced(worstFirst.slice(0, 10), 5);
  const before = spaced(worstFirst.slice(10), WRITES);
  for (const [index, leader] of leaders.entries()) before[index * 200 + 50] = leader;
  const tenth = cycle(worstFirst, 9).delay;
  const after = before.map((flight, index) => {
    if (index === WRITES - 1) return { ...flight, delay: LAST_DELAY };
    if (leaders.includes(flight)) return { ...flight, delay: 0 };
    return { ...flight, delay: index % 20 === 19 ? tenth + index : flight.delay - 1 };
  });
  return [before, after];
}

function setDelays(model: Model<Flight>, flights: readonly FlightDocument[]): Promise<unknown> {
  return model.collection.bulkWrite(
    flights.map(({ _id, delay }) => ({ updateOne: { filter: { _id }, update: { $set: { delay } } } })),
  );
}

async function lastBoard(boards: AsyncIterator<Board, undefined>): Promise<Board> {
  for (;;) {
    const { value: board } = await boards.next();
    if (!board) throw new Error('The live query ended before the last write.');
    if (board[0]?.delay === LAST_DELAY) return board;
  }
}
