import { MongoBackend, type Db, type MongoBackendConfig } from '@agendajs/mongo-backend';
import { Agenda } from 'agenda';
import { MongooseRepository } from 'liverepo/mongoose';
import type { Connection, ConnectOptions, mongo } from 'mongoose';
import {
  CLIENTS,
  countClaims,
  countdown,
  draining,
  drainWith,
  job,
  jobModel,
  workAndKeep,
  type Queue,
} from '../fixtures/jobs.js';
import type { Bench } from '../harness/bench.js';
import { figure } from '../support/format.js';
import { cycle, inSeries, times } from '../support/lists.js';

const JOBS = 5000;
// For each client. A sweep found nothing faster for Agenda. liverepo is faster with more, but then wastes more claims.
const CONCURRENCY = 8;
const AGENDA = { concurrency: 5, lockLimit: 0, processEvery: 60_000 };

export async function mongoJobs(bench: Bench): Promise<void> {
  const [size, clients] = [bench.scaled(JOBS), await connect(bench, {})];
  await bench.compare({
    work: `Mongo \`work\`, ${figure(size)} empty jobs, eight workers`,
    liverepo: draining(await liverepoQueue(clients), size),
    baselines: [{ name: 'Agenda, tuned', target: 2, run: draining(agendaQueue(clients), size) }],
    warmUp: 1,
    rounds: 3,
  });
}

export async function mongoClaims(bench: Bench): Promise<void> {
  const [size, clients] = [bench.scaled(JOBS), await connect(bench, { monitorCommands: true })];
  let claims = 0;
  for (const client of clients) client.getClient().on('commandStarted', (event) => (claims += claimsIn(event)));
  await countClaims(bench, {
    work: `Mongo \`work\`, claims for each of ${figure(size)} jobs, eight workers`,
    size,
    liverepo: await liverepoQueue(clients),
    peer: { name: 'Agenda', queue: agendaQueue(clients) },
    target: 1.1,
    claims: () => claims,
  });
}

function connect(bench: Bench, options: ConnectOptions): Promise<Connection[]> {
  return inSeries(times(CLIENTS, String), () => bench.connectMongo(options));
}

/** For how many jobs a command would set liverepo's lease or Agenda's lock. One that ends a job sets neither. */
function claimsIn({ command }: mongo.CommandStartedEvent): number {
  const [listed] = (command.updates ?? []) as { q: { _id?: { $in?: unknown[] } }; u: unknown }[];
  const stages = [listed?.u ?? (command.findAndModify ? command.update : undefined) ?? []].flat() as {
    $set?: object;
  }[];
  const isClaim = stages.some(({ $set = {} }) => '_liverepo' in $set || 'lockedAt' in $set);
  return isClaim ? (listed?.q._id?.$in?.length ?? 1) : 0;
}

async function liverepoQueue(clients: readonly Connection[]): Promise<Queue> {
  const models = clients.map(jobModel);
  await Promise.all(models.map((model) => model.init()));
  const model = cycle(models, 0);
  return {
    async fill(size) {
      // Not `deleteMany`: the server would step over the deleted keys, and each round be slower than the last.
      await model.collection.drop();
      await model.createIndexes();
      await model.collection.insertMany(times(size, job));
    },
    drain: drainWith(() => models.map((model) => new MongooseRepository(model)), workAndKeep, CONCURRENCY),
    unfinished: () => model.collection.countDocuments({ status: { $ne: 'done' } }),
  };
}

function agendaQueue(clients: readonly Connection[]): Queue {
  const { concurrency, lockLimit, processEvery } = AGENDA;
  const collection = cycle(clients, 0).collection('agendaJobs');
  return {
    async fill(size) {
      await collection.drop();
      // Makes Agenda's index.
      await new MongoBackend(configOf(cycle(clients, 0))).connect();
      // What `agenda.now` stores, in one command.
      const [stored, first] = [{ name: 'empty', type: 'normal', priority: 0, lockedAt: null }, Date.now() - size];
      await collection.insertMany(times(size, (n) => ({ ...stored, data: { n }, nextRunAt: new Date(first + n) })));
    },
    async drain(size, onJob) {
      const { tick, done } = countdown(size);
      const agendas = clients.map((client) => {
        const backend = new MongoBackend(configOf(client));
        const agenda = new Agenda({ backend, processEvery, maxConcurrency: concurrency });
        const handler = ({ attrs }: { attrs: { data: { n: number } } }): Promise<void> =>
          Promise.resolve(onJob(attrs.data.n));
        agenda.define<{ n: number }>('empty', handler, { concurrency, lockLimit });
        return agenda.on('complete', tick);
      });
      await Promise.all([done, ...agendas.map((agenda) => agenda.start())]);
      await Promise.all(agendas.map((agenda) => agenda.stop()));
    },
    unfinished: () => collection.countDocuments({ lastFinishedAt: null }),
  };
}

function configOf({ db }: Connection): MongoBackendConfig {
  // Oldest first, as by default. But by the default sort and its index, each claim scans every locked or finished job.
  const sort = { lockedAt: 'asc', nextRunAt: 'asc' } as const;
  // Mongoose has its own copy of the driver, with types of its own.
  return { mongo: db as unknown as Db, sort };
}
