import { increment } from 'liverepo';
import { startMongoEmulator } from 'liverepo/emulator';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose, { Schema, type Connection } from 'mongoose';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { inSeries, times } from '../support/lists.js';

interface Layout {
  readonly label: string;
  readonly key: Record<string, 1 | 'hashed'>;
  readonly where?: { tenant: string };
}

const WRITERS = 4;
const LAYOUTS: readonly Layout[] = [
  { label: 'by hashed `_id`', key: { _id: 'hashed' } },
  { label: 'by tenant', key: { tenant: 1, _id: 1 } },
  { label: 'by tenant, which `where` names', key: { tenant: 1, _id: 1 }, where: { tenant: 'zeta' } },
];

/** Each writer has a connection of its own, so that their increments cannot be summed. */
export async function mongoRouterUpdate(bench: Bench): Promise<void> {
  await using cluster = await startMongoEmulator({ shards: 2 });
  const connect = (): Promise<Connection> =>
    mongoose.createConnection(cluster.uri, { monitorCommands: true }).asPromise();
  const connections = await Promise.all(times(WRITERS, connect));
  try {
    for (const [index, layout] of LAYOUTS.entries()) await contend(bench, connections, `counters${index}`, layout);
  } finally {
    await Promise.all(connections.map((connection) => connection.destroy()));
  }
}

async function contend(bench: Bench, connections: Connection[], name: string, layout: Layout): Promise<void> {
  const [rounds, options] = [bench.scaled(100), layout.where ? { where: layout.where } : {}];
  await shard(connections[0] as Connection, name, layout);
  const schema = new Schema({ _id: String, tenant: String, n: Number }, { autoCreate: false });
  const counters = connections.map((connection) => new MongooseRepository(connection.model(name, schema, name)));
  // A connection's first call also asks how the collection is sharded.
  for (const counter of counters) await counter.set('a', { tenant: 'zeta', n: 0 });
  let commands = 0;
  for (const connection of connections) connection.getClient().on('commandStarted', () => commands++);

  const start = performance.now();
  const count = (counter: (typeof counters)[number]): Promise<unknown[]> =>
    inSeries(times(rounds, String), async () => (await counter.update('a', { n: increment(1) }, options)).n);
  const numbers = (await Promise.all(counters.map(count))).flat().map(Number);
  const [updates, milliseconds] = [WRITERS * rounds, performance.now() - start];
  const expected = times(updates, (index) => String(index + 1));
  checkSameAnswer('liverepo', expected, numbers.sort((a, b) => a - b).map(String));
  bench.results.push({
    kind: 'count',
    work: `Mongo, \`update\` of one field through a router, sharded ${layout.label}`,
    unit: 'commands',
    count: commands / updates,
    target: 1,
    context: `for each of ${figure(updates)} increments of one record by ${WRITERS} clients, in ${figure(milliseconds)} ms`,
  });
}

/** Puts a part of the collection on each shard. */
async function shard(connection: Connection, collection: string, { key }: Layout): Promise<void> {
  const [admin, namespace] = [connection.getClient().db('admin'), `${connection.name}.${collection}`];
  await admin.command({ enableSharding: connection.name, primaryShard: 'shard0' });
  await admin.command({ shardCollection: namespace, key });
  if (!('tenant' in key)) return;
  const middle = { tenant: 'm', _id: '' };
  await admin.command({ split: namespace, middle });
  await admin.command({ moveChunk: namespace, find: middle, to: 'shard1' });
}
