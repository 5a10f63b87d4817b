import { DATABASE, deploy } from './deployment.js';
import { findMongod } from './find-mongod.js';
import { waitUntil, type ServerProcess } from './server-process.js';

export interface ReplicaSetOptions {
  readonly members?: number | undefined;
  readonly port?: number | undefined;
}

interface ReplicaSet {
  readonly uri: string;
  stop(): Promise<void>;
  /** Stops every member, then starts them on the same ports and data. Resolves once there is a primary. */
  restart(): Promise<void>;
}

const NAME = 'liverepo';

/** Starts a replica set on loopback, and resolves once it has a primary. */
export async function launchReplicaSet({ members = 1, port = 0 }: ReplicaSetOptions = {}): Promise<ReplicaSet> {
  const mongod = await findMongod();
  return deploy({ mongod: mongod.path, processes: members, port }, async (deployment) => {
    const servers = Array.from({ length: members }, () => deployment.addMongod(['--replSet', NAME]));
    await formReplicaSet(NAME, servers);
    return {
      uri: `mongodb://${hostsOf(servers)}/${DATABASE}?replicaSet=${NAME}`,
      stop: () => deployment.stop(),
      async restart() {
        await deployment.restart(servers);
        await waitForPrimary(servers);
      },
    };
  });
}

export const hostsOf = (servers: readonly ServerProcess[]): string => servers.map(({ host }) => host).join(',');

/** Starts the members, makes a set of them, and resolves once it has a primary. */
export async function formReplicaSet(name: string, servers: readonly ServerProcess[]): Promise<void> {
  await Promise.all(servers.map((server) => server.start()));
  const members = servers.map(({ host }, _id) => ({ _id, host }));
  // By default, a failover takes ten seconds.
  await servers[0]?.command({ replSetInitiate: { _id: name, members, settings: { electionTimeoutMillis: 500 } } });
  await waitForPrimary(servers);
}

function waitForPrimary(servers: readonly ServerProcess[]): Promise<void> {
  return waitUntil('the replica set elected no primary', async () => {
    const states = await Promise.all(servers.map((server) => server.command({ hello: 1 })));
    return states.some(({ isWritablePrimary }) => isWritablePrimary === true);
  });
}
