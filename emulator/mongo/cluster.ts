import { DATABASE, deploy } from './deployment.js';
import { findMongodWithRouter } from './find-mongod.js';
import { formReplicaSet, hostsOf, type ReplicaSetOptions } from './replica-set.js';
import type { ServerProcess } from './server-process.js';

interface ClusterOptions extends ReplicaSetOptions {
  readonly shards: number;
  /**
   * The servers' `periodicNoopIntervalSecs`. A router holds a change back until every shard, and the config server, has
   * written something later, and an idle one writes only this often. MongoDB's default is 10.
   */
  readonly noopSeconds?: number;
}

interface Cluster {
  readonly uri: string;
  stop(): Promise<void>;
  /** Stops one of the two routers, then starts it on the same port. */
  restartRouter(index: number): Promise<void>;
}

const ROUTERS = 2;
const CONFIG_SET = 'config-server';

/** Starts a config server, the shards `shard0`, `shard1` and so on, and two routers. `port` is the first router's. */
export async function launchCluster(options: ClusterOptions): Promise<Cluster> {
  const { shards, members = 1, port = 0, noopSeconds = 1 } = options;
  const { mongod, mongos } = await findMongodWithRouter();
  return deploy({ mongod, processes: ROUTERS + 1 + shards * members, port }, async (deployment) => {
    const addMember = (set: string, role: string): ServerProcess =>
      deployment.addMongod(['--replSet', set, role, '--setParameter', `periodicNoopIntervalSecs=${noopSeconds}`]);
    const routerPorts = Array.from({ length: ROUTERS }, () => deployment.takePort());
    const config = addMember(CONFIG_SET, '--configsvr');
    const routers = routerPorts.map((own) =>
      deployment.add(mongos, ['--configdb', `${CONFIG_SET}/${config.host}`], own),
    );
    const sets = Array.from({ length: shards }, (_, index) => `shard${index}`).map((name) => ({
      name,
      servers: Array.from({ length: members }, () => addMember(name, '--shardsvr')),
    }));

    await Promise.all([
      startRouters(config, routers),
      ...sets.map(({ name, servers }) => formReplicaSet(name, servers)),
    ]);
    for (const { name, servers } of sets) await routers[0]?.command({ addShard: `${name}/${hostsOf(servers)}`, name });
    // A router learns of new shards when it next talks to the config server.
    await Promise.all(routers.map((router) => router.command({ listShards: 1 })));
    return {
      uri: `mongodb://${hostsOf(routers)}/${DATABASE}`,
      stop: () => deployment.stop(),
      restartRouter: (index) => deployment.restart(routers.slice(index, index + 1)),
    };
  });
}

/** A router that finds no config server waits for seconds before it looks again. */
async function startRouters(config: ServerProcess, routers: readonly ServerProcess[]): Promise<void> {
  await formReplicaSet(CONFIG_SET, [config]);
  await Promise.all(routers.map((router) => router.start()));
}
