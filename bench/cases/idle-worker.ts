import { setTimeout as delay } from 'node:timers/promises';
import type { Repository } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { keyOf } from '../fixtures/firebase.js';
import { job, jobModel, jobRepository, workAndDelete, workAndKeep, type Job } from '../fixtures/jobs.js';
import type { Bench } from '../harness/bench.js';
import { ROUND_TRIP_MS } from '../harness/link.js';
import { median } from '../harness/statistics.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { inSeries, times } from '../support/lists.js';

interface Setting {
  readonly database: string;
  readonly jobs: Repository<Job>;
  readonly start: typeof workAndKeep;
  /** By another client, which is as far from the server as the worker is. */
  readonly write: (job: Job) => Promise<unknown>;
}

/** The first jobs also wait for the worker to start and for connections to open. */
const [WARM_UP, JOBS] = [3, 15];
/** Enough for the worker to finish a job, to find no other, and to wait again. */
const PAUSE_MS = 10 * ROUND_TRIP_MS;

export async function farMongoIdleWorker(bench: Bench): Promise<void> {
  const model = jobModel((await bench.connectFarMongo({})).connection);
  const other = jobModel((await bench.connectFarMongo({})).connection);
  await Promise.all([model.init(), other.init()]);
  const write = (job: Job): Promise<unknown> => other.collection.insertOne(job);
  await timeWaking(bench, { database: 'Mongo', jobs: new MongooseRepository(model), start: workAndKeep, write });
}

export async function farRtdbIdleWorker(bench: Bench): Promise<void> {
  const { url } = await bench.linkTo(await bench.startFirebase(['status']));
  const other = firebaseClient(url).ref('jobs');
  const write = (job: Job): Promise<unknown> => other.child(keyOf(job.n)).set(job);
  await timeWaking(bench, { database: 'RTDB', jobs: jobRepository(firebaseClient(url)), start: workAndDelete, write });
}

/** Round trips are taken from the time, since the relay cannot tell that an event follows from another client's write. */
async function timeWaking(bench: Bench, { database, jobs, start, write }: Setting): Promise<void> {
  let onJob: (n: number) => void = () => {};

  async function timeOne(written: Job): Promise<number> {
    await delay(PAUSE_MS);
    const handled = new Promise<[number, number]>((resolve) => (onJob = (n) => resolve([n, performance.now()])));
    const before = performance.now();
    const [[n, after]] = await Promise.all([handled, write(written)]);
    if (n !== written.n) throw new Error(`Job ${n} ran in place of job ${written.n}.`);
    return after - before;
  }

  const timing = inSeries(times(WARM_UP + JOBS, job), timeOne).finally(() => jobs.close());
  const [durations] = await Promise.all([timing, start(jobs, (n) => onJob(n), 1)]);
  const milliseconds = median(durations.slice(WARM_UP));
  bench.results.push({
    kind: 'count',
    work: `${database} \`work\`, round trips from a write to the handler of an idle worker`,
    unit: 'round trips',
    count: milliseconds / ROUND_TRIP_MS,
    target: 3,
    context: `${figure(milliseconds)} ms at ${ROUND_TRIP_MS} ms, the median of ${JOBS}`,
  });
}
