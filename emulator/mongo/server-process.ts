import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { createClient } from './launcher.js';
import { LOOPBACK } from './ports.js';
import { startInFolder } from './scratch-folder.js';

const IS_POSIX = process.platform !== 'win32';
const DEADLINE_MS = 60_000;
const POLL_MS = 20;

/** One `mongod` or `mongos` on loopback. Its log and its pid file are in a scratch folder. */
export class ServerProcess {
  readonly host: string;
  readonly #program: string;
  readonly #args: readonly string[];
  readonly #logFile: string;
  readonly #folder: string;
  /** Set while the process runs. */
  #child: ChildProcess | undefined;

  constructor(program: string, args: readonly string[], folder: string, port: number) {
    this.host = `${LOOPBACK}:${port}`;
    this.#program = program;
    this.#args = [
      ...['--bind_ip', LOOPBACK, '--port', String(port), '--setParameter', 'enableTestCommands=1'],
      ...(IS_POSIX ? ['--nounixsocket'] : []),
      ...args,
    ];
    this.#logFile = join(folder, `${port}.log`);
    this.#folder = folder;
  }

  /** Resolves once the process listens. The log says so: an answer on the port could come from somebody else's server. */
  async start(): Promise<void> {
    await this.#spawn();
    await waitUntil(`${this.host} did not begin to listen`, async () => {
      const hasEnded = !this.#child;
      const log = await readFile(this.#logFile, 'utf8');
      if (hasEnded) throw new Error(`${basename(this.#program)} ended at once: ${complaintIn(log)}`);
      return log.includes('Waiting for connections');
    });
  }

  /** Runs one command on this very process. */
  async command(command: mongo.Document): Promise<mongo.Document> {
    const client = createClient(`mongodb://${this.host}/?directConnection=true`);
    try {
      return await client.db('admin').command(command);
    } finally {
      await client.close();
    }
  }

  /** Shuts down cleanly and keeps the data. */
  async shutDown(): Promise<void> {
    // The server hangs up in place of an answer.
    await this.command({ shutdown: 1, force: true, timeoutSecs: 1 }).catch(() => undefined);
    await waitUntil(`${this.host} did not shut down`, () => Promise.resolve(!this.#child));
  }

  /** Ends the process at once. For data that is about to be deleted, a clean shutdown only costs seconds. */
  async kill(): Promise<void> {
    if (!this.#child) return;
    const exited = once(this.#child, 'exit');
    this.#child.kill('SIGKILL');
    await exited;
  }

  async #spawn(): Promise<void> {
    const log = openSync(this.#logFile, 'w');
    // In a process group of its own, the server survives Ctrl-C for as long as the caller's clean-up needs it.
    const { child } = startInFolder(this.#folder, [this.#program, ...this.#args], (program, args) => ({
      child: spawn(program, args, { detached: IS_POSIX, stdio: ['ignore', log, log], windowsHide: true }),
    }));
    closeSync(log);
    if (child.pid !== undefined) this.#child = child.once('exit', () => (this.#child = undefined));
    await once(child, 'spawn');
  }
}

/** Polls a server's state. `failure` says what is wrong if the state never comes. */
export async function waitUntil(failure: string, isReached: () => Promise<boolean>): Promise<void> {
  const deadline = Date.now() + DEADLINE_MS;
  while (!(await isReached())) {
    if (Date.now() > deadline) throw new Error(`${failure} in ${DEADLINE_MS / 1000} s`);
    await delay(POLL_MS);
  }
}

/** The first entry of severity Error or Fatal. A bad flag is refused in plain text, before the log begins. */
function complaintIn(log: string): string {
  const lines = log.split('\n').filter(Boolean);
  const complaint = lines.find((line) => /"s":"[EF]"/.test(line)) ?? lines.find((line) => !line.startsWith('{'));
  return complaint?.replace(/^\{.*?"msg":/, '') ?? 'its log gives no reason';
}
