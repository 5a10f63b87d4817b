import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { afterAll, beforeAll } from 'vitest';

const pathOf = (path) => fileURLToPath(new URL(path, import.meta.url));

/** Bundles the program once. A process then starts in less than half the time that it takes with tsx. */
export function useProgram() {
  const program = {};
  beforeAll(async () => {
    program.folder = await mkdtemp(join(tmpdir(), 'liverepo-workers-'));
    program.path = join(program.folder, 'main.cjs');
    const entryPoints = [pathOf('program/main.ts')];
    const shape = { bundle: true, packages: 'external', platform: 'node', target: 'node20' };
    await build({ ...shape, entryPoints, outfile: program.path });
  });
  afterAll(() => rm(program.folder, { recursive: true, force: true }));
  return program;
}

/** A child process. It runs any number of members, each on a connection of its own. */
class Instance {
  members = new Map();

  constructor({ path }, hours) {
    // The Firebase SDK prefers this variable to any URL.
    const { FIREBASE_DATABASE_EMULATOR_HOST, ...inherited } = process.env;
    const env = { ...inherited, NODE_PATH: pathOf('../../../node_modules') };
    // Optimising code costs more than it gains in so short a life.
    const execArgv = ['--max-opt=1'];
    this.child = fork(path, [hours], { env, execArgv, stdio: ['ignore', 'ignore', 'pipe', 'ipc'] });
    let stderr = '';
    this.child.stderr.on('data', (chunk) => (stderr += chunk));
    this.child.on('message', (message) => void this.#answer(message));
    this.closed = once(this.child, 'close').then(([code, signal]) => {
      const failure = this.isKilled ? undefined : `Its process ended with ${signal ?? code}: ${stderr}`;
      for (const member of this.members.values()) member.hear('ended', failure);
    });
  }

  async #answer({ member, type, value, call }) {
    await this.members.get(member).hear(type, value);
    if (call) this.send({ type: 'reply', value: call });
  }

  /** The callback takes the error of a message to a process that has been killed. */
  send = (message) => this.child.send(message, () => {});
  stop = () => this.child.kill('SIGSTOP');
  resume = () => this.child.kill('SIGCONT');

  kill() {
    this.isKilled = true;
    this.child.kill('SIGKILL');
    return this.closed;
  }
}

/** The processes of one group of tests. They share `ahead` and `behind`, whose clocks are that by seven hours. */
export function useFleet(program) {
  const instances = [];
  const spare = [];
  const fleet = {
    /** A process that a test may stop or kill, since it is that test's alone. Its clock is three hours ahead. */
    borrow({ missesPauses = false } = {}) {
      const instance = spare.pop() ?? start(3);
      instance.send({ type: 'missPauses', value: missesPauses });
      return instance;
    },
    giveBack: (instance) => spare.push(instance),
  };

  function start(hours) {
    instances.push(new Instance(program, hours));
    return instances.at(-1);
  }

  // A stopped process would not notice that its parent has gone.
  const killAll = () => Promise.all(instances.map((instance) => instance.kill()));
  beforeAll(() => {
    process.on('exit', killAll);
    Object.assign(fleet, { ahead: start(7), behind: start(-7) });
  });
  afterAll(async () => {
    await killAll();
    process.off('exit', killAll);
  });
  return fleet;
}
