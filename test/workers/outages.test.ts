import { increment } from 'liverepo';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { gate } from '../support/gate.js';
import { frameText } from '../support/proxy.js';
import { consumer, worker } from './support.js';

const holds = (text) => (chunk) => chunk.includes(text) || frameText(chunk).includes(text);

onEachDatabase((backend) => {
  test('an outage that is shorter than the lease aborts no handler, and repeats nothing', async () => {
    const { repo, other, proxy } = await backend.viaProxy([{ id: 'a', n: 1 }]);
    const release = gate();
    const search = consumer(repo, {}, {}, () => release.wait());
    await release.reached;
    proxy.down();
    await search.reaches('reconnecting');
    release.open();
    await other.create({ id: 'b', n: 2 });
    proxy.restore();
    await search.reaches('live');
    await search.sees('added a', 'added b');
    expect(search.runs.map(({ term, signal }) => [term, signal.aborted])).toEqual([1, 2].map(() => [1, false]));
  });

  test('a job whose end is sent twice, since the answer was lost, is finished once', async () => {
    const { repo, other, proxy } = await backend.viaProxy([{ id: 'a', group: 'queued' }]);
    const handler = () => (proxy.loseAnswerTo(holds('finished')), { group: 'finished', m: increment(1) });
    const { done, runs, errors } = worker(repo, { where: { group: 'queued' } }, handler, { until: 'idle' });
    await done;
    expect([await other.get('a'), runs.length, errors]).toEqual([{ id: 'a', group: 'finished', m: 1 }, 1, []]);
  });

  test('a stop does not wait for a server that is down', async () => {
    const { repo, proxy } = await backend.viaProxy([{ id: 'a', group: 'queued' }]);
    const [release, lease] = [gate(), 3_600_000];
    const handler = () => release.wait().then(() => null);
    const workers = [consumer(repo, {}, { lease }, handler), worker(repo, {}, handler, { lease })];
    await expect.poll(() => workers.map(({ runs }) => runs.length)).toEqual([1, 1]);
    proxy.down();
    release.open();
    await expect(Promise.all(workers.map(({ stop }) => stop()))).resolves.toEqual([undefined, undefined]);
  });
});
