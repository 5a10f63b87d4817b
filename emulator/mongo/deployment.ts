import { mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../show.js';
import { pickPorts } from './ports.js';
import { makeScratchFolder, type ScratchFolder } from './scratch-folder.js';
import { ServerProcess } from './server-process.js';

export const DATABASE = 'test';
const PORT_ATTEMPTS = 3;

interface DeploymentPlan {
  /** The path of the binary. */
  readonly mongod: string;
  readonly processes: number;
  /** The port of the first process that clients connect to, or 0 for a free one. */
  readonly port: number;
}

/** The processes of one emulator, which share a scratch folder and end together. */
class Deployment {
  readonly #mongod: string;
  readonly #folder: ScratchFolder;
  readonly #ports: number[];
  readonly #servers: ServerProcess[] = [];
  #restarting: Promise<unknown> = Promise.resolve();
  #stopping: Promise<void> | undefined;

  constructor(mongod: string, folder: ScratchFolder, ports: readonly number[]) {
    this.#mongod = mongod;
    this.#folder = folder;
    this.#ports = [...ports];
  }

  /** Takes a port. The first one taken is the plan's. */
  takePort(): number {
    const port = this.#ports.shift();
    if (port === undefined) throw new Error('there are more processes than were planned');
    return port;
  }

  /** Adds a process, and does not start it yet. */
  add(program: string, args: readonly string[], port: number = this.takePort()): ServerProcess {
    const server = new ServerProcess(program, args, this.#folder.path, port);
    this.#servers.push(server);
    return server;
  }

  addMongod(args: readonly string[]): ServerProcess {
    const data = join(this.#folder.path, `data-${this.#servers.length}`);
    mkdirSync(data);
    // The default is 5% of the disk for the oplog and half the memory for the cache, in every member.
    return this.add(this.#mongod, [
      '--dbpath',
      data,
      '--storageEngine',
      'wiredTiger',
      '--oplogSize',
      '512',
      '--wiredTigerCacheSizeGB',
      '1',
      ...args,
    ]);
  }

  /** Shuts these processes down, and starts them on the same ports and data. */
  async restart(servers: readonly ServerProcess[]): Promise<void> {
    if (this.#stopping) throw new Error('MongoDB was stopped, so it cannot restart.');
    const done = restartAfter(this.#restarting, servers);
    this.#restarting = done.catch(() => undefined);
    await done;
  }

  stop(): Promise<void> {
    return (this.#stopping ??= this.#release());
  }

  async #release(): Promise<void> {
    await this.#restarting;
    await Promise.allSettled(this.#servers.map((server) => server.kill()));
    await this.#folder.remove();
  }
}

async function restartAfter(earlier: Promise<unknown>, servers: readonly ServerProcess[]): Promise<void> {
  await earlier;
  await Promise.all(servers.map((server) => server.shutDown()));
  await Promise.all(servers.map((server) => server.start()));
}

/** Lets `build` add and start the processes. If it fails, nothing is left behind. */
export async function deploy<T>(plan: DeploymentPlan, build: (deployment: Deployment) => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const ports = await pickPorts(plan.processes, plan.port);
    const deployment = new Deployment(plan.mongod, await makeScratchFolder(join(tmpdir(), 'liverepo-mongo-')), ports);
    try {
      return await build(deployment);
    } catch (error) {
      await deployment.stop();
      const reason = messageOf(error);
      // Another process can take a port between our probe and the server's bind.
      if (attempt < PORT_ATTEMPTS && reason.includes('already in use')) continue;
      throw new Error(`MongoDB did not start from ${plan.mongod}: ${reason}`, { cause: error });
    }
  }
}
