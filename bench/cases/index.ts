import type { Case } from '../harness/bench.js';
import { mongoConsumeChanges } from './consume-changes.js';
import { farMongoRestart, mongoFirstPass, mongoFirstPassHeap, rtdbFirstPass } from './consume-pass.js';
import { mongoCrowd, rtdbCrowd } from './crowd.js';
import { farEvents } from './far-events.js';
import { farMongoBulk, farMongoCreate, farMongoIncrement, farMongoLive, farMongoUpdate } from './far-mongo.js';
import { farRtdbCount, farRtdbGetMany, farRtdbStream } from './far-rtdb-read.js';
import { farRtdbCreateMany, farRtdbIncrement, farRtdbUpdate, farRtdbUpdateMany } from './far-rtdb-write.js';
import { farMongoScopes } from './far-scopes.js';
import { farMongoUpsert } from './far-upserts.js';
import { mongoFrozen, rtdbFrozen } from './frozen.js';
import { mongoIdleHeap, rtdbIdleHeap } from './idle-heap.js';
import { farMongoIdleWorker, farRtdbIdleWorker } from './idle-worker.js';
import { mongoLatency, mongoUpdateLatency, rtdbLatency } from './latency.js';
import { mongoAggregate, mongoAggregateHeap, mongoLiveAggregate } from './mongo-aggregate.js';
import { mongoCreate } from './mongo-create.js';
import { mongoConcurrentGet, mongoGet } from './mongo-get.js';
import { mongoInclude } from './mongo-include.js';
import { mongoIrrelevantBytes, mongoIrrelevantCpu } from './mongo-irrelevant.js';
import { mongoStartCommands, mongoStartDistinct, mongoStartHeap } from './mongo-live-start.js';
import { mongoFind, mongoStream } from './mongo-read.js';
import { mongoRouterUpdate } from './mongo-router.js';
import { mongoTopTen } from './mongo-top-ten.js';
import { mongoWatches } from './mongo-watches.js';
import { rtdbFind, rtdbGet } from './rtdb-read.js';
import { rtdbServerWrite } from './rtdb-server-write.js';
import { rtdbStall } from './rtdb-stall.js';
import { mongoStreamHeap, rtdbStreamHeap } from './stream-heap.js';

/** Every case, in the order of the report. */
export const CASES = {
  'mongo-find': mongoFind,
  'mongo-stream': mongoStream,
  'mongo-get': mongoGet,
  'mongo-get-concurrent': mongoConcurrentGet,
  'mongo-create': mongoCreate,
  'mongo-include': mongoInclude,
  'mongo-router': mongoRouterUpdate,
  'mongo-watches': mongoWatches,
  'mongo-top-ten': mongoTopTen,
  'mongo-crowd': mongoCrowd,
  'mongo-latency': mongoLatency,
  'mongo-update-latency': mongoUpdateLatency,
  'mongo-irrelevant-bytes': mongoIrrelevantBytes,
  'mongo-irrelevant-cpu': mongoIrrelevantCpu,
  'mongo-start-commands': mongoStartCommands,
  'mongo-start-distinct': mongoStartDistinct,
  'mongo-frozen': mongoFrozen,
  'rtdb-find': rtdbFind,
  'rtdb-get': rtdbGet,
  'rtdb-crowd': rtdbCrowd,
  'rtdb-stall': rtdbStall,
  'rtdb-latency': rtdbLatency,
  'rtdb-frozen': rtdbFrozen,
  'rtdb-server-write': rtdbServerWrite,
  'aggregate-once': mongoAggregate,
  'aggregate-live': mongoLiveAggregate,
  // Loaded only when it runs, or TanStack DB would sit in the heap that other cases measure.
  'aggregate-engine': async (bench) => (await import('./aggregate-engine.js')).aggregateEngine(bench),
  'aggregate-heap': mongoAggregateHeap,
  // Agenda and firebase-queue are loaded late for the same reason.
  'workers-mongo-jobs': async (bench) => (await import('./mongo-jobs.js')).mongoJobs(bench),
  'workers-rtdb-jobs': async (bench) => (await import('./rtdb-jobs.js')).rtdbJobs(bench),
  'workers-mongo-claims': async (bench) => (await import('./mongo-jobs.js')).mongoClaims(bench),
  'workers-rtdb-claims': async (bench) => (await import('./rtdb-jobs.js')).rtdbClaims(bench),
  'workers-mongo-idle': farMongoIdleWorker,
  'workers-rtdb-idle': farRtdbIdleWorker,
  'workers-mongo-changes': mongoConsumeChanges,
  'workers-mongo-first-pass': mongoFirstPass,
  'workers-rtdb-first-pass': rtdbFirstPass,
  'workers-mongo-heap': mongoFirstPassHeap,
  'workers-mongo-restart': farMongoRestart,
  'far-mongo-create': farMongoCreate,
  'far-mongo-increment': farMongoIncrement,
  'far-mongo-bulk': farMongoBulk,
  'far-mongo-update': farMongoUpdate,
  'far-mongo-upsert': farMongoUpsert,
  'far-mongo-scopes': farMongoScopes,
  'far-mongo-live': farMongoLive,
  'far-rtdb-count': farRtdbCount,
  'far-rtdb-stream': farRtdbStream,
  'far-rtdb-get-many': farRtdbGetMany,
  'far-rtdb-create-many': farRtdbCreateMany,
  'far-rtdb-update-many': farRtdbUpdateMany,
  'far-rtdb-increment': farRtdbIncrement,
  'far-rtdb-update': farRtdbUpdate,
  'far-events': farEvents,
  'memory-mongo-stream': mongoStreamHeap,
  'memory-rtdb-stream': rtdbStreamHeap,
  'memory-mongo-live': mongoIdleHeap,
  'memory-mongo-start': mongoStartHeap,
  'memory-rtdb-live': rtdbIdleHeap,
} satisfies Record<string, Case>;

export type CaseName = keyof typeof CASES;
