import { gte, type WithId } from 'liverepo';
import type { Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import { farFirebase, FEW_ROUNDS } from '../fixtures/far.js';
import { childrenOf, fromSnapshot, keyOf } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import { collect, spaced, times } from '../support/lists.js';

const RECORDS = 20_000;
const PAGE = 1000;

export async function farRtdbCount(bench: Bench): Promise<void> {
  const { link, ref, flights } = await farFirebase(bench, RECORDS);
  const asAnswer = (count: number): string[] => [String(count)];
  const inOneGet = link.timed(async () => (await ref.orderByChild('delay').startAt(5).get()).numChildren(), asAnswer);
  await bench.compare({
    work: 'RTDB `count` of 7,656',
    liverepo: link.timed(() => flights.count({ where: { delay: gte(5) } }), asAnswer),
    baselines: [{ name: 'one `get`', target: 0.7, run: inOneGet }],
    ...FEW_ROUNDS,
  });
}

export async function farRtdbStream(bench: Bench): Promise<void> {
  const { link, ref, flights } = await farFirebase(bench, RECORDS);

  async function readPages(): Promise<WithId<Flight>[]> {
    const all: WithId<Flight>[] = [];
    for (;;) {
      const last = all.at(-1);
      const rest = last ? ref.orderByKey().startAfter(last.id) : ref.orderByKey();
      const page = childrenOf(await rest.limitToFirst(PAGE).get());
      all.push(...page);
      if (page.length < PAGE) return all;
    }
  }
  await bench.compare({
    work: 'RTDB `stream` of 20,000',
    liverepo: link.timed(() => collect(flights.stream()), inOrder),
    baselines: [{ name: 'pages of 1,000, one after another', target: 2, run: link.timed(readPages, inOrder) }],
    ...FEW_ROUNDS,
  });
}

export async function farRtdbGetMany(bench: Bench): Promise<void> {
  const { link, ref, flights } = await farFirebase(bench, RECORDS);
  const ids = spaced(times(RECORDS, keyOf), 1000);
  const getEach = link.timed(() => Promise.all(ids.map((id) => ref.child(id).get().then(fromSnapshot))), inOrder);
  await bench.compare({
    work: 'RTDB `getMany` of 1,000',
    liverepo: link.timed(() => flights.getMany(ids), inOrder),
    baselines: [{ name: '1,000 `get` calls at once', target: 0.8, run: getEach }],
    ...FEW_ROUNDS,
  });
}
