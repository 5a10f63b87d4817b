import { createRequire } from 'node:module';
import type { Database, Reference } from 'firebase-admin/database';
import { keyOf } from '../fixtures/firebase.js';
import {
  CLIENTS,
  countClaims,
  countdown,
  draining,
  drainWith,
  job,
  jobRepository,
  workAndDelete,
  type Job,
  type Queue,
} from '../fixtures/jobs.js';
import type { Bench } from '../harness/bench.js';
import { tapPuts, type ConditionalPut } from '../harness/put-tap.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { times } from '../support/lists.js';

/** The part that is used here. The package has no types. */
const FirebaseQueue = createRequire(import.meta.url)('firebase-queue') as new (
  refs: { tasksRef: Reference; specsRef: Reference },
  options: { numWorkers: number },
  handler: (task: Job, progress: unknown, resolve: () => Promise<void>) => void,
) => { shutdown(): Promise<void> };

const JOBS = 2000;
const INDEXES = ['status', '_state'];
// For each client. A sweep found nothing faster for either side.
const CONCURRENCY = 4;
const PEER_CONCURRENCY = 1;

export async function rtdbJobs(bench: Bench): Promise<void> {
  const [size, url] = [bench.scaled(JOBS), await bench.startFirebase(INDEXES)];
  const [admin, clients] = [firebaseClient(url), await connect(url)];
  await bench.compare({
    work: `RTDB \`work\`, ${figure(size)} empty jobs, eight workers`,
    liverepo: draining(liverepoQueue(admin, clients), size),
    baselines: [{ name: 'firebase-queue', target: 5, run: draining(peerQueue(admin, clients), size) }],
    warmUp: 1,
    rounds: 3,
  });
}

export async function rtdbClaims(bench: Bench): Promise<void> {
  const [size, url] = [bench.scaled(JOBS), await bench.startFirebase(INDEXES)];
  let claims = 0;
  const [admin, clients] = [firebaseClient(url), await connect(await tapPuts(url, (put) => isClaim(put) && claims++))];
  await countClaims(bench, {
    work: `RTDB \`work\`, claims for each of ${figure(size)} jobs, eight workers`,
    size,
    liverepo: liverepoQueue(admin, clients),
    peer: { name: 'firebase-queue', queue: peerQueue(admin, clients) },
    target: 1.5,
    claims: () => claims,
  });
}

async function connect(url: string): Promise<Database[]> {
  const clients = times(CLIENTS, () => firebaseClient(url));
  // A client connects at its first request, which is not to be timed.
  await Promise.all(clients.map((client) => client.ref('nothing').once('value')));
  return clients;
}

/** Whether a put carries a lease: liverepo's `_liverepo`, or firebase-queue's `_owner`. */
function isClaim({ p: path, d: data }: ConditionalPut): boolean {
  if (typeof data !== 'object' || data === null) return false;
  return path.endsWith('/_liverepo') || '_liverepo' in data || '_owner' in data;
}

function storedAt(ref: Reference): Omit<Queue, 'drain'> {
  return {
    fill: (size) => ref.set(Object.fromEntries(times(size, (n) => [keyOf(n), job(n)]))),
    unfinished: async () => (await ref.get()).numChildren(),
  };
}

function liverepoQueue(admin: Database, clients: readonly Database[]): Queue {
  return {
    ...storedAt(admin.ref('jobs')),
    drain: drainWith(() => clients.map(jobRepository), workAndDelete, CONCURRENCY),
  };
}

function peerQueue(admin: Database, clients: readonly Database[]): Queue {
  async function drain(size: number, onJob: (n: number) => void): Promise<void> {
    const { tick, done } = countdown(size);
    const queues = clients.map((client) => {
      const refs = { tasksRef: client.ref('tasks'), specsRef: client.ref('specs') };
      return new FirebaseQueue(refs, { numWorkers: PEER_CONCURRENCY }, ({ n }, _, resolve) => {
        onJob(n);
        void resolve().then(tick);
      });
    });
    await done;
    await Promise.all(queues.map((queue) => queue.shutdown()));
  }
  return { ...storedAt(admin.ref('tasks')), drain };
}
