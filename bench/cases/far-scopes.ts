import type { Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder, type Identified } from '../fixtures/answers.js';
import { farMongo } from '../fixtures/far.js';
import { flightModel, seedMongo } from '../fixtures/mongo.js';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer, prepared, type Side } from '../harness/trial.js';
import { inSeries, spaced, times } from '../support/lists.js';

type Flights = Pick<Repository<Flight>, 'get' | 'update' | 'find'>;
type Work = (open: () => Flights) => Promise<(Identified<Flight> | null)[]>;

const SCOPE = { origin: 'SFO' };
const TOP_TEN = { orderBy: { delay: 'desc' }, limit: 10 } as const;
const VIEWERS = 500;

/** All of them are in the scope, so that both sides give the same answer. */
async function flightsInScope(): Promise<Flight[]> {
  return spaced(await readFlights(), 100).map((flight) => ({ ...flight, ...SCOPE }));
}

export async function farMongoScopes(bench: Bench): Promise<void> {
  const { link, model, near } = await farMongo(bench);
  const flights = new MongooseRepository(model);
  const ids = await seedMongo(near, await flightsInScope());
  const few = ids.slice(0, 5);
  const works: Record<string, Work> = {
    '`get`, 5 one after another': (open) => inSeries(few, (id) => open().get(id)),
    '`get`, 100 at once': (open) => Promise.all(ids.map((id) => open().get(id))),
    '`update`, 5 one after another': (open) => inSeries(few, (id) => open().update(id, { delay: 60 })),
    '`find` of ten, 5 one after another': async (open) => (await inSeries(few, () => open().find(TOP_TEN))).flat(),
  };
  for (const [name, work] of Object.entries(works)) {
    const side = (open: () => Flights): Side =>
      prepared(
        () => near.updateMany({}, { delay: 0 }),
        link.timed(() => work(open), inOrder),
      );
    await bench.compare({
      work: `Mongo, scoped ${name}`,
      // A service makes a view for each request, so that is timed too.
      liverepo: side(() => flights.scope(SCOPE)),
      baselines: [{ name: 'the same with no scope', target: 0.95, run: side(() => flights) }],
      // A hundred reads at once take so little CPU that it is long before the code is optimised.
      warmUp: 15,
      rounds: 9,
    });
  }
  await countReadsOfViewers(bench);
}

async function countReadsOfViewers(bench: Bench): Promise<void> {
  const { connection } = await bench.connectFarMongo({ monitorCommands: true });
  const flights = new MongooseRepository(flightModel(connection));
  const viewers = times(VIEWERS, () => flights.scope(SCOPE).live(TOP_TEN));
  const leaders = (): Promise<string[]> =>
    Promise.all(viewers.map(async (each) => (await each.next()).value?.[0]?.id ?? ''));
  await leaders();
  const [late] = await flightsInScope();
  let reads = 0;
  // The change stream waits with `getMore` whether anything is written or not.
  connection
    .getClient()
    .on('commandStarted', ({ commandName }) => (reads += Number(/^(find|aggregate)$/.test(commandName))));
  const { id } = await flights.scope(SCOPE).create({ ...late, delay: 9999 });
  checkSameAnswer(
    'liverepo',
    times(VIEWERS, () => id),
    await leaders(),
  );
  await flights.close();
  const work = `Mongo, reads for one write with ${VIEWERS} viewers of a scoped live top ten`;
  bench.results.push({
    kind: 'count',
    work,
    unit: 'commands',
    count: reads,
    target: 0,
    context: 'each with a view of its own',
  });
}
