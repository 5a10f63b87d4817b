import * as tanstack from '@tanstack/db';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { limitsOf } from '../../src/core/aggregates/prepare.js';
import { Tally } from '../../src/core/aggregates/tally.js';
import type { Aggregates } from '../../src/driver/driver.js';
import { max, sum } from '../../src/index.js';
import { parseAggregation, type Cell } from '../../src/query/aggregation.js';
import { keyOf } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import type { Side } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { cycle, spaced, times } from '../support/lists.js';
// The package does not export its engine, so this one case runs the source.

type Row = Pick<Flight, 'origin' | 'delay'> & { id: string };

interface Change {
  readonly type: 'insert' | 'update' | 'delete';
  readonly value: Row;
}

/** Takes in one change, and gives the sum and the maximum as they are after it. */
type Engine = (change: Change) => readonly unknown[];

/** No database takes part: each side is handed the changes, one at a time. */
export async function aggregateEngine(bench: Bench): Promise<void> {
  const flights = await readFlights();
  const rows = times(bench.scaled(50_000), (index) => ({
    id: keyOf(index),
    origin: 'SFO',
    delay: cycle(flights, index).delay,
  }));
  const changes = planChanges(rows);
  await bench.compare({
    work: `The engine alone, a change to the sum and maximum of one group of ${figure(rows.length)}`,
    liverepo: timeEach(changes, ownEngine(rows)),
    baselines: [{ name: '`@tanstack/db`', target: 100, run: timeEach(changes, await tanstackEngine(rows)) }],
    // A round has only twenty changes, and both sides are to run as compiled code.
    warmUp: 200,
    rounds: 51,
  });
}

/** Deletes the maximum five times over and updates five other records. Then it undoes that, for the next round. */
function planChanges(rows: readonly Row[]): Change[] {
  const worstFirst = rows.toSorted((a, b) => b.delay - a.delay);
  const [worst, others] = [worstFirst.slice(0, 5), spaced(worstFirst.slice(5), 5)];
  return [
    ...worst.map((value): Change => ({ type: 'delete', value })),
    ...others.map((row): Change => ({ type: 'update', value: { ...row, delay: row.delay + 60 } })),
    ...worst.map((value): Change => ({ type: 'insert', value })),
    ...others.map((value): Change => ({ type: 'update', value })),
  ];
}

function timeEach(changes: readonly Change[], engine: Engine): Side {
  return () => {
    const durations: number[] = [];
    const answer = changes.map((change) => {
      const start = performance.now();
      const result = engine(change);
      durations.push(performance.now() - start);
      return result.join();
    });
    return Promise.resolve({ durations, answer });
  };
}

function ownEngine(rows: readonly Row[]): Engine {
  const query = { groupBy: { origin: 'origin' }, compute: { lost: sum('delay'), worst: max('delay') } };
  const fields: Aggregates = {
    readerOf: (field) => (entry) => entry.data[field.name] as Cell,
    elementsReaderOf: () => () => [],
    server: undefined,
  };
  const tally = new Tally(parseAggregation(query), fields, limitsOf(undefined), () => {});
  const store = (row: Row): void => tally.apply(row.id, { id: row.id, key: row.id, data: row });
  rows.forEach(store);
  tally.publish();
  return ({ type, value }) => {
    if (type === 'delete') tally.apply(value.id, undefined);
    else store(value);
    tally.publish();
    return cycle(tally.rows(), 0).slice(1);
  };
}

/** Changes go in as they do from a server, which spares TanStack DB the work of an optimistic mutation. */
async function tanstackEngine(rows: readonly Row[]): Promise<Engine> {
  let send: (changes: readonly Change[]) => void = () => {};
  const flights = tanstack.createCollection<Row, string>({
    getKey: ({ id }) => id,
    sync: {
      sync({ begin, write, commit, markReady }) {
        send = (changes) => {
          begin();
          for (const change of changes) write(change);
          void commit();
        };
        send(rows.map((value) => ({ type: 'insert', value })));
        markReady();
      },
    },
  });
  const totals = tanstack.createLiveQueryCollection((query) =>
    query
      .from({ flight: flights })
      .groupBy(({ flight }) => flight.origin)
      .select(({ flight }) => ({ lost: tanstack.sum(flight.delay), worst: tanstack.max(flight.delay) })),
  );
  // A live query that has no subscriber is cleaned up after a few seconds.
  totals.subscribeChanges(() => {});
  await totals.preload();
  return (change) => {
    send([change]);
    const { lost, worst } = cycle(totals.toArray, 0);
    return [lost, worst];
  };
}
