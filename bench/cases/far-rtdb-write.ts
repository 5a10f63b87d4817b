import { ServerValue } from 'firebase-admin/database';
import { increment } from 'liverepo';
import { readFlights, type Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { farFirebase, FEW_ROUNDS, type FarFirebase } from '../fixtures/far.js';
import { childrenOf, keyOf, toStored } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import { prepared, type Side } from '../harness/trial.js';
import { inSeries, spaced, times } from '../support/lists.js';

/** Makes sides that each start from `records`, and whose answer is what they leave in the database. */
function sidesFrom(records: readonly Flight[], { link, near }: FarFirebase): (write: () => Promise<unknown>) => Side {
  const stored = Object.fromEntries(records.map((flight, index) => [keyOf(index), toStored(flight)]));
  const left = async (): Promise<string[]> => inOrder(childrenOf(await near.get()));
  return (write) => prepared(() => near.set(stored), link.timed(write, left));
}

export async function farRtdbCreateMany(bench: Bench): Promise<void> {
  const far = await farFirebase(bench, 0);
  const side = sidesFrom([], far);
  const records = spaced(await readFlights(), 1000).map((flight, index) => ({ id: keyOf(index), ...flight }));
  const claim = ({ id, ...flight }: Flight & { id: string }): Promise<unknown> =>
    far.ref.child(id).transaction((current) => (current === null ? toStored(flight) : undefined), undefined, false);
  await bench.compare({
    work: "RTDB `createMany` of 1,000 with the caller's ids",
    liverepo: side(() => far.flights.createMany(records)),
    baselines: [
      { name: 'a transaction each, all at once', target: 0.9, run: side(() => Promise.all(records.map(claim))) },
    ],
    ...FEW_ROUNDS,
  });
}

export async function farRtdbUpdateMany(bench: Bench): Promise<void> {
  const far = await farFirebase(bench, 0);
  const data = spaced(await readFlights(), 2000);
  const side = sidesFrom(
    data.map((flight, index) => ({ ...flight, origin: index % 2 === 0 ? 'SFO' : 'LAX' })),
    far,
  );

  async function queryAndUpdate(): Promise<void> {
    const changes: Record<string, number> = {};
    const matches = await far.ref.orderByChild('origin').equalTo('SFO').get();
    matches.forEach(({ key }) => void (changes[`${key}/distance`] = 1));
    await far.ref.update(changes);
  }
  await bench.compare({
    work: 'RTDB `updateMany` of 1,000',
    liverepo: side(() => far.flights.updateMany({ where: { origin: 'SFO' } }, { distance: 1 })),
    baselines: [{ name: 'one query and one multi-path update', target: 0.3, run: side(queryAndUpdate) }],
    ...FEW_ROUNDS,
  });
}

export async function farRtdbIncrement(bench: Bench): Promise<void> {
  const far = await farFirebase(bench, 0);
  const side = sidesFrom(spaced(await readFlights(), 1), far);
  const fifty = (add: () => Promise<unknown>): Side => side(() => Promise.all(times(50, add)));
  const onServer = fifty(() => far.ref.child(keyOf(0)).update({ delay: ServerValue.increment(1) }));
  await bench.compare({
    work: 'RTDB, 50 `increment` updates of one record at once',
    liverepo: fifty(() => far.flights.update(keyOf(0), { delay: increment(1) })),
    baselines: [{ name: '`ServerValue.increment` each', target: 0.3, run: onServer }],
    ...FEW_ROUNDS,
  });
}

export async function farRtdbUpdate(bench: Bench): Promise<void> {
  const far = await farFirebase(bench, 0);
  const ids = times(5, keyOf);
  const side = sidesFrom(spaced(await readFlights(), ids.length), far);
  const patch = { distance: 1 };
  const run = side(() => inSeries(ids, (id) => far.ref.child(id).update(patch)));
  for (const [method, target] of [['merge', 0.95] as const, ['update', 0.45] as const]) {
    await bench.compare({
      work: `RTDB \`${method}\` of one field, 5 one after another`,
      liverepo: side(() => inSeries<string, unknown>(ids, (id) => far.flights[method](id, patch))),
      baselines: [{ name: "the SDK's `update`", target, run }],
      ...FEW_ROUNDS,
    });
  }
}
